"""What the command can do after the fit: profiles, predictions and samples."""

import importlib.util
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from fenrir_torch.evaluation.variables import named_quantities
from fenrir_torch.events import Input
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.io import extensions
from fenrir_torch.io.model_files.expressions import Expression, Step, parse, variables
from fenrir_torch.io.model_files.operations import evaluate
from fenrir_torch.io.settings import attributes
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.priors import build_priors, estimate_named, within
from fenrir_torch.io.settings.quantities import is_number
from fenrir_torch.io.settings.times import as_times
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.prior import require_from, start_time
from fenrir_torch.support.checks import as_float64


def check(settings: dict[str, Any]) -> None:
    """Catch a mistake before the fit, not after it."""
    predict, sample = settings["predict"], settings["sample"]
    if not (is_number(predict["level"]) and 0 < predict["level"] < 1):
        raise ValueError(f"predict.level must be between 0 and 1, got {predict['level']!r}")
    if not isinstance(predict["noise"], bool):
        raise ValueError(f"predict.noise must be true or false, got {predict['noise']!r}")
    for key, least in (("draws", 4), ("warmup", 0), ("chains", 1)):
        if sample[key] is not None and (type(sample[key]) is not int or sample[key] < least):
            raise ValueError(f"sample.{key} must be a whole number, {least} or more, got {sample[key]!r}")
    if settings["profile"] and settings["priors"]:
        raise ValueError("a profile is of the likelihood alone, so leave out profile or priors")
    if predict["times"] is None and (predict["noise"] or predict["level"] != 0.95):
        raise ValueError("the settings under predict need predict.times")
    if sample["draws"] is None:
        if any(value is not None for value in sample.values()):
            raise ValueError("the settings under sample need sample.draws")
    elif not all(map(importlib.util.find_spec, ("pyro", "arviz"))):
        raise ValueError("sample.draws needs Pyro and ArviZ: install the extra, pip install '.[bayes]'")


def check_against(
    settings: dict[str, Any],
    likelihood: Likelihood,
    data: Dataset,
    states: Sequence[str],
    given: Mapping[str, Any],
) -> None:
    if settings["profile"] and given:
        raise ValueError("a profile is of the likelihood alone, so leave out profile or the priors")
    profiled(settings["profile"], likelihood, states)
    formulas(settings["derived"], likelihood)
    if settings["sample"]["draws"] is not None:
        lacking = [
            name
            for name, role, quantity in named_quantities(runs_in(likelihood))
            if role == "model"
            and any(getattr(quantity, side, None) is None for side in ("lower", "upper"))
            and not any(within(name, other) for other in given)
        ]
        if lacking:
            raise ValueError(f"sample.draws needs priors, or two bounds, for {', '.join(lacking[:12])}")
    if settings["predict"]["times"] is not None:
        times = as_times(settings["predict"]["times"], "predict.times", data.time_origin)
        for name, run in runs_in(likelihood).items():
            require_from(
                run.prior, start_time(run.prior, data.runs.get(name, data).t), times, "predict.times"
            )


def sampled_priors(
    settings: dict[str, Any], likelihood: Likelihood, result: FitResult, states: Sequence[str]
) -> dict[str, Any]:
    """Those of the fit, and any that were given on going on from it."""
    return {**result.distributions(), **build_priors(settings.get("sample_priors"), likelihood, states)}


def profiled(setting: Any, likelihood: Likelihood, states: Sequence[str]) -> list[str] | None:
    """The names to profile; None is all of them."""
    if isinstance(setting, bool | None):
        return None if setting else []
    entries = setting if isinstance(setting, list) else [setting]
    return [estimate_named(entry, "profile", likelihood, states) for entry in entries]


def formulas(setting: Any, likelihood: Likelihood) -> dict[str, Callable[[Any], Any]]:
    """The `derived` config, as functions of a prior."""
    if not isinstance(setting, dict | None):
        raise ValueError(
            f"derived must name each formula, as in 'derived.half_life=log(2)/k'; got {setting!r}"
        )
    prior, found = next(iter(runs_in(likelihood).values())).prior, dict[str, Callable[[Any], Any]]()
    for name, text in (setting or {}).items():
        try:
            expression = parse(str(text), ())
        except ValueError as error:
            raise ValueError(f"in derived.{name}, {error}") from None
        if "pi" not in attributes.names(prior):
            expression = tuple(Step(number=math.pi) if own == Step("pi") else own for own in expression)
        for used in variables(expression):
            attributes.require(prior, used, f"derived.{name}")
            if isinstance(extensions.quantity(prior, used), Input):
                raise ValueError(f"derived.{name} must depend on parameters alone, but {used} is an input")
        found[str(name)] = partial(_evaluated, expression)
    return found


def _evaluated(expression: Expression, prior: Any) -> Any:
    values = {name: as_float64(extensions.quantity(prior, name), name) for name in variables(expression)}
    return evaluate(expression, dict(values))
