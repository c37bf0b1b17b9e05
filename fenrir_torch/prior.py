"""`PhysicsPrior`: an ODE, and the Gauss–Markov prior that a probabilistic solver makes of it."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast, get_args

import numpy as np
import torch
from torch import Tensor, nn

from fenrir_torch.compiled.binding import bind, check_backend
from fenrir_torch.errors import AccuracyWarning, FallbackWarning, warn, warn_once
from fenrir_torch.events import Dose, Doses, Event, Happenings, SteadyState
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem import Grid, Linearization
from fenrir_torch.problem.grid import Spacing, longest
from fenrir_torch.problem.mesh import Mesh
from fenrir_torch.problem.system import NEGLIGIBLE, System
from fenrir_torch.problem.transforms import timeless, transformable
from fenrir_torch.process_noise import checked_process_noise, is_setting
from fenrir_torch.quantities import Quantities, as_quantity, determine, is_estimated, read
from fenrir_torch.stepping.doubts import look_at, why_unsolved
from fenrir_torch.stepping.glances import rough_sizes
from fenrir_torch.stepping.stepper import Stepper
from fenrir_torch.support.arrays import Field, Floats, is_before
from fenrir_torch.support.checks import as_number, as_times, brief, require_positive

MAX_ORDER = 8

_TOLERANCE = 1e-7  # of each state's magnitude, when the steps are chosen outside a fit
_FIRST_TOLERANCE = 1e-6  # for local errors, which the filter's corrections overstate
_WORTH_A_WARNING = 1e-4
_OUTGROWN = 100  # times a fit's tolerance, in a forecast or at new parameters


class PhysicsPrior(Quantities):
    """The initial value problem y' = f(t, y), y(t0) = y0, with the solver that turns it into a prior.

    Subclass it and define `vector_field`, or pass `field`. Attributes that are numbers or tensors are
    fixed; those that are `Param` or `nn.Parameter` are estimated. Every argument can be assigned later.

    Args:
        field: a function or `nn.Module`, `field(t, y)`, with the states on the last axis of `y`.
        y0: the initial state, fixed or estimated entry by entry. Or override `initial_value`.
        t0: the time of `y0`. None is the first observation time, if that is 0 or all of `y0` is estimated.
        order: how many times the Wiener process is integrated, 1 to 8.
        step: the longest step. None adapts the steps to the solution.
        diffusion: the paper's κ, a variance in the model's units; one number or one per state.
            None calibrates it to the solver's error.
        linearization: "ek1" (first order), "diagonal" (the same with only the Jacobian's diagonal, for
            many states), "ek0" (zeroth order) or "ieks" (iterated smoother).
        doses: jumps of the state at known times. Or override `scheduled_doses`.
        switches: times at which the field jumps or has a kink. Plain comparisons such as `t < 2` are
            found without being listed.
        events: resets of the state. Or override `scheduled_events`.
        steady_state: to start from an equilibrium. Or override `starting_equilibrium`.
        process_noise: the variance per unit of time of white noise on each state's rate, fixed or estimated
            entry by entry. With it the likelihood is the extended Kalman filter's, which has its own steps.
    """

    state_names: Sequence[str] | None = None
    observable_names: Sequence[str] | None = None
    # For each observable: whether it is seen as its change since the time before, and its noise.
    observable_changes: Sequence[bool] | None = None
    observable_noise: Sequence[str] | None = None
    relative_process_noise: Sequence[bool] | None = None  # for each state: whether it is on the logarithm
    _automatic = ("t0", "step", "diffusion", "_mesh", "_straying")

    def __init__(
        self,
        field: Field | None = None,
        y0: Any = None,
        *,
        t0: float | None = None,
        order: int = 5,
        step: float | None = None,
        diffusion: Any = None,
        linearization: Linearization = "ek1",
        doses: Sequence[Dose] = (),
        switches: Sequence[float] = (),
        events: Sequence[Event] = (),
        steady_state: SteadyState | None = None,
        process_noise: Any = None,
    ) -> None:
        super().__init__()
        if field is None and type(self).vector_field is PhysicsPrior.vector_field:
            raise TypeError(
                "PhysicsPrior needs a vector field: pass field=, or subclass and define vector_field"
            )
        if field is not None and not callable(field):
            raise TypeError(f"field must be a function or nn.Module of (t, y), got {brief(field)}")
        self.field = field
        owner = getattr(field, "__self__", None)
        if isinstance(owner, nn.Module) and owner is not self:  # a bound method's parameters count too
            self.field_owner = owner
        self.y0: Any = y0
        self.t0: Any = t0
        self.order = order
        self.step: Any = step
        self.diffusion: Any = diffusion
        self.linearization = linearization
        self.doses: Any = doses
        self.switches: Any = switches
        if events or steady_state:
            self.happenings = Happenings.checked(events, steady_state)
        if process_noise is not None:
            self._strays = True
            self.process_noise: Any = process_noise

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "process_noise" and "_modules" in vars(self) and is_setting(self):
            value = checked_process_noise(value)
        super().__setattr__(name, _SETTINGS[name](value) if name in _SETTINGS else value)
        if name == "step":
            determine(self, "_mesh", None)

    def __getattr__(self, name: str) -> Any:
        try:
            value = Quantities.__getattr__(self, name)
        except AttributeError:
            if name == "process_noise" and is_setting(self):
                return None
            raise
        return value.item() if name in ("t0", "step") and value is not None else value

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        """dy/dt, with the shape of `y`. `t` is a 0-d tensor."""
        assert self.field is not None
        return self.field(t, y)

    def initial_value(self) -> Tensor:
        """The state at t0. Override it to derive the state from parameters."""
        y0: Tensor | None = self.y0
        if y0 is None:
            raise ValueError("the model has no initial state: pass y0=, or override initial_value()")
        return y0

    def scheduled_doses(self) -> Sequence[Dose]:
        """The doses. Override it to derive their amounts from parameters."""
        doses: Sequence[Dose] = self.doses
        return doses

    def scheduled_events(self) -> Sequence[Event]:
        """The events. Override it to let them depend on parameters."""
        return cast(Sequence[Event], vars(self).get("happenings", Happenings()).events)

    def starting_equilibrium(self) -> SteadyState | None:
        """The steady state to start from, if any. Override it to let it depend on parameters."""
        return cast(SteadyState | None, vars(self).get("happenings", Happenings()).steady_state)

    def observable(self, t: Tensor, y: Tensor) -> Tensor:
        """What can be measured, on the last axis. Override it if that is not the states themselves."""
        return y

    def derived_quantities(self) -> Mapping[str, Tensor]:
        """Functions of the parameters, by name, that a fit reports with errors. Override it to have any."""
        return {}

    @transformable
    def forward(self, t: Any, *, backend: str = "auto") -> Posterior:
        """Solve the ODE: the states' mean and standard deviation at the times `t`, given no data."""
        check_backend(backend)
        times = as_times(t, "t", endless=True)
        times = (system := bind(self, start_time(self, times), backend)).aim_at(times)
        _, grid, diffusion = discretised(self, system, times, for_posterior=True)
        return checked_posterior(system.posterior(grid, diffusion, times), system, times, t)

    def _y0_is_estimated(self) -> bool:
        return type(self).initial_value is PhysicsPrior.initial_value and is_estimated(self, "y0")


def own_observable(prior: PhysicsPrior) -> Field | None:
    """None if the states themselves are what can be measured."""
    return None if type(prior).observable is PhysicsPrior.observable else prior.observable


def fitted_straying(prior: PhysicsPrior) -> Tensor | None:
    """After a fit that ended by following the data, the process noise under which it does so best."""
    variances: Tensor | None = prior._straying
    return variances


def keep_straying(prior: PhysicsPrior, variances: Tensor | None) -> None:
    determine(prior, "_straying", variances)


def start_time(prior: PhysicsPrior, times: Floats) -> float:
    t0: float | None = prior.t0
    if t0 is None:
        t0 = float(times.min()) if times.min() < math.inf else 0.0
        if t0 and abs(t0) > 1e-15 * np.abs(times[times < math.inf]).max() and not prior._y0_is_estimated():
            raise ValueError(
                f"t0 is ambiguous: the first time is {t0:g}, not 0, and y0 is not wholly estimated; "
                f"pass t0=0 if y0 holds at time 0, or t0={t0:.15g} if it holds at the first time"
            )
    require_from(prior, t0, times, "t")
    return t0


def require_from(prior: PhysicsPrior, t0: float, times: Floats, name: str) -> None:
    if times.min() < t0 and is_before(times, t0).any():
        origin = " (the first observation time)" if prior.is_automatic("t0") else ""
        raise ValueError(
            f"{name} has the time {times.min():.15g}, before t0={t0:.15g}{origin}; "
            "the model runs forward from t0, so all times must be at or after it"
        )


def discretised(
    prior: PhysicsPrior, system: System, times: Floats, for_posterior: bool = False
) -> tuple[Spacing, Grid, Tensor]:
    """Steps, grid and κ. An undetermined κ is negligible in a likelihood, and calibrated in a posterior."""
    if system.in_limit(float(times.max())):
        if system.strays:
            if (
                not (prior.is_automatic("step") and prior.is_automatic("diffusion"))
                and prior.process_noise is not None
            ):
                text = "With process noise the filter chooses its own steps, and ignores step and diffusion."
                warn_once(prior, text, FallbackWarning)
        elif system.unwieldy:
            text = (
                "The filter would be very slow on so large a model, so its limit is used; set step or "
                "diffusion to insist."
            )
            warn_once(prior, text, FallbackWarning)
        elif not (prior.is_automatic("step") and prior.is_automatic("diffusion")):
            text = "Events and t = inf are solved by the limit sweep, which ignores step and diffusion."
            warn_once(prior, text, FallbackWarning)
        return (
            math.inf,
            (grid := system.remembered_grid(times, math.inf)),
            system.diffusion_for(grid, NEGLIGIBLE),
        )
    diffusion, packed = system.diffusion, prior._mesh
    spacing: Spacing | None = prior.step if packed is None else Mesh.unpacked(packed.numpy(force=True))
    sizes: Floats | float = 1.0
    verified = False
    if spacing is None or (isinstance(spacing, Mesh) and (for_posterior or times.max() > spacing.times[-1])):
        stepper = Stepper(system, times, None if prior.is_automatic("diffusion") else diffusion)
        if spacing is None or not stepper.suits(spacing, _OUTGROWN):
            spacing, diffusion = chosen(stepper), stepper.diffusion
        sizes, verified = stepper.sizes if diffusion is None else sizes, True
    grid = system.remembered_grid(times, spacing)
    if diffusion is None and not verified:
        sizes = rough_sizes(prior, system, grid)
    if diffusion is None and for_posterior:
        diffusion = system.calibrated_diffusion(grid, sizes)
    if diffusion is None:
        diffusion = system.diffusion_for(grid, min(NEGLIGIBLE, (1e-6 * system.floor) ** 2) * sizes**2)
    look_at(prior, system, grid, diffusion, verified)
    return spacing, grid, diffusion


def keep(prior: PhysicsPrior, t0: float, solver: tuple[Spacing, Tensor | None] | None, like: Tensor) -> None:
    """Remember what a fit determined: t0, and the steps and κ if it ended with any."""
    spacing, diffusion = solver or (None, None)
    mesh = like.new_tensor(spacing.packed()) if isinstance(spacing, Mesh) else None
    step = None if spacing is None else like.new_tensor(longest(spacing))
    for name, value in {
        "t0": like.new_tensor(t0),
        "step": step,
        "_mesh": mesh,
        "diffusion": diffusion,
        "_straying": None,
    }.items():
        if prior.is_automatic(name):
            determine(prior, name, value)


def chosen(stepper: Stepper) -> Mesh:
    mesh, error = stepper.choose(lambda errors: errors.states / _TOLERANCE, _FIRST_TOLERANCE)
    if error * _TOLERANCE > _WORTH_A_WARNING:
        end = float(stepper.knots[-1])
        reason = why_unsolved(stepper.system, end) or (
            "it outgrows the solver's range, or is too sensitive. For growth by many decades, model "
            "the logarithm"
            if error == math.inf
            else f"at best, halving them changes the solution by {error * _TOLERANCE:.1g} of its size. It "
            "may jump, be chaotic, or outgrow the solver's range"
        )
        warn(f"No affordable steps solve the ODE to t={end:g}: {reason}.", AccuracyWarning)
    return mesh


def checked_posterior(posterior: Posterior, system: System, times: Floats, *given: Any) -> Posterior:
    """Say so if the solver blew up, or if a derivative is asked by the times as they were `given`."""
    if not (posterior.mean.isfinite() & posterior.std.isfinite()).all():
        reason = (
            why_unsolved(system, float(times.max()))
            or "the steps are too long for it, or it outgrows the solver's range"
        )
        warn(f"The solution is not finite up to t={times.max():g}: {reason}.", AccuracyWarning)
    return replace(posterior, mean=timeless(posterior.mean, *given), std=timeless(posterior.std, *given))


def _order(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 1 <= int(value) <= MAX_ORDER:
        raise ValueError(f"order must be a whole number from 1 to {MAX_ORDER}, got {brief(value)}")
    return int(value)


def _step(value: Any) -> float | None:
    step = None if value is None else as_number(value, "step")
    if step is not None and step <= 0:
        raise ValueError(f"step must be positive, or None to choose one, got {step:g}")
    return step


def _linearization(value: Any) -> Any:
    if value not in get_args(Linearization):
        raise ValueError(f"linearization must be one of 'ek0', 'ek1', 'diagonal', 'ieks', got {brief(value)}")
    return value


def _diffusion(value: Any) -> Any:
    if value is None:
        return None
    quantity = as_quantity(value, "diffusion")
    require_positive(read(quantity), "diffusion")
    return quantity


def _y0(value: Any) -> Any:
    if value is None:
        return None
    quantity = as_quantity(value, "y0")
    if not torch.isfinite(read(quantity)).all():
        raise ValueError(f"y0 must be finite, got {brief(read(quantity))}")
    return quantity


_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "y0": _y0,
    "t0": lambda value: None if value is None else as_number(value, "t0"),
    "order": _order,
    "doses": lambda value: value if isinstance(value, Doses) else Doses(value) if value else (),
    "switches": lambda value: tuple(as_times(value, "switches").tolist()) if np.size(value) else (),
    "step": _step,
    "diffusion": _diffusion,
    "linearization": _linearization,
}
