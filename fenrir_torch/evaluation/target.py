"""`Target`: all the runs and their variables, bound once."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fenrir_torch.compiled.tracing.recording import Unsupported
from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.columns import UNFITTED
from fenrir_torch.evaluation.names import readable_labels
from fenrir_torch.evaluation.priors import Priors, PriorsByName, check_priors
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Setting
from fenrir_torch.evaluation.terms import Eager, Overridden, Term
from fenrir_torch.evaluation.variables import Variables, named_quantities
from fenrir_torch.parameters import Param
from fenrir_torch.quantities import slots
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.modes import differentiating, has_strangers, make_ordinary
from fenrir_torch.support.trials import exclusive

LEVEL, TRIED = "diffusion level", "process_noise[tried]"

ROUNDING = 1e-31  # of the data's mean square: the least variance that float64 can show
COLLAPSED = 1e-14  # the same, where a noise stops that a free κ or process noise drives to zero


@contextmanager
def bindable(likelihood: nn.Module) -> Iterator[None]:
    """In here the module holds its own values, and autograd follows them whatever mode it was made in."""
    with exclusive:
        make_ordinary(holder[key] for holder, key in slots(likelihood))
        with differentiating(torch.is_inference_mode_enabled()):
            yield


def _is_left_to_fit(run: Run, name: str) -> bool:
    known = name == "noise_var" and run.likelihood.point_var is not None and run.noise.fixed
    return run.noise.needs(name) and run.likelihood.is_automatic(name) and not known


def _automatic(name: str, runs: Sequence[Run], least: float) -> Param:
    squares = np.concatenate([run.gaussian_table() ** 2 for run in runs], None)
    families, size = (
        [x for run in runs for x in run.noise.families],
        float(np.ma.masked_invalid(squares).mean() or 1.0),
    )
    floor, start = least * size, max(1.0, 1e-13 * size)
    if name != "noise_var" or all(family.constant != name for family in families):  # it has no units
        floor, start = 1e-30, 0.01 if name == "noise_var" else UNFITTED[name]
    elif any(family.constant and family.relative for family in families):
        start = 1e-4 * size
    fitted = getattr(runs[0].likelihood, name)
    return Param(runs[0].table.new_tensor(start if fitted is None else max(fitted.item(), floor)), floor)


class Target:
    """What an `Objective` is of, whatever its grids.

    Args:
        owner: the likelihood, of one run or several.
        runs: each one's, bound to its data.
        priors: by name.
        leveled: the last variable is the level of κ, which multiplies each `Part.shape`.
        arguments: t and u, if the owner has a `forward` of its own.
        least: the least automatic noise variance, over the data's mean square.
    """

    def __init__(
        self,
        owner: nn.Module,
        runs: Sequence[Run],
        priors: PriorsByName | None = None,
        leveled: bool = False,
        arguments: tuple[Any, Any] | None = None,
        least: float = ROUNDING,
    ) -> None:
        self.runs, self.leveled, self.arguments = list(runs), leveled, arguments
        self.joint = owner is not runs[0].likelihood
        self.calls = Counter[str]()  # of the "value" alone, and with the "gradient"
        self._terms: dict[tuple[Run, bool], Any] = {}

        quantities, like = named_quantities({run.name: run.likelihood for run in runs}, owner), runs[0].table
        automatic: list[tuple[Param, nn.Module, str]] = []
        for name in UNFITTED:
            if users := [run for run in runs if _is_left_to_fit(run, name)]:
                noise = _automatic(name, users, least)
                quantities.append(
                    (f"likelihood.{name}" if any(name == x[0] for x in quantities) else name, "noise", noise)
                )
                automatic += [(noise, run.likelihood, name) for run in users]
        kicks = dict.fromkeys(run.kicks for run in runs if isinstance(run.kicks, Param))
        quantities += [(TRIED, "noise", own) for own in kicks]
        self.level = Param(like.new_ones(()), lower=1e-280 if leveled else None).requires_grad_(leveled)
        self.variables = Variables(
            owner, quantities + [(LEVEL, "diffusion", self.level)] * leveled, automatic
        )  # type: ignore[list-item]
        if self.strays:
            self.variables.allow_zero()
        self.priors = Priors(_by_label(priors, runs), self.variables) if priors else None
        if self.priors is not None:
            self.variables.restrict(
                self.priors.lower, self.priors.upper, self.priors.inside(self.variables.start)
            )

    @property
    def strays(self) -> bool:
        """Whether any run has process noise."""
        return any(run.strays for run in self.runs)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_terms": {}}

    def require_estimable(self) -> None:
        if len(self.variables.items) == self.leveled:
            raise ValueError(
                "nothing to estimate: every quantity is fixed; make at least one a Param or nn.Parameter "
                "that is an attribute of the prior, or an entry of its y0"
            )
        with self.variables.at(self.variables.start, gradients=True) as leaves:
            for run in self.runs:
                system = run.system()
                grid, t = system.grid(run.times, math.inf), system.y0.new_tensor(run.t0)
                values = [f(t, system.y0.clone()) for f in (system.field, system.observable) if f is not None]
                tensors = [system.y0, *values, *run.observations(grid)[1:], *(system.doses or ())[1:]]
                tensors += (system.kicks or ())[:1]
                if has_strangers(
                    torch.stack([x.sum() for x in tensors if isinstance(x, Tensor)]).sum(), leaves
                ):
                    raise ValueError(
                        "the model uses a Param or trainable tensor that the prior does not hold, so fit "
                        "cannot estimate it; make it an attribute of the prior, or detach it to fix it"
                    )

    def changed(self, **attributes: Any) -> "Target":
        """The same variables, with other `runs` or `priors`."""
        other = object.__new__(Target)
        vars(other).update(vars(self), **attributes)
        return other

    def log_prior(self, x: Floats) -> tuple[float, Floats]:
        """With its gradient."""
        return (0.0, np.zeros(len(x))) if self.priors is None else self.priors.log_density(x)

    def digest(self) -> str:
        """Of the observed times and values, whatever their order, columns and runs."""
        pairs = []
        for run in self.runs:
            values = run.table.numpy(force=True)
            times = np.broadcast_to(run.given[:, None], values.shape)
            pairs.append(np.stack([times, values], -1)[~np.isnan(values)] + 0.0)  # −0 is 0
        table = np.concatenate(pairs)
        return hashlib.sha256(table[np.lexsort(table.T)].astype("<f8").tobytes()).hexdigest()

    def terms(self, x: Floats, setting: Setting) -> Sequence[Term]:
        if self.arguments is not None:
            return [Overridden(self.variables, self.level, self.runs, self.arguments)]
        return [self.term(index, x, setting) for index in range(len(self.runs))]

    def term(self, index: int, x: Floats, setting: Setting) -> Any:
        """One run's, by the fastest way that gives the same numbers."""
        run = self.runs[index]
        # For these, one trace cannot serve both the filter that follows the data and the limit.
        apart = run.moving or run.scoring is not None
        if run.shifting or (setting.tolerance is None and (run.settles or (apart and not setting.linear))):
            return Eager(self.variables, self.level, run, index)
        key = run, setting.linear and (apart or not run.noise.plain)
        if setting.criterion != "dalton" and key in self._terms:
            return self._terms[key]
        eager = Eager(self.variables, self.level, run, index)
        if setting.criterion == "dalton" or run.backend.name != "compiled":
            return eager
        from fenrir_torch.evaluation.taped import Taped  # Numba is slow to import

        try:
            self._terms[key] = Taped(run, index, self.variables, self.leveled, x, setting)
        except Unsupported:
            self._terms[key] = eager
        except (StartError, torch.linalg.LinAlgError):  # it may be traced at another point
            return eager
        return self._terms[key]


def _by_label(priors: PriorsByName, runs: Sequence[Run]) -> PriorsByName:
    """A key may be the name that people read, such as `y0[prey]`."""
    check_priors(priors)
    if not any("[" in str(key) for key in priors):
        return priors
    names = readable_labels({run.name: run.likelihood for run in runs}, {run.name: run.t0 for run in runs})
    labels = {name: label for label, name in names.items()}
    if len(found := {labels.get(key, key): prior for key, prior in priors.items()}) < len(priors):
        raise ValueError("priors names one estimate twice, by its label and by its name")
    return found
