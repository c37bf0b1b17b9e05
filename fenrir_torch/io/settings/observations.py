"""The data of one fit, and which column observes what."""

import inspect
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fenrir_torch.io import Table, read_table
from fenrir_torch.io.tables.cells import fold

OPTIONS = tuple(inspect.signature(read_table).parameters)[1:]
_OPTION_IN_MESSAGE = re.compile(rf"(?<=[ (])({'|'.join(OPTIONS)})=")


@dataclass(frozen=True, eq=False)
class Dataset:
    """Times (n,) and values (n, observed), with the state or observable and the name of each column of `u`.

    With several `runs`, this has the rows of them all, and each run has its own `constants`.
    """

    t: np.ndarray
    u: np.ndarray
    states: tuple[str, ...]
    columns: tuple[str, ...]
    time_name: str
    source: str
    notes: tuple[str, ...] = ()
    std: np.ndarray | None = None
    constants: dict[str, float] = field(default_factory=dict)  # by the model's names for them
    runs: dict[str, "Dataset"] = field(default_factory=dict)
    time_origin: dict[str, str] | None = None

    def observation_matrix(self, states: Sequence[str]) -> np.ndarray:
        return np.eye(len(states))[[states.index(state) for state in self.states]]

    def arguments(self) -> tuple[Any, Any]:
        """`t` and `u` as `fit` takes them."""
        if not self.runs:
            return self.t, self.u
        return {name: run.t for name, run in self.runs.items()}, {k: run.u for k, run in self.runs.items()}

    def __str__(self) -> str:
        missing = int(np.isnan(self.u).sum())
        pairs = (
            state if state == column else f"{state} from column {column!r}"
            for state, column in zip(self.states, self.columns, strict=True)
        )
        return (
            f"{self.source}: {len(self.t)} rows, {self.time_name} from {self.t.min():g} to {self.t.max():g}, "
            f"{missing} missing; observing {', '.join(pairs)}"
        ) + "".join(f"\n  {note}" for note in self.notes)


def read(path: Any, options: dict[str, Any]) -> Table:
    """`read_table`, with its advice in the words of the command."""
    given = {name: value for name, value in options.items() if name in OPTIONS and value is not None}
    for name in ("time", "run", "variable", "value"):
        if isinstance(given.get(name), bool):
            as_name(given[name], f"data.{name}")
    try:
        table = read_table(str(path), **given)
    except ValueError as error:
        raise ValueError(_as_overrides(str(error))) from error
    return replace(table, notes=tuple(map(_as_overrides, table.notes)))


def _as_overrides(message: str) -> str:
    message = re.sub(r"where=\{'(\w+)': ", r"where={\1:", message)  # Hydra takes no quotes around a key
    return _OPTION_IN_MESSAGE.sub(r"data.\1=", message)


def load(
    data: dict[str, Any],
    states: Sequence[str],
    observables: Sequence[str] = (),
    std_columns: Any = None,
    input_columns: Sequence[str] = (),
) -> Dataset:
    """Read the file that the `data` config names."""
    constants = _constants(data["constants"])
    options = data | {"constants": list(dict.fromkeys(constants.values()))}
    available: list[str] = []
    if data["columns"] is None:
        spread = std_columns.values() if isinstance(std_columns, dict) else np.atleast_1d(std_columns or [])
        other = {fold(str(name)) for name in (*spread, *input_columns)}
        available = [name for name in read(data["path"], options).columns if fold(name) not in other]
    columns = _assign(data["columns"], states, observables, available)
    spreads = _std_columns(std_columns, columns)
    distinct = list(dict.fromkeys(spreads))
    table = read(data["path"], options | {"columns": [*columns.values(), *distinct]})
    places = [len(columns) + distinct.index(name) for name in spreads]

    def part(own: Table) -> Dataset:
        u, std = own.u[:, : len(columns)], own.u[:, places] if places else None
        if std is not None and len(bad := np.argwhere(~np.isnan(u) & ~(std > 0))):
            row, column = bad[0]
            raise ValueError(
                f"{own.source}: {spreads[column]!r} must be a positive standard deviation wherever there is "
                f"a value, but is {std[row, column]:g} at {own.time_name} = {own.t[row]:g}"
            )
        values = {
            name: own.constants[_spelled(x, own.constants)] for name, x in constants.items() if own.constants
        }
        names = own.columns[: len(columns)]
        return Dataset(own.t, u, tuple(columns), names, own.time_name, own.source, (), std, values)

    runs = {name: part(run) for name, run in table.runs.items()}
    whole = part(table)
    notes = [f"read as {table.format}", *table.notes]
    if runs:
        notes.append(f"{len(runs)} run(s): {', '.join(list(runs)[:12])}{', …' * (len(runs) > 12)}")
    for name, column in constants.items():
        low, high = (f(run.constants[name] for run in runs.values() or [whole]) for f in (min, max))
        notes.append(f"{name} from column {column!r}: {low:g}" + f" to {high:g}" * (low < high))
    if spreads:
        notes.append(f"standard deviations from {', '.join(map(repr, spreads))}")
    return replace(whole, notes=tuple(notes), runs=runs, time_origin=table.time_origin)


def by_column(setting: Any, columns: dict[str, str], key: str, default: Any = None) -> list[Any]:
    """One entry for each observed quantity: from a list, or a mapping by its name or its column's."""
    if not isinstance(setting, dict):
        entries = setting if isinstance(setting, list) else [setting] * len(columns)
    else:
        names = {column: name for name, column in columns.items()} | {name: name for name in columns}
        found = {names.get(_spelled(str(name), names)): value for name, value in setting.items()}
        entries = [] if None in found else [found.get(name, default) for name in columns]
    if len(entries) != len(columns) or None in entries:
        raise ValueError(f"{key} needs one entry for each of {', '.join(columns)}; got {setting!r}")
    return entries


def _std_columns(setting: Any, columns: dict[str, str]) -> list[str]:
    key = "noise.std_columns"
    return [] if setting is None else [as_name(name, key) for name in by_column(setting, columns, key)]


def _constants(setting: Any) -> dict[str, str]:
    """The column for each of the model's names."""
    if not isinstance(setting, dict):
        setting = {
            x: x for x in ([] if setting is None else setting if isinstance(setting, list) else [setting])
        }
    return {as_name(name, "data.constants"): as_name(x, "data.constants") for name, x in setting.items()}


def _spelled(name: str, names: Any) -> str:
    """The one of `names` that differs from `name` in case at most, if there is just one."""
    alike = [other for other in names if fold(other) == fold(name)]
    return alike[0] if len(alike) == 1 else name


def _assign(
    columns: Any, states: Sequence[str], observables: Sequence[str], available: list[str]
) -> dict[str, str]:
    """Map each observed quantity to its column, in the model's order."""
    usual, known = observables or states, list(dict.fromkeys([*observables, *states]))
    kind, listed = "observables" if observables else "states", ", ".join(usual)
    by_state = f"'data.columns={{{usual[0]}:COLUMN}}'"
    if columns is None:
        columns = {_spelled(name, known): name for name in available}
        if len(columns) == len(available) and set(usual) <= set(columns):
            columns = {name: column for name, column in columns.items() if name in known}
        elif len(columns) < len(available) or not set(columns) <= set(known):
            if not len(usual) == len(available) == 1:  # the order of columns says nothing of their meaning
                raise ValueError(
                    f"say which of the columns {', '.join(map(repr, available))} observe the {kind} "
                    f"{listed}: 'data.columns=[COLUMN,...]' in that order, or {by_state} for some of them"
                )
            columns = available
    if not isinstance(columns, dict):
        columns = columns if isinstance(columns, list) else [columns]
        if len(columns) != len(usual):
            raise ValueError(
                f"data.columns lists {len(columns)} column(s) but the model's {kind} are {listed}; "
                f"list one column for each, or observe only some with {by_state}"
            )
        columns = dict(zip(usual, columns, strict=True))
    for name in columns:
        if as_name(name, "data.columns") not in known:
            also = f", and its states {', '.join(states)}" if observables else ""
            raise ValueError(f"data.columns names {name!r}, but the model's {kind} are {listed}{also}")
    assigned = {x: as_name(columns[x], "data.columns") for x in known if columns.get(x) is not None}
    if not assigned:
        raise ValueError(f"data.columns observes none of the {kind} {listed}")
    return assigned


def as_name(value: object, key: str) -> str:
    if isinstance(value, bool):
        raise ValueError(
            f"{key} has {value} where a name belongs; YAML reads NO, on, off and yes as booleans, "
            'so put the name in quotes: "NO"'
        )
    return str(value)
