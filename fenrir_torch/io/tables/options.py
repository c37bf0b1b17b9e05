"""The options that say how a file is written, checked once."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from fenrir_torch.support.calendar import SECONDS


@dataclass(frozen=True)
class Options:
    """See `read_table`. None leaves the choice to the reader."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    comment: tuple[str, ...] = ("#", "%", "//")
    header: int | None = None
    skip: tuple[int, ...] = ()
    row_names: bool = False
    decimal: str | None = None
    thousands: str | None = None
    missing: tuple[Any, ...] = ()
    date_format: str | None = None
    time_unit: str | None = None
    time_origin: Any = None

    def __post_init__(self) -> None:
        for name, allowed in [("decimal", ".,"), ("thousands", ",. '"), ("time_unit", SECONDS)]:
            if (value := getattr(self, name)) not in (None, *allowed):
                raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
        if self.decimal and self.decimal == self.thousands:
            raise ValueError(f"decimal and thousands are both {self.decimal!r}; they must differ")
        separator = self.separator
        if separator is not None and (len(str(separator)) != 1 or str(separator) in '"\n0123456789'):
            raise ValueError(f"separator must be one character, 'tab' or 'whitespace'; got {separator!r}")
        if not (self.header is None or self.header is False or _is_line(self.header)):
            raise ValueError(f"header must be a line number, from 1, or False for none; got {self.header!r}")
        if not all(map(_is_line, self.skip)):
            raise ValueError(f"skip must list line numbers, from 1; got {list(self.skip)}")
        if self.date_format is not None and "%" not in str(self.date_format):
            raise ValueError(f"date_format must be written like '%d/%m/%Y'; got {self.date_format!r}")


def several(value: Any) -> tuple[Any, ...]:
    """An option that takes none, one or a list of things, as a tuple."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _is_line(value: object) -> bool:
    return type(value) is int and value >= 1
