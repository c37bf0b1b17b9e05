"""Building the `PhysicsPrior` that the `model` config or a model file describes."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from fenrir_torch.io import load_model
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.model_files.schema import Estimate
from fenrir_torch.io.settings import attributes
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.quantities import StartChooser, build, is_number
from fenrir_torch.io.settings.targets import locate
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.problem.probing import check_observable


def build_prior(model: dict[str, Any], choose_start: StartChooser | None = None) -> PhysicsPrior:
    """Call `_target_` with the other keys. Without `choose_start`, an open start gets a stand-in."""
    target = model.get("_target_")
    constructor = locate(target, "model._target_")
    arguments = {
        name: build(node, f"model.{name}", choose_start or _stand_in)
        for name, node in model.items()
        if name != "_target_"
    }
    if str(target).startswith("fenrir_torch.models."):
        _check_quantities(model)
    try:
        inspect.signature(constructor).bind(**arguments)
    except TypeError as error:
        raise ValueError(
            f"the model settings do not suit {target}: {error}; for your own class pass model=custom "
            "with model._target_, and each constructor argument as +model.NAME=VALUE"
        ) from error
    prior = constructor(**arguments)
    if not isinstance(prior, PhysicsPrior):
        raise ValueError(
            f"model._target_ must build a PhysicsPrior, but {target} gave {type(prior).__name__}"
        )
    return prior


def state_names(prior: PhysicsPrior) -> tuple[str, ...]:
    """The model's own names for its states, or else y[0], y[1], ..."""
    count = torch.atleast_1d(torch.as_tensor(prior.initial_value())).shape[-1]
    names = tuple(prior.state_names or (f"y[{index}]" for index in range(count)))
    if len(names) != count:
        raise ValueError(f"the model has the states {', '.join(names)} but {count} initial values")
    return names


def observable_names(prior: PhysicsPrior, t0: float = 0.0) -> tuple[str, ...]:
    """The model's own names for its observables, or else observable[0], ...; none if it has none."""
    if type(prior).observable is PhysicsPrior.observable:
        return ()
    if prior.observable_names:
        return tuple(prior.observable_names)
    y0 = torch.atleast_1d(torch.as_tensor(prior.initial_value(), dtype=torch.float64))
    seen = prior.observable(y0.new_tensor(t0), y0)
    check_observable(seen, y0)
    return tuple(f"observable[{index}]" for index in range(seen.shape[-1]))


def from_file(path: Any, parameters: Any, data: Dataset | None = None, quiet: bool = False) -> FilePrior:
    """The model file, with the `parameters` config applied, and open starts taken from the data."""
    prior = load_model(str(path))
    schema = prior.schema
    if not isinstance(parameters, dict | None):
        raise ValueError(f"parameters must be written {{NAME:VALUE}}, got {parameters!r}")
    quantities = dict(schema.quantities)
    for name, node in (parameters or {}).items():
        attributes.require(prior, str(name), "parameters")
        key, old = f"parameters.{name}", quantities.pop(name)
        if isinstance(node, dict):  # what it leaves out stays as in the file
            node = (old._asdict() if isinstance(old, Estimate) else {"start": old}) | node
            if node["start"] is None and isinstance(old, Estimate) and old.start is None:
                bounds = build(node, key, _stand_in)
                lower = -math.inf if bounds.lower is None else bounds.lower.item()
                quantities[name] = Estimate(
                    None, lower, math.inf if bounds.upper is None else bounds.upper.item()
                )
                prior[name] = bounds
                continue
        elif not (is_number(node) and math.isfinite(node)):
            raise ValueError(f"{key} must be a number or {{start, lower, upper}}, got {node!r}")
        prior[name] = build(node, key)
    if data is not None:
        seen = replace(data, states=tuple(schema.observed_states.get(name, name) for name in data.states))
        for state, name in schema.initial_names.items():
            if isinstance(estimate := quantities.get(name), Estimate) and estimate.start is None:
                setting = None if quiet else "a start under initial"
                prior[name] = estimate.param(
                    _first_value(seen, state, estimate.lower, estimate.upper, setting)
                )
    return prior


def starts_from(data: Dataset, states: Sequence[str], quiet: bool = False) -> StartChooser:
    """Start an initial value, `y0`'s entry or the likes of `I0`, at its state's earliest observation."""
    keys = {f"model.y0.{index}": state for index, state in enumerate(states)}
    keys |= {f"model.{state}0": state for state in states}

    def choose(key: str, lower: float, upper: float) -> float:
        if key not in keys:
            raise ValueError(f"{key} is estimated, so it needs a start: give {key}.start")
        return _first_value(data, keys[key], lower, upper, None if quiet else f"{key}.start")

    return choose


def _first_value(data: Dataset, state: str, lower: float, upper: float, setting: str | None) -> float:
    """The earliest observation of a state. If there is none, say that `setting` improves the guess."""
    values = data.u[:, data.states.index(state)] if state in data.states else np.full(len(data.t), np.nan)
    t, values = data.t[~np.isnan(values)], values[~np.isnan(values)]
    if len(t):
        return _inside(values[t == t.min()].mean(), lower, upper, margin=0.01 * np.abs(values).max() or 1.0)
    start = _inside(0.0, lower, upper, margin=0.01 * np.abs(np.nan_to_num(data.u)).max() or 1.0)
    if setting:
        print(f"{state} is not observed, so it starts at {start:.4g}; {setting} sets a better guess")
    return start


def _inside(value: float, lower: float, upper: float, margin: float) -> float:
    """`value`, or a point just within the bounds: noise can put a small count at or below zero."""
    if lower < value < upper:
        return float(value)
    margin = min(margin, (upper - lower) / 2)
    return float(lower + margin if value <= lower else upper - margin)


def _stand_in(key: str, lower: float, upper: float) -> float:
    if lower >= upper:
        raise ValueError(f"{key}.lower must be below {key}.upper, got {lower} and {upper}")
    return _inside(1.0, lower, upper, margin=1.0)


def _check_quantities(model: dict[str, Any]) -> None:
    """Catch a mistyped number here, where its key is known. A user's class may take anything."""
    for name, node in model.items():
        if name in ("_target_", "linearization") or node is None:
            continue
        for item in node if name == "y0" and isinstance(node, list) else [node]:
            if not (isinstance(item, dict) or (is_number(item) and math.isfinite(item))):
                raise ValueError(f"model.{name} must be a number or {{start, lower, upper}}, got {item!r}")
