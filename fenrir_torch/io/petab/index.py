"""The YAML file that lists a problem's other files."""

import re
from typing import NamedTuple

from fenrir_torch.io.model_files.outline import Item, read_outline

_KINDS = ("condition", "experiment", "measurement", "observable", "mapping")
_LISTS = [f"{kind}_files" for kind in (*_KINDS, "visualization")]


class Index(NamedTuple):
    version: int
    model: str
    tables: dict[str, list[str]]  # by kind


def _paths(item: Item | None) -> list[str]:
    for own in (items := [] if item is None else item.items()):
        if re.match(r"\w\w+://", own.text()):
            raise own.error(
                f"{own.text()[:80]} is a URL, and nothing is fetched; download it and give its path"
            )
    return [own.text() for own in items]


def _only(item: Item, found: list[Item], what: str) -> Item:
    if len(found) != 1:
        raise item.error(
            f"a problem must have one {what}, but this has {len(found)}; several are not supported"
        )
    return found[0]


def read_index(text: str, source: str) -> Index:
    root = read_outline(text, source, "a PEtab problem")
    if (version := root.mapping().get("format_version")) is None:
        raise root.error("this is not a PEtab problem: it has no format_version")
    if (major := version.text().partition(".")[0]) not in ("1", "2"):
        raise version.error(f"PEtab {version.text()[:20]} is not supported, only 1 and 2")
    if (extensions := root.mapping().get("extensions")) and extensions.content and not extensions.empty:
        names = extensions.content if isinstance(extensions.content, dict) else ["extensions"]
        raise extensions.error(f"PEtab's extensions are not supported: {', '.join(names)}")
    common = ("format_version", "extensions", "id")
    if major == "1":
        top = root.fields((*common, "parameter_file", "problems"), ("parameter_file", "problems"))
        required = ("sbml_files", "measurement_files", "observable_files", "condition_files")
        fields = _only(top["problems"], top["problems"].items(), "entry in problems").fields(
            ("sbml_files", *_LISTS), required
        )
        model, parameters = (
            _only(fields["sbml_files"], fields["sbml_files"].items(), "model"),
            top["parameter_file"],
        )
    else:
        required = ("model_files", "measurement_files", "observable_files", "parameter_files")
        fields = root.fields((*common, "model_files", "parameter_files", *_LISTS), required)
        entry = _only(fields["model_files"], [*fields["model_files"].mapping().values()], "model")
        own = entry.fields(("language", "location"), ("language", "location"))
        if own["language"].text() != "sbml":
            raise own["language"].error(
                f"the language {own['language'].text()!r} is not supported, only sbml"
            )
        model, parameters = own["location"], fields["parameter_files"]
    tables = {kind: _paths(fields.get(f"{kind}_files")) for kind in _KINDS}
    return Index(int(major), _paths(model)[0], tables | {"parameter": _paths(parameters)})
