"""YAML as nested text with line numbers. It guesses no types, so `NO` stays a name and `1e-3` a number."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fenrir_torch.io.model_files.expressions import NUMBER, nearest, plain

MAX_DEPTH = 8
_LONG = 100_000  # characters; the faster parser has poorer messages
_EMPTY = ("", "~", "null")


@dataclass(frozen=True)
class Item:
    content: "str | list[Item] | dict[str, Item]"
    source: str
    line: int  # of its key, if it has one
    label: str  # that key

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.source}, line {self.line}: {message}")

    @property
    def empty(self) -> bool:
        return self.content in _EMPTY

    def text(self) -> str:
        if not isinstance(self.content, str):
            raise self.error(f"{self.label} must be a single value, not a list or a mapping")
        return self.content

    def number(self) -> float:
        text = plain(self.text())
        if not re.fullmatch(rf"[-+]?{NUMBER}", text) or math.isinf(float(text)):
            raise self.error(f"{self.label} must be a number such as 0.5 or 1e-3, got {text[:50]!r}")
        return float(text)

    def size(self) -> int:
        """About how many characters it has."""
        if isinstance(self.content, str):
            return len(self.label) + len(self.content) + 1
        return 1 + sum(
            item.size()
            for item in (self.content.values() if isinstance(self.content, dict) else self.content)
        )

    def items(self) -> list["Item"]:
        """A list, in which a single entry needs no brackets."""
        return self.content if isinstance(self.content, list) else [] if self.empty else [self]

    def mapping(self) -> dict[str, "Item"]:
        if self.empty:
            return {}
        if not isinstance(self.content, dict):
            raise self.error(f"{self.label} must hold entries 'name: value', with a space after the colon")
        return self.content

    def fields(self, known: Sequence[str], required: Sequence[str] = ()) -> dict[str, "Item"]:
        found = self.mapping()
        for key, node in found.items():
            if key not in known:
                hint = "; put a space after the colon" if ":" in key else nearest(key, known)
                if key[:1].isdigit() or key.endswith(")"):
                    hint = "; within {…} a comma ends a value: use a decimal point, and quote a formula"
                raise node.error(f"{self.label} has no setting {key[:50]!r}{hint}")
        found = {key: node for key, node in found.items() if not node.empty}
        if absent := [key for key in required if key not in found]:
            raise self.error(f"{self.label} needs {' and '.join(absent)}")
        return found


def read_outline(text: str, source: str, what: str = "a model file") -> Item:
    import yaml  # type: ignore[import-untyped]

    try:
        events = (
            event
            for event in yaml.parse(
                text, getattr(yaml, "CBaseLoader", yaml.BaseLoader) if len(text) > _LONG else yaml.BaseLoader
            )
            if isinstance(event, yaml.NodeEvent | yaml.CollectionEndEvent)
        )
        if (first := next(events, None)) is None:
            needs = "equations and initial" if what == "a model file" else "a list of its files"
            raise ValueError(f"{source} is empty; {what} needs {needs}")
        root = _node(first, events, Item("", source, first.start_mark.line + 1, what), 0)
        for more in events:
            if getattr(more, "value", None) != "":
                raise ValueError(f"{source}, line {more.start_mark.line + 1}: a file holds only one model")
        return root
    except yaml.MarkedYAMLError as error:
        unclosed = error.context_mark and re.search("flow|quoted|simple key", error.context or "")
        mark = error.context_mark if unclosed else error.problem_mark
        raise ValueError(
            f"{source}, line {mark.line + 1 if mark else 1}: not valid YAML ({error.problem}); indent with "
            'spaces, write "name: value", close brackets, and quote a formula that starts with "- "'
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ValueError(
            f"{source}, line {line}: remove the control character {error.character:#x}"
        ) from None
    except (OverflowError, UnicodeError) as error:  # an escape such as "\UFFFFFFFF"
        raise ValueError(f"{source}: not valid YAML ({error})") from None


def _node(event: Any, events: Iterator[Any], place: Item, depth: int) -> Item:
    import yaml

    if event.anchor is not None or event.tag is not None:
        raise place.error("YAML's anchors (&), aliases (*) and tags (!) are not read; use definitions")
    if depth > MAX_DEPTH:
        raise place.error(f"lists and mappings may be nested {MAX_DEPTH} deep")
    if isinstance(event, yaml.ScalarEvent):
        return Item(event.value, place.source, place.line, place.label)
    items: list[Item] = []
    entries: dict[str, Item] = {}
    while not isinstance(inner := next(events), yaml.CollectionEndEvent):
        item = _node(inner, events, Item("", place.source, inner.start_mark.line + 1, place.label), depth + 1)
        if isinstance(event, yaml.SequenceStartEvent):
            items.append(item)
            continue
        if not isinstance(item.content, str):
            raise item.error("a key must be a name, without brackets")
        if (key := plain(item.content)) in entries:
            raise item.error(f"{key!r} is given twice; it is also on line {entries[key].line}")
        entries[key] = _node(next(events), events, Item("", place.source, item.line, key), depth + 1)
    content = items if isinstance(event, yaml.SequenceStartEvent) else entries
    return Item(content, place.source, place.line, place.label)
