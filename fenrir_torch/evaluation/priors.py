"""Prior distributions of the variables, as one log density in natural units."""

import copy
import difflib
import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import distributions as dist
from torch.distributions import Distribution

from fenrir_torch.evaluation.distributions import LogLaplace, LogUniform, Truncated
from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.support.arrays import Floats, Indices
from fenrir_torch.support.checks import as_float64, brief
from fenrir_torch.support.modes import differentiating

PriorsByName = Mapping[str, Distribution]

# Autograd through `log_prob` costs more than the likelihood does. The common families are all
#   log p = constant − precision (x − centre)²/2 − rate x + power log x − log_precision log² x/2 − inverse/x
_TERMS = ("centre", "precision", "rate", "power", "log_precision", "inverse")


_OWN = {kind.__name__: kind for kind in (LogLaplace, LogUniform, Truncated)}
# A prior with this attribute is one for the logarithm to that base: a fit finds the mode of that one's
# density.
LOG_BASE = "log_base"


def _terms(d: Any) -> dict[str, Any] | None:
    if isinstance(d, Truncated):
        return _terms(d.base_dist)
    match type(d):
        case dist.Uniform:
            return {}
        case dist.Normal:
            return {"centre": d.loc, "precision": d.scale.double() ** -2}
        case dist.HalfNormal:
            return {"precision": d.scale.double() ** -2}
        case dist.LogNormal:
            precision = d.scale.double() ** -2
            return {"power": d.loc * precision - 1, "log_precision": precision}
        case dist.Exponential:
            return {"rate": d.rate}
        case dist.Gamma:
            return {"power": d.concentration.double() - 1, "rate": d.rate}
        case dist.InverseGamma:
            return {"power": -d.concentration.double() - 1, "inverse": d.rate}
    return None


def matching(name: str, labels: Sequence[str], argument: str) -> Indices:
    """The entries that a name stands for: `y0` is `y0[0]` and `y0[1]`, and `ka` is every run's."""
    if not isinstance(name, str):
        raise TypeError(f"{argument} must name parameters by strings, got {brief(name)}")
    found = [
        i for i, label in enumerate(labels) if label == name or label.startswith((name + "[", name + "."))
    ]
    if not found:
        close = difflib.get_close_matches(name, labels, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {brief(list(labels))}"
        raise ValueError(f"{argument} names {name!r}, which is not estimated; {hint}")
    return np.array(found)


def check_priors(priors: Any) -> None:
    if not isinstance(priors, Mapping):
        raise TypeError(f"priors must be a dict from names to torch.distributions, got {brief(priors)}")
    for name, prior in priors.items():
        if not isinstance(prior, Distribution):
            raise TypeError(f"the prior of {name!r} must be one of torch.distributions, got {brief(prior)}")


class Priors:
    """A variable without a prior adds nothing. A prior that a bound cuts off is not normalised again."""

    def __init__(self, priors: PriorsByName, variables: Variables) -> None:
        check_priors(priors)
        labels, size = variables.labels(), len(variables.start)
        shapes = {item.name: item.shape for item in variables.items}
        self.text = {name: _text(prior) for name, prior in priors.items()}
        self.forms = tuple([name, plain_form(prior)] for name, prior in priors.items())
        self.given = np.zeros(size, bool)
        self.lower, self.upper = variables.lower.copy(), variables.upper.copy()
        self._terms = {term: np.zeros(size) for term in _TERMS}
        self._others: list[tuple[Indices, Distribution]] = []
        self._constant, closed = 0.0, []
        for name, prior in priors.items():
            places = matching(name, labels, "priors")
            if self.given[places].any():
                raise ValueError(f"priors has two entries for {labels[places[self.given[places]][0]]!r}")
            self.given[places] = True
            if name in shapes and math.prod(shapes[name]) == len(places):
                places = places.reshape(shapes[name] or (1,))
            self._restrict(name, prior, places)
            if (terms := _terms(prior)) is None:
                self._others.append((places, prior))
                continue
            closed.append((places, prior))
            for term, value in terms.items():
                self._terms[term][places] = value.numpy(force=True)
        self._logged = np.any([self._terms[term] for term in ("power", "log_precision", "inverse")], 0)
        inside = self.inside(variables.start)
        self._constant = _by_autograd(closed, inside)[0] - self._closed_form(inside)[0]
        for name, prior in priors.items():
            if base := getattr(prior, LOG_BASE, None):
                places = matching(name, labels, "priors")
                self._terms["power"][places] += 1
                self._logged[places], self._constant = (
                    True,
                    self._constant + len(places) * math.log(math.log(base)),
                )

    def _restrict(self, name: str, prior: Distribution, places: Indices) -> None:
        shape = tuple(prior.batch_shape + prior.event_shape)
        fits = len(shape) <= places.ndim and all(
            own in (1, wanted) for own, wanted in zip(shape[::-1], places.shape[::-1], strict=False)
        )
        if not fits:
            raise ValueError(f"the prior of {name!r} has shape {shape}, but its values have {places.shape}")
        support: Any = prior.support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        ends = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
        if support.is_discrete or (support is not dist.constraints.real and all(x is None for x in ends)):
            raise ValueError(f"the prior of {name!r} must be continuous on an interval, got {_text(prior)}")
        for bounds, end, tighter in zip(
            (self.lower, self.upper), ends, (np.maximum, np.minimum), strict=True
        ):
            if end is not None:
                bounds[places] = tighter(bounds[places], torch.as_tensor(end).numpy(force=True))
        if (self.lower >= self.upper).any():
            raise ValueError(f"the prior of {name!r}, {_text(prior)}, has no mass within its bounds")

    def inside(self, x: Floats) -> Floats:
        """`x`, with each value that has a prior moved into its support if it is not strictly within."""
        margin = np.minimum((self.upper - self.lower) / 2, np.where(x != 0, np.abs(x), 1.0))
        x = np.where(self.given & (x <= self.lower), self.lower + margin, x)
        return np.where(self.given & (x >= self.upper), self.upper - margin, x)

    def log_density(self, x: Floats) -> tuple[float, Floats]:
        """With its gradient, for `x` within `lower` and `upper`."""
        value, gradient = self._closed_form(x)
        if self._others:
            more, slope = _by_autograd(self._others, x)
            value, gradient = value + more, gradient + slope
        return (value if math.isfinite(value) else -math.inf), gradient

    @np.errstate(all="ignore")
    def curvature(self, x: Floats) -> Floats:
        """The Hessian of minus the log density."""
        _, precision, _, power, log_precision, inverse = self._terms.values()
        positive = np.where(self._logged, x, 1.0)
        bend = power + log_precision * (1 - np.log(positive)) + 2 * inverse / positive
        hessian = np.diag(precision + bend / positive**2)
        for places, prior in self._others:
            with differentiating(inference=True), suppress(ValueError):  # on the edge of an open support
                own: Any = torch.autograd.functional.hessian(
                    partial(_minus_log, prior), torch.tensor(x[places])
                )
                hessian[np.ix_(places.ravel(), places.ravel())] += own.reshape(places.size, -1).numpy()
        return hessian

    @np.errstate(all="ignore")
    def _closed_form(self, x: Floats) -> tuple[float, Floats]:
        centre, precision, rate, power, log_precision, inverse = self._terms.values()
        positive = np.where(self._logged, x, 1.0)
        log, pull, tail = np.log(positive), precision * (x - centre), inverse / positive
        values = (power - log_precision * log / 2) * log - pull * (x - centre) / 2 - rate * x - tail
        gradient = (power - log_precision * log + tail) / positive - pull - rate
        return self._constant + float(values.sum()), gradient


def _minus_log(prior: Distribution, x: torch.Tensor) -> torch.Tensor:
    return -prior.log_prob(x).sum()


def _by_autograd(priors: Iterable[tuple[Indices, Distribution]], x: Floats) -> tuple[float, Floats]:
    with differentiating(inference=True):
        vector = torch.tensor(x, requires_grad=True)
        total = vector.sum() * 0
        try:
            for places, prior in priors:
                total = total + prior.log_prob(vector[torch.from_numpy(places)]).sum()
        except ValueError:  # on the edge of an open support
            return -math.inf, np.zeros(len(x))
        return total.item(), torch.autograd.grad(total, vector)[0].numpy()


def _arguments(kind: type) -> list[str]:
    return [name for name in inspect.signature(kind).parameters if name != "validate_args"]


def plain_form(prior: Distribution) -> dict[str, Any] | None:
    """As plain data; None unless it is one of torch's own, made from numbers and other such distributions."""
    if _OWN.get(name := type(prior).__name__, getattr(dist, name, None)) is not type(prior):
        return None
    found: dict[str, Any] = {"distribution": name}
    for key in (key for key in _arguments(type(prior)) if key not in ("precision_matrix", "scale_tril")):
        value = getattr(prior, "base_dist" if key == "base_distribution" else key, None)
        found[key] = (
            plain_form(value)
            if isinstance(value, Distribution)
            else value.tolist()
            if isinstance(value, torch.Tensor)
            else value
        )
        if not isinstance(value, Distribution | torch.Tensor | int | float) or found[key] is None:
            return None
    return found | ({LOG_BASE: base} if (base := getattr(prior, LOG_BASE, None)) else {})


def from_form(form: Mapping[str, Any]) -> Distribution:
    kind: Any = _OWN.get(form["distribution"], getattr(dist, form["distribution"], None))
    if Distribution not in getattr(kind, "__mro__", ()):
        raise ValueError(f"{brief(form['distribution'])} is not one of torch.distributions")
    given = {key: value for key, value in form.items() if key in _arguments(kind)}
    made: Distribution = kind(
        **{
            key: from_form(x) if isinstance(x, Mapping) else x if isinstance(x, int) else as_float64(x, key)
            for key, x in given.items()
        }
    )

    if LOG_BASE in form:
        setattr(made, LOG_BASE, float(form[LOG_BASE]))
    return made


def in_natural_units(priors: PriorsByName) -> PriorsByName:
    """For sampling, where the scale on which a mode is taken has no part."""
    check_priors(priors)
    copies = {name: copy.copy(prior) for name, prior in priors.items()}
    for prior in copies.values():
        vars(prior).pop(LOG_BASE, None)
    return copies


def _text(prior: Distribution) -> str:
    """As in `Normal(loc=1, scale=0.5)`."""
    try:
        arguments = {name: torch.as_tensor(getattr(prior, name)) for name in prior.arg_constraints}
    except (AttributeError, NotImplementedError):
        arguments = {}
    listed = (f"{name}={f'{x.item():.6g}' if x.numel() == 1 else brief(x)}" for name, x in arguments.items())
    return f"{type(prior).__name__}({', '.join(listed)})" if arguments else repr(prior)
