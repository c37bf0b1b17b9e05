"""From the settings to the likelihood at its start, and the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from fenrir_torch import FenrirLikelihood, JointLikelihood, Param, PhysicsPrior
from fenrir_torch.errors import DataWarning, warn
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.settings import attributes, events, observations, simulation
from fenrir_torch.io.settings.columns import as_name
from fenrir_torch.io.settings.model import build_prior, from_file, observable_names, starts_from, state_names
from fenrir_torch.io.settings.noise import build_likelihood, censor, known_variances
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.process_noise import add_process_noise
from fenrir_torch.io.settings.quantities import build
from fenrir_torch.io.settings.records import Recorded
from fenrir_torch.io.settings.times import as_time
from fenrir_torch.io.tables.cells import fold
from fenrir_torch.quantities import estimated


def prepare(settings: dict[str, Any]) -> tuple[Any, Dataset, tuple[str, ...]]:
    """The likelihood (joint, if there are runs) at its starting values, the data, and the states' names."""
    # Some starts come from the data, whose columns are matched by name: so the model is built twice.
    draft, input_columns = _prior(settings), events.input_columns(settings["inputs"])
    states, observables = state_names(draft), observable_names(draft)
    if settings["simulation"]:
        data = simulation.simulate(settings["model"], settings["simulation"], states, settings["seed"])
        settings = settings | {"t0": simulation.T0 if settings["t0"] is None else settings["t0"]}
    else:
        data = observations.load(settings["data"], states, observables, settings["noise"], input_columns)
    return _bound(settings, _prior(settings, data, states), data, states, observables)


def check_parameters(settings: dict[str, Any]) -> None:
    if settings["model_file"] is None and settings["parameters"] is not None:
        raise ValueError("parameters changes a model_file; for this model write model.NAME=VALUE")


def without_data(settings: dict[str, Any], t: np.ndarray) -> tuple[Any, Dataset, tuple[str, ...]]:
    """The same for times at which nothing was measured. By default it starts at 0."""
    events.input_columns(settings["inputs"])
    check_parameters(settings)
    if settings["model_file"] is None:
        settings = settings | {
            "model": simulation.with_open_starts(settings["model"], settings["simulation"])
        }
    prior = _prior(settings)
    if isinstance(prior, FilePrior):
        for state, name in prior.schema.initial_names.items():
            if getattr(prior.schema.quantities[name], "start", 0) is None and name not in (
                settings["parameters"] or {}
            ):
                text = f"{state} has no start, so it is {prior[name].item():g}"
                warn(f"{text}; set another as in parameters.{name}=2", DataWarning)
    prior.t0 = 0.0 if prior.t0 is None else prior.t0
    states, observables = state_names(prior), observable_names(prior)
    names = observables or states
    data = Dataset(t, np.full((len(t), len(names)), np.nan), names, names, "time", "no data")
    return _bound(
        settings | {"noise": settings["noise"] | {"variance": None}}, prior, data, states, observables
    )


def _bound(
    settings: dict[str, Any],
    prior: PhysicsPrior,
    data: Dataset,
    states: tuple[str, ...],
    observables: Sequence[str],
) -> tuple[Any, Dataset, tuple[str, ...]]:
    options = {name: build(value, f"solver.{name}") for name, value in settings["solver"].items()}
    options["t0"] = settings["t0"]
    if options["t0"] is not None:
        options["t0"] = as_time(options["t0"], "t0", data.time_origin)
    if data.errors is not None:
        data = replace(
            data, notes=(*data.notes, "took the number after each ± as that value's standard deviation")
        )
    if settings["per_run"] and not data.runs:
        raise ValueError("per_run needs data.run, the column that tells the runs apart")
    runs = data.runs or {"": data}
    first = next(iter(runs))

    for name, value in options.items():
        if value is not None:
            setattr(prior, name, value)
    add_process_noise(prior, settings["process_noise"], states)
    events.add_switches(prior, settings["switches"])
    for_doses = events.add_doses(prior, settings["doses"], states, list(runs[first].constants))
    inputs = events.read_inputs(settings["inputs"], settings["data"], list(runs))

    recorded, starts_with_records = _recorded(settings, prior, states, data), prior.t0 is None
    censored = {name: censor(own, settings["noise"]) for name, own in runs.items()}
    censor(data, settings["noise"])  # so that the whole table has the limits too

    def adapt(likelihood: FenrirLikelihood, run: str) -> None:
        own = runs[run]
        likelihood.point_var = known_variances(likelihood, own)
        if censored[run] is not None:
            likelihood.censored = censored[run]
        for name, value in own.constants.items():
            _set_constant(likelihood.prior, name, value, states, for_doses)
        for name, tables in inputs.items():
            events.set_input(likelihood.prior, name, tables[run])
        if recorded is not None:
            recorded.give(likelihood.prior, own.doses)
            if starts_with_records:
                likelihood.prior.t0 = min([own.t.min(), *(dose.time for dose in own.doses)])

    pattern = build_likelihood(prior, data, states, observables, settings["noise"], settings["backend"])
    adapt(pattern, first)
    if not data.runs:
        return pattern, data, states
    joint = JointLikelihood.replicate(
        pattern, list(runs), per_run=_per_run(settings["per_run"], prior, states)
    )
    for run, own in runs.items():
        adapt(joint[run], run)
        if settings["per_run"]:
            _restart(joint[run].prior, prior, _prior(settings, own, states, quiet=True))
    return joint, data, states


def _recorded(
    settings: dict[str, Any], prior: PhysicsPrior, states: Sequence[str], data: Dataset
) -> Recorded | None:
    """None without dosing records, and where the settings already say what their doses do."""
    runs = list(data.runs.values()) or [data]
    if not any(run.doses for run in runs):
        if settings["dose_state"] is not None:
            raise ValueError("dose_state is for dosing records, but the data have no doses")
        return None
    if settings["doses"]:
        warn("The doses in the data are not used, since doses gives others.", DataWarning)
        return None
    as_constant = all(len(run.doses) == 1 and run.doses[0].amount in run.constants.values() for run in runs)
    if as_constant and not prior.scheduled_doses() and settings["dose_state"] is None:
        return None
    return Recorded(prior, states, data, settings["dose_state"])


def _prior(
    settings: dict[str, Any],
    data: Dataset | None = None,
    states: Sequence[str] = (),
    quiet: bool = False,
) -> PhysicsPrior:
    if settings["model_file"] is not None:
        return from_file(settings["model_file"], settings["parameters"], data, quiet)
    with torch.random.fork_rng(devices=[]):  # a neural field draws its first weights here
        torch.manual_seed(settings["seed"])
        return build_prior(settings["model"], starts_from(data, states, quiet) if data else None)


def _set_constant(
    prior: PhysicsPrior, name: str, value: float, states: Sequence[str], for_doses: Sequence[str]
) -> None:
    known = [*attributes.names(prior), *states, *for_doses, "t0"]
    alike = {other for other in known if fold(other) == fold(name)}
    name = alike.pop() if name not in known and len(alike) == 1 else name
    if name in states:
        attributes.fix_initial_value(prior, name, states, value)
        return
    if name not in known:
        attributes.require(prior, name, "data.constants", states)
    attributes.put(prior, name, value)


def _per_run(setting: Any, prior: PhysicsPrior, states: Sequence[str]) -> list[str]:
    """The names in a result. A state stands for its initial value, and `y0` for all that are estimated."""
    names = []
    for entry in [] if setting is None else setting if isinstance(setting, list) else [setting]:
        name = as_name(entry, "per_run")
        if name in states:
            names.append(attributes.initial_name(prior, name, states))
        elif name == "y0" and isinstance(prior, FilePrior):
            names += [x for x in prior.schema.initial_names.values() if prior.is_estimated(x)] or [name]
        else:
            names.append(name)
    return names


def _restart(prior: PhysicsPrior, pattern: PhysicsPrior, fresh: PhysicsPrior) -> None:
    """Start what a run has to itself as in `fresh`, the model that was built for its data alone."""
    shared, starts = {id(quantity) for _, quantity in estimated(pattern)}, dict(estimated(fresh))
    for name, quantity in estimated(prior):
        start = starts.get(name)
        if id(quantity) not in shared and isinstance(quantity, Param) and isinstance(start, Param):
            quantity.assign(start.value)
            quantity.start = start.start
