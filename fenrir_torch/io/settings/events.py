"""The `doses`, `switches` and `inputs` configs, added to any model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fenrir_torch.events import Dose, Input
from fenrir_torch.io import extensions
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.model_files.reading import MAX_DOSES
from fenrir_torch.io.settings import attributes, observations
from fenrir_torch.io.settings.quantities import build, is_number
from fenrir_torch.prior import PhysicsPrior


def add_switches(prior: PhysicsPrior, setting: Any) -> None:
    if setting is not None:
        prior.switches = [*prior.switches, *_numbers(setting, "switches")]


def add_doses(
    prior: PhysicsPrior, setting: Any, states: Sequence[str], constants: Sequence[str]
) -> list[str]:
    """Returns the constants that only a dose reads, which are now attributes of the model."""
    if not setting:
        return []
    added, created = list[Dose](), list[str]()
    for index, dose in enumerate(setting if isinstance(setting, list) else [setting]):
        key = f"doses.{index}"
        _check_keys(dose, key, ("time", "amount"), ("state", "every", "count", "duration"))
        state = dose.get("state", states[0] if len(states) == 1 else None)
        if state not in states and not (type(state) is int and 0 <= state < len(states)):
            raise ValueError(f"{key}.state must be one of {', '.join(states)}, got {state!r}")
        amount = _named(prior, dose["amount"], f"{key}.amount", f"dose_{index}", constants, created)
        time, duration = dose["time"], dose.get("duration")
        if isinstance(time, str | dict):
            first = _named(prior, time, f"{key}.time", f"dose_time_{index}", constants, created)
            time = {"after": first, "by": _dose_times(dose | {"time": 0.0}, key)}
        else:
            time = _dose_times(dose, key)
        if duration is not None:
            duration = _named(
                prior, duration, f"{key}.duration", f"dose_duration_{index}", constants, created
            )
        added.append(Dose(time, amount, states.index(state) if state in states else state, duration))
    extensions.add_doses(prior, added)
    return created


def _named(
    prior: PhysicsPrior, setting: Any, key: str, name: str, constants: Sequence[str], created: list[str]
) -> str:
    """The attribute of the model that holds a setting: the one that it names, or a new one."""
    if not isinstance(setting, str):
        if not (is_number(setting) or isinstance(setting, dict)):
            raise ValueError(f"{key} must be a number, {{start, lower, upper}} or a name")
        while hasattr(prior, name):
            name += "_"
        setattr(prior, name, build(setting, key))
        return name
    if setting in constants and not hasattr(prior, setting):
        setattr(prior, setting, 0.0)
        created.append(setting)
    elif setting not in created:
        attributes.require(prior, setting, key, constants)
    return setting


def _dose_times(dose: dict[str, Any], key: str) -> list[float]:
    times, every, count = _numbers(dose["time"], f"{key}.time"), dose.get("every"), dose.get("count")
    if every is None and count is None:
        return times
    if not (
        len(times) == 1 and every and is_number(every) and every > 0 and count in range(1, MAX_DOSES + 1)
    ):
        raise ValueError(f"{key} repeats, so it needs one time, every > 0 and a count from 1 to {MAX_DOSES}")
    return [times[0] + every * k for k in range(int(dose["count"]))]


def input_columns(setting: Any) -> list[str]:
    """Check the `inputs` config, and give the columns of the data file that it reads."""
    if setting is not None and not isinstance(setting, dict):
        raise ValueError(f"inputs must be written {{NAME:{{column:…,interpolation:…}}}}, got {setting!r}")
    for name, table in (setting or {}).items():
        if isinstance(table, dict) and "column" in table:
            optional = ("path", *observations.OPTIONS) if "path" in table else ("path",)
            _check_keys(table, f"inputs.{name}", ("column", "interpolation"), optional)
        else:
            _check_keys(table, f"inputs.{name}", ("times", "values", "interpolation"))
    return [str(x["column"]) for x in (setting or {}).values() if "column" in x and "path" not in x]


def read_inputs(setting: Any, data: dict[str, Any], runs: Sequence[str]) -> dict[str, dict[str, Input]]:
    """For each name, the table of each run."""
    found: dict[str, dict[str, Input]] = {}
    for name, table in (setting or {}).items():
        if "column" in table:
            options = table if "path" in table else data
            if options["path"] is None:
                raise ValueError(f"inputs.{name} names a column, so it needs a path, or data.path")
            prefix = f"++inputs.{name}" if "path" in table else "data"
            whole = observations.read(
                options["path"],
                options | {"columns": [table["column"]], "constants": None},
                keys={option: f"{prefix}.{option}" for option in observations.OPTIONS},
            )
            if whole.runs and (absent := [run for run in runs if run not in whole.runs]):
                raise ValueError(f"inputs.{name}: {whole.source} has no run {absent[0]!r}")
            parts = {run: whole.runs.get(run, whole) for run in runs}
            rows = {run: np.c_[x.t, x.u][~np.isnan(x.u[:, 0])] for run, x in parts.items()}
            series = {run: tuple(np.unique(own, axis=0).T) for run, own in rows.items()}
        else:
            series = dict.fromkeys(
                runs, tuple(_numbers(table[x], f"inputs.{name}.{x}") for x in ("times", "values"))
            )
        found[name] = {}
        for run, (times, values) in series.items():
            try:
                found[name][run] = Input(times, values, interpolation=table["interpolation"])
            except ValueError as error:
                raise ValueError(f"inputs.{name}{f', run {run}' * bool(run)}: {error}") from error
    return found


def set_input(prior: PhysicsPrior, name: str, table: Input) -> None:
    """Replace a parameter or an input of the model."""
    attributes.require(prior, name, "inputs")
    if isinstance(prior, FilePrior) or isinstance(getattr(prior, name), Input):
        attributes.put(prior, name, table)
    else:
        extensions.drive(prior, name, table)


def _numbers(setting: Any, key: str) -> list[float]:
    values = setting if isinstance(setting, list) else [setting]
    if not all(is_number(value) and np.isfinite(value) for value in values):
        raise ValueError(f"{key} must be a number or a list of numbers, got {setting!r}")
    return values


def _check_keys(setting: Any, key: str, required: Sequence[str], optional: Sequence[str] = ()) -> None:
    if not isinstance(setting, dict) or not set(required) <= set(setting) <= {*required, *optional}:
        more = f", and may have {', '.join(optional)}" if optional else ""
        raise ValueError(f"{key} needs {', '.join(required)}{more}; got {setting!r}")
