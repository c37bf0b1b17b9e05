"""Which columns of a table observe which of a model's quantities."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fenrir_torch.io.tables import Table
from fenrir_torch.io.tables.cells import fold
from fenrir_torch.support.shell import override

Assigned = dict[str, list[str]]  # for each observed quantity, its replicates
_REPLICATE = re.compile(r"(.*?)[\W_]*(rep|replicate|r)?[\W_]*\d+")


def as_name(value: object, key: str) -> str:
    if isinstance(value, bool):
        raise ValueError(
            f"{key} has {value} where a name belongs; YAML reads NO, on, off and yes as booleans, "
            'so put the name in quotes: "NO"'
        )
    return str(value)


def as_names(value: object, key: str) -> list[str]:
    return [as_name(own, key) for own in (value if isinstance(value, list) else [value])]


def spelled(name: str, names: Any) -> str:
    """The one of `names` that differs from `name` in case at most, if there is just one."""
    alike = [other for other in names if fold(other) == fold(name)]
    return alike[0] if len(alike) == 1 else name


def by_column(setting: Any, columns: dict[str, str], key: str, default: Any = None) -> list[Any]:
    """One entry for each observed quantity: from a list, or a mapping by its name or its column's."""
    if not isinstance(setting, dict):
        entries = setting if isinstance(setting, list) else [setting] * len(columns)
    else:
        names = {column: name for name, column in columns.items()} | {name: name for name in columns}
        found = {names.get(spelled(str(name), names)): value for name, value in setting.items()}
        entries = [] if None in found else [found.get(name, default) for name in columns]
    if len(entries) != len(columns) or None in entries:
        raise ValueError(f"{key} needs one entry for each of {', '.join(columns)}; got {setting!r}")
    return entries


def _by_name(available: Sequence[str], usual: Sequence[str], known: Sequence[str]) -> Assigned | None:
    """A name may have a unit after it. `x_1, x_2` or, for a lone quantity, `rep1, rep2` are replicates."""
    exact, loose, numbered = (dict[str, list[str]]() for _ in range(3))
    for column in available:
        bare = re.sub(r"\s*[(\[].*[)\]]$", "", column)
        if (name := spelled(column, known)) in known:
            exact.setdefault(name, []).append(column)
        elif (name := spelled(bare, known)) in known:
            loose.setdefault(name, []).append(column)
        elif found := _REPLICATE.fullmatch(fold(bare)):
            name = usual[0] if len(usual) == 1 and not found[1] and found[2] else spelled(found[1], known)
            # A1 and A2 are as likely to be wells, and x1 and x2 to be different things.
            if name in known and (found[2] or re.search(r"[\W_]\d+$", bare)):
                numbered.setdefault(name, []).append(column)
    if any(len(own) > 1 for own in (*exact.values(), *loose.values())):
        return None
    found_by_name = {name: own for name, own in numbered.items() if len(own) > 1} | loose | exact
    if set(usual) <= set(found_by_name) or sum(map(len, found_by_name.values())) == len(available):
        return found_by_name
    # The order of columns says nothing of their meaning.
    return {usual[0]: list(available)} if len(usual) == len(available) == 1 else None


def _measurements(table: Table, available: Sequence[str]) -> list[str]:
    """Those that are neither constant, as a temperature is, nor a mere count of the rows."""
    steps = {name: np.diff(own) for name, own in zip(table.columns, table.u.T, strict=True)}
    others = [name for name in available if not re.match(r"temp|t ?°|cycle", fold(name))]
    return [name for name in others if steps[name].any() and not (steps[name] == 1).all()] or list(available)


def _question(table: Table, available: Sequence[str], usual: Sequence[str], kind: str) -> ValueError:
    likely = _measurements(table, available)
    if len(likely) == len(usual) > 1:
        advice = f"{override('data.columns', dict(zip(usual, likely, strict=True)))} if that is their order"
    elif len(likely) == 1 < len(usual):
        advice = " or ".join(override("data.columns", {name: likely[0]}) for name in usual[:6])
    else:
        advice = f"as in {override('data.columns', {usual[0]: likely[0]})}"
        if len(usual) == 1 < len(likely) <= 12:
            advice += f", or {override('data.columns', {usual[0]: likely})} if those are replicates"
    return ValueError(
        f"say which of the columns {', '.join(map(repr, available))} "
        f"observe the {kind} {', '.join(usual)}: {advice}"
    )


def assign(
    setting: Any,
    states: Sequence[str],
    observables: Sequence[str],
    table: Table | None,
    available: Sequence[str],
) -> Assigned:
    """In the model's order. Without a setting it goes by the `available` columns of the table."""
    usual, known = observables or states, list(dict.fromkeys([*observables, *states]))
    kind, listed = "observables" if observables else "states", ", ".join(usual)
    if setting is None and table is not None and (setting := _by_name(available, usual, known)) is None:
        raise _question(table, available, usual, kind)
    if not isinstance(setting, dict):
        setting = setting if isinstance(setting, list) else [setting]
        if len(setting) != len(usual):
            given = {usual[0]: setting if len(usual) == 1 else next(iter(setting), "COLUMN")}
            how = (
                "name replicates"
                if len(usual) == 1
                else f"observe only some in the form {{{usual[0]}:COLUMN}},"
            )
            raise ValueError(
                f"data.columns lists {len(setting)} column(s) but the model's {kind} are {listed}; "
                f"list one column for each, or {how} as in {override('data.columns', given)}"
            )
        setting = dict(zip(usual, setting, strict=True))
    for name in setting:
        if as_name(name, "data.columns") not in known:
            also = f", and its states {', '.join(states)}" if observables else ""
            raise ValueError(f"data.columns names {name!r}, but the model's {kind} are {listed}{also}")
    assigned = {x: as_names(setting[x], "data.columns") for x in known if setting.get(x) not in (None, [])}
    if not assigned:
        raise ValueError(f"data.columns observes none of the {kind} {listed}")
    return assigned
