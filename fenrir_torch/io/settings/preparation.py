"""From the settings to the likelihood at its start, and the data."""

from collections.abc import Sequence
from typing import Any

import torch

from fenrir_torch import FenrirLikelihood, JointLikelihood, Param, PhysicsPrior
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.settings import attributes, events, observations, simulation
from fenrir_torch.io.settings.model import build_prior, from_file, observable_names, starts_from, state_names
from fenrir_torch.io.settings.noise import build_likelihood, censor
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.process_noise import add_process_noise
from fenrir_torch.io.settings.quantities import build
from fenrir_torch.io.tables.cells import fold
from fenrir_torch.quantities import estimated


def prepare(settings: dict[str, Any]) -> tuple[Any, Dataset, tuple[str, ...]]:
    """The likelihood (joint, if there are runs) at its starting values, the data, and the states' names."""
    # Some starts come from the data, whose columns are matched by name: so the model is built twice.
    draft = _prior(settings)
    states, observables = state_names(draft), observable_names(draft)
    input_columns = events.input_columns(settings["inputs"])
    options = {name: build(value, f"solver.{name}") for name, value in settings["solver"].items()}
    options["t0"] = settings["t0"]
    if settings["simulation"]:
        data = simulation.simulate(settings["model"], settings["simulation"], states, settings["seed"])
        if options["t0"] is None:
            options["t0"] = simulation.T0
    else:
        std_columns = settings["noise"]["std_columns"]
        data = observations.load(settings["data"], states, observables, std_columns, input_columns)
    runs = data.runs or {"": data}
    first = next(iter(runs))

    prior = _prior(settings, data, states)
    for name, value in options.items():
        if value is not None:
            setattr(prior, name, value)
    add_process_noise(prior, settings["process_noise"], states)
    events.add_switches(prior, settings["switches"])
    for_doses = events.add_doses(prior, settings["doses"], states, list(runs[first].constants))
    inputs = events.read_inputs(settings["inputs"], settings["data"], list(runs))

    censored = {name: censor(own, settings["noise"]) for name, own in runs.items()}
    censor(data, settings["noise"])  # so that the whole table has the limits too

    def adapt(likelihood: FenrirLikelihood, run: str) -> None:
        own = runs[run]
        likelihood.point_var = None if own.std is None else own.std**2
        if censored[run] is not None:
            likelihood.censored = censored[run]
        for name, value in own.constants.items():
            _set_constant(likelihood.prior, name, value, states, for_doses)
        for name, tables in inputs.items():
            events.set_input(likelihood.prior, name, tables[run])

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
        name = observations.as_name(entry, "per_run")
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
