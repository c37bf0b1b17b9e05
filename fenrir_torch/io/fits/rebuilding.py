"""From a `Description` back to a likelihood. It builds only classes listed here, and imports nothing."""

import copy
from typing import Any

import numpy as np
import torch
from torch import nn

from fenrir_torch import models
from fenrir_torch.events import Dose, Doses, Input
from fenrir_torch.fitting.description import Description, Estimate
from fenrir_torch.io import extensions
from fenrir_torch.io.model_files.file_prior import FilePrior, ObservedFilePrior
from fenrir_torch.io.model_files.loading import parse_model, parse_sbml
from fenrir_torch.io.petab.likelihoods import PetabLikelihood
from fenrir_torch.io.petab.loading import from_files
from fenrir_torch.joint import JointLikelihood, Likelihood
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.parameters import Param
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.quantities import Entries

_READY = {name: getattr(models, name) for name in models.__all__}


def origin(whole: Likelihood, run: FenrirLikelihood, described: dict[str, Any]) -> dict[str, Any]:
    """Where a run's code comes from."""
    kind = type(run.prior)
    if type(whole) is PetabLikelihood:
        return {"petab": True}
    if whole is not run and type(whole) is not JointLikelihood:
        return {"own": type(whole).__name__}
    if type(run) in (FenrirLikelihood, extensions.Selection) and not _has_code(described):
        if kind in _READY.values():
            return {"ready_made": kind.__name__}
        if kind in (FilePrior, ObservedFilePrior):
            return {"file": True}
    return {"own": kind.__name__}


def _has_code(value: Any) -> bool:
    if isinstance(value, dict):
        if value == {"code": True} or set(value) == {"module"}:
            return True
        value = list(value.values())
    return isinstance(value, list) and any(map(_has_code, value))


def rebuild(model: dict[str, Any], pattern: PhysicsPrior | None) -> Likelihood:
    """The likelihood, from the library's own classes or from copies of `pattern`."""
    builder = _Builder(model["estimates"])
    if "petab" in model:
        return from_files(model["petab"]).likelihood
    runs = {run["name"]: builder.run(run, pattern) for run in model["runs"]}
    return JointLikelihood(runs) if model["joint"] else runs[""]


class _Builder:
    def __init__(self, estimates: list[dict[str, Any]]) -> None:
        self.estimates = [_estimate(**own) for own in estimates]

    def run(self, saved: dict[str, Any], pattern: PhysicsPrior | None) -> FenrirLikelihood:
        attributes = dict(saved["prior"])
        source = attributes.pop("model file", None)
        doses, inputs = attributes.pop("added doses", None), attributes.pop("added inputs", {"mapping": {}})
        observed, courses = attributes.pop("chosen to observe", None), attributes.pop("recorded doses", None)
        if pattern is not None:
            prior = copy.deepcopy(pattern)
        elif observed:
            prior = parse_sbml(source, "model", observed)
        else:
            prior = _READY[saved["origin"]["ready_made"]]() if source is None else parse_model(source)
        self.fill(prior, attributes)
        if doses:
            extensions.add_doses(prior, [Dose(*dose) for dose in self.decoded(doses)])
        if courses is not None:
            extensions.replace_doses(prior, [extensions.Regimen(*course) for course in courses])
        for name, table in inputs["mapping"].items():
            extensions.drive(prior, _settable(prior, name), self.decoded(table))
        likelihood = (extensions.Selection if "picked" in saved["likelihood"] else FenrirLikelihood)(prior)
        self.fill(likelihood, saved["likelihood"])
        return likelihood

    def fill(self, module: nn.Module, attributes: dict[str, Any]) -> None:
        present = Description.of_module(module)
        for name, value in attributes.items():
            if isinstance(value, dict) and "module" in value:
                if name in present:  # or else the comparison that follows names it
                    self.fill(module.get_submodule(name), value["module"])
            elif _has_code(value) or (value == present.get(name, ...) and "'estimate'" not in str(value)):
                continue
            elif isinstance(module, FilePrior) and name.startswith("["):
                module[name[1:-1]] = self.decoded(value)
            else:
                setattr(module, _settable(module, name), self.decoded(value))

    def decoded(self, value: Any) -> Any:
        match value:
            case list():
                return [self.decoded(item) for item in value]
            case {"estimate": index}:
                return self.estimates[index]
            case {"tensor": numbers}:
                return torch.from_numpy(np.array(numbers))
            case {"array": numbers}:
                return np.array(numbers)
            case {"mapping": items}:
                return {key: self.decoded(item) for key, item in items.items()}
            case {"entries": items, "nested": nested}:
                return Entries(self.decoded(items), "entries", nested)
            case {"doses": amounts, "when": when}:
                pairs = zip(self.decoded(when), self.decoded(amounts), strict=True)
                return Doses([Dose(time, amount, *rest) for (time, *rest), amount in pairs])
            case {"input": values, "times": times, "interpolation": interpolation}:
                return Input(times, self.decoded(values), interpolation=interpolation)
            case dict():
                raise ValueError(f"a value has the unknown form {', '.join(value)}")
        return value


def _settable(module: nn.Module, name: str) -> str:
    if name.startswith("_") or callable(getattr(type(module), name, None)):
        raise ValueError(f"{name!r} is not a setting of a model")
    return name


def _estimate(value: Any, start: Any, lower: Any, upper: Any, frozen: bool) -> Estimate:
    if start is None:
        return nn.Parameter(torch.tensor(value, dtype=torch.float64), requires_grad=not frozen)
    param = Param(start, lower, upper)
    param.assign(value)
    return param.requires_grad_(not frozen)
