"""The data of one fit, and which column observes what."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fenrir_torch.errors import DataWarning, warn
from fenrir_torch.io import Table, read_table
from fenrir_torch.io.settings.columns import Assigned, as_name, as_names, assign, by_column, spelled
from fenrir_torch.io.settings.quantities import is_number
from fenrir_torch.io.tables import Given
from fenrir_torch.io.tables.cells import fold, listed
from fenrir_torch.support.shell import as_overrides

OPTIONS = tuple(
    x for x in inspect.signature(read_table).parameters if x not in ("source", "limit", "censored")
)
_KEYS = {name: f"data.{name}" for name in OPTIONS} | {"limit": "noise.lower_limit"}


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
    censored: np.ndarray | None = None  # by the table itself
    errors: np.ndarray | None = None  # the b of each cell a ± b, if all are written so
    doses: tuple[Given, ...] = ()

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


def read(path: Any, options: dict[str, Any], limit: Any = None, keys: dict[str, str] = _KEYS) -> Table:
    """`read_table`, with its advice in the words of the command."""
    given = {name: value for name, value in options.items() if name in OPTIONS and value is not None}
    for name in ("time", "run", "variable", "value"):
        if isinstance(given.get(name), bool):
            as_name(given[name], f"data.{name}")
    try:
        table = read_table(str(path), **given, limit=limit, censored=True)
    except ValueError as error:
        raise ValueError(as_overrides(str(error), keys)) from error
    return replace(table, notes=tuple(as_overrides(note, keys) for note in table.notes))


def _assigned(
    options: dict[str, Any], states: Sequence[str], observables: Sequence[str], others: Sequence[str]
) -> Assigned:
    if options["columns"] is not None:
        return assign(options["columns"], states, observables, None, ())
    table = read(options["path"], options, limit=0.0)  # only its names matter
    return assign(
        None, states, observables, table, [x for x in table.columns if fold(x) not in map(fold, others)]
    )


def _spreads(setting: Any) -> list[str]:
    nested = setting.values() if isinstance(setting, dict) else setting if isinstance(setting, list) else None
    return (
        [x for own in nested for x in _spreads(own)] if nested is not None else [str(setting)] * bool(setting)
    )


def load(
    data: dict[str, Any],
    states: Sequence[str],
    observables: Sequence[str],
    noise: dict[str, Any],
    input_columns: Sequence[str] = (),
) -> Dataset:
    """Read the file that the `data` config names."""
    constants = _constants(data["constants"])
    options = data | {"constants": list(dict.fromkeys(constants.values()))}
    columns = _assigned(options, states, observables, [*_spreads(noise["std_columns"]), *input_columns])
    firsts, key = {name: own[0] for name, own in columns.items()}, "noise.std_columns"
    spreads = (
        [as_names(x, key) for x in by_column(noise["std_columns"], firsts, key)]
        if noise["std_columns"]
        else []
    )
    distinct = list(map(list, dict.fromkeys(map(tuple, spreads))))
    lowest = by_column(
        -np.inf if noise["lower_limit"] is None else noise["lower_limit"], firsts, _KEYS["limit"], -np.inf
    )
    limits = {
        name: x for name, x in zip(firsts.values(), lowest, strict=True) if is_number(x) and np.isfinite(x)
    }
    table = read(data["path"], options | {"columns": [*columns.values(), *distinct]}, limits)
    places, count = [len(columns) + distinct.index(own) for own in spreads], len(columns)
    plain = ~np.isnan(table.u[:, :count]) & (
        True if table.censored is None else table.censored[:, :count] == 0
    )
    with_errors = table.std is not None and not places and bool((table.std[:, :count][plain] > 0).all())

    def part(own: Table) -> Dataset:
        u, std = own.u[:, :count], own.u[:, places] if places else None
        if std is not None and len(bad := np.argwhere(~np.isnan(u) & ~(std > 0))):
            row, column = bad[0]
            raise ValueError(
                f"{own.source}: {own.columns[places[column]]!r} must be a positive standard deviation "
                f"wherever there is a value, but is {std[row, column]:g} "
                f"at {own.time_name} = {own.t[row]:g}"
            )
        return Dataset(
            own.t,
            u,
            tuple(columns),
            own.columns[:count],
            own.time_name,
            own.source,
            std=std,
            constants={
                name: own.constants[spelled(x, own.constants)]
                for name, x in constants.items()
                if own.constants
            },
            time_origin=table.time_origin,
            censored=None if own.censored is None else own.censored[:, :count],
            errors=own.std[:, :count] if with_errors and own.std is not None else None,
            doses=own.doses,
        )

    runs, whole = {name: part(run) for name, run in table.runs.items()}, part(table)
    notes = [f"read as {table.format}", *table.notes]
    if runs:
        notes.append(f"{len(runs)} run(s): {', '.join(list(runs)[:12])}{', …' * (len(runs) > 12)}")
    for name, column in constants.items():
        low, high = (f(run.constants[name] for run in runs.values() or [whole]) for f in (min, max))
        notes.append(f"{name} from column {column!r}: {low:g}" + f" to {high:g}" * (low < high))
    if spreads:
        notes.append(f"standard deviations from {', '.join(repr(x) for own in spreads for x in own)}")
    elif table.std is not None and not with_errors:
        warn("Not every value has an error above 0 after ±, so the noise is estimated instead.", DataWarning)
    if unused := [name for name in table.unused if fold(name) not in map(fold, input_columns)]:
        warn(
            f"These columns of {table.source} hold numbers, but are not used: {listed(unused)}.", DataWarning
        )
    return replace(whole, notes=tuple(notes), runs=runs)


def _constants(setting: Any) -> dict[str, str]:
    """The column for each of the model's names."""
    if not isinstance(setting, dict):
        setting = {
            x: x for x in ([] if setting is None else setting if isinstance(setting, list) else [setting])
        }
    return {as_name(name, "data.constants"): as_name(x, "data.constants") for name, x in setting.items()}
