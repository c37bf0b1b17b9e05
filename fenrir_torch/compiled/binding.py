"""From a prior's current values to a `System`, on the compiled backend if it can be and else on torch.

Both take their switches from the trace, so that they have the same grid. Numba is slow to import, so
what needs it is imported on first use.
"""

from collections.abc import Iterator
from functools import cache
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from fenrir_torch.compiled.tracing.recording import Recording, Unsupported, record
from fenrir_torch.errors import AccuracyWarning, FallbackWarning, StartError, warn_once
from fenrir_torch.events import Input, Settling, dose_jumps, dose_times
from fenrir_torch.filtering.backend import TORCH
from fenrir_torch.filtering.kalman.backend import KALMAN_IN_TORCH
from fenrir_torch.problem import Backend, Problem
from fenrir_torch.problem.grid import build_grid
from fenrir_torch.problem.limit import REASONS
from fenrir_torch.problem.moments import Moments
from fenrir_torch.problem.powers import guarded
from fenrir_torch.problem.probing import Probe, in_double, plainly, probe_field, probe_observable
from fenrir_torch.problem.schedule import (
    after_settling,
    held_still,
    infusion_times,
    uses_of,
    with_events,
    with_infusions,
)
from fenrir_torch.problem.start import checked_start, initial_value, read_start
from fenrir_torch.problem.structure import COUPLED_FIELD, IN_TORCH, has_blocks, require_room
from fenrir_torch.problem.system import Kicks, Sweeping, System, Terms
from fenrir_torch.process_noise import process_noise_of, relative_states
from fenrir_torch.quantities import Quantities, submodules
from fenrir_torch.support.arrays import Field
from fenrir_torch.support.checks import brief, broadcast_batches, is_finite
from fenrir_torch.support.modes import in_forward_mode

if TYPE_CHECKING:
    from fenrir_torch.compiled.tracing.switches import Findings

BACKENDS = ("auto", "compiled", "torch")


def check_backend(backend: Any) -> Any:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(map(repr, BACKENDS))}, got {backend!r}")
    return backend


def bind(
    prior: Quantities, t0: float, backend: str, order: int | None = None, observable: Field | None = None
) -> System:
    """Evaluate the model once at the start, tracing it if the backend allows."""
    return with_process_noise(_bound(prior, t0, backend, order, observable), prior, process_noise_of(prior))


def _bound(prior: Quantities, t0: float, backend: str, order: int | None, observable: Field | None) -> System:
    binding = _Binding(prior, t0, order or prior.order)
    if backend == "torch" and ((system := binding.in_torch(observable)).resets or system.jumps):
        warn_once(
            prior, "Only the compiled backend locates events and thresholds, so it is used.", FallbackWarning
        )
        backend = "compiled"
    elif backend == "torch":
        return system
    obstacle = _obstacle(prior, binding.start.y0)
    if obstacle is None:
        try:
            return binding.compiled(observable)
        except Unsupported as error:
            obstacle = f"this model ({error})"
            if backend == "compiled":
                raise ValueError(
                    f"backend='compiled' cannot run {obstacle}; rewrite that, or pass backend='torch'"
                ) from None
    warn_once(
        prior,
        f"The compiled backend cannot run {obstacle}, so the much slower torch backend is used. "
        "Pass backend='torch' to choose it without this warning.",
        FallbackWarning,
    )
    if (system := binding.in_torch(observable)).resets:
        raise ValueError(f"events need the compiled backend, which cannot run {obstacle}")
    system.jumps = False  # a fit then says if its solution crosses one
    return system


def with_process_noise(system: System, prior: Quantities, variances: Tensor | None) -> System:
    if variances is None:
        return system
    if system.resets or system.jumps:
        raise ValueError(
            "process noise does not go with events, or with a field that jumps at a threshold of the state; "
            "switch by a steep sigmoid, or write an event at a known time as a dose"
        )
    if variances.ndim and variances.shape[-1] not in (1, d := system.y0.shape[-1]):
        raise ValueError(
            f"process_noise must be one number or one for each of the {d} states, "
            f"got shape {tuple(variances.shape)}"
        )
    if (variances < 0).any():
        raise StartError(f"process_noise is a variance and must not be negative, got {brief(variances)}")
    if variances.ndim > 1 and broadcast_batches(
        y0=system.y0.shape[:-1], process_noise=variances.shape[:-1]
    ) != tuple(system.y0.shape[:-1]):
        raise ValueError("a batch of process_noise needs a y0 with the same batch axes")
    backend = KALMAN_IN_TORCH
    if system.backend is not TORCH:
        from fenrir_torch.compiled.kalman.backend import KALMAN as backend

    system.kicks = Kicks(variances, relative_states(prior, system.y0, system.doses), backend)
    return system


def _obstacle(prior: Quantities, y0: Tensor) -> str | None:
    """What rules the compiled backend out whatever the field."""
    if prior.linearization == "ieks":
        return "linearization='ieks'"
    if not y0.is_cpu:
        return f"on the device {y0.device}"
    return "in forward mode" if in_forward_mode() else None


def _recorded(field: Field, t: Tensor, y: Tensor) -> tuple[Recording, Any]:
    recording = record(field, t, y)
    return recording, recording.output


@cache
def _with_numba() -> Any:
    from fenrir_torch.compiled import swept
    from fenrir_torch.compiled.backend import COMPILED
    from fenrir_torch.compiled.tracing.inspection import GraphTerms, with_edges
    from fenrir_torch.compiled.tracing.program import translate
    from fenrir_torch.compiled.tracing.switches import examine

    return SimpleNamespace(
        swept=swept,
        backend=COMPILED,
        translate=translate,
        examine=examine,
        with_edges=with_edges,
        terms=GraphTerms,
    )


def resting(prior: Quantities, t0: float) -> Problem:
    """The problem whose end is the equilibrium that the model starts from."""
    if isinstance(steady := prior.starting_equilibrium(), Settling):
        grid = (system := bind(steady.model, t0, "compiled")).grid(system.aim_at(np.array([np.inf])), np.inf)
        return system.for_limit().problem(grid, system.y0.new_ones(()))
    tools, y0 = _with_numba(), initial_value(prior)
    probe = probe_field(held_still(prior, steady, t0), prior, y0.new_zeros(()), y0, plainly)
    try:
        traced = tools.translate(record(probe.field, y0.new_zeros(()), probe.y))
    except Unsupported as error:
        raise ValueError(
            f"a steady state needs a field that can be compiled, which this cannot ({error})"
        ) from None
    field, grid = (
        tools.with_edges(traced, 0.0, probe.y.numpy(force=True))[0],
        build_grid(np.array([0.0, 1.0]), np.inf, 1),
    )
    return Problem(field, probe.y, y0.new_ones(()), 1, "ek1", grid, endless=True)


def _settled(prior: Quantities, t0: float) -> Tensor | None:
    """The state at t0, if the model starts from an equilibrium."""
    if prior.starting_equilibrium() is None:
        return None
    problem = resting(prior, t0)
    try:
        found = _with_numba().swept.states(problem, np.array([len(problem.grid.times) - 1]))[..., 0, :]
    except StartError as error:
        raise StartError(f"before t0, {error}") from None
    if not is_finite(found):
        raise StartError(f"before t0, {REASONS['restless']}")
    return after_settling(prior, t0, found)


class _Binding:
    def __init__(self, prior: Quantities, t0: float, order: int) -> None:
        self.prior, self.t0, self.order, self.diffusion = prior, t0, order, prior.diffusion
        self.settled = _settled(prior, t0)
        self.start = checked_start(prior, t0, self.diffusion, self.settled)
        self.infusions = infusion_times(prior, t0)
        self.field = with_infusions(prior) if self.infusions else prior.vector_field
        self.t = self.start.y0.new_full((), t0)

    def _traced(self, recording: Recording, is_field: bool = True) -> tuple[Any, bool]:
        tools = _with_numba()
        return tools.with_edges(tools.translate(recording), self.t0, recording.y.numpy(), is_field)  # type: ignore[no-any-return]

    def compiled(self, observable: Field | None) -> System:
        probe = probe_field(self.field, self.prior, self.t, self.start.y0, _recorded)
        if not has_blocks(self.prior.linearization, d := probe.y.shape[-1]):
            require_room(d, self.order, COUPLED_FIELD)
        field, singular = self._traced(probe.kept)
        seen = None if observable is None else probe_observable(observable, self.t, probe.y, _recorded)
        seen = seen and seen._replace(field=self._traced(seen.kept, False)[0])
        return self._system(_with_numba().backend, probe._replace(field=field), field, seen, singular)

    def in_torch(self, observable: Field | None) -> System:
        require_room(self.start.y0.shape[-1], self.order, IN_TORCH)
        probe = probe_field(self.field, self.prior, self.t, self.start.y0, plainly)
        probe, tapes, singular = self._for_torch(probe, True)
        seen = None if observable is None else probe_observable(observable, self.t, probe.y, plainly)
        return self._system(TORCH, probe, tapes, seen and self._for_torch(seen, False)[0], singular)

    def _for_torch(self, probe: Probe, is_field: bool) -> tuple[Probe, Any, bool]:
        """The user's own function, unless it has to be continued beyond an edge."""
        try:
            tapes, singular = self._traced(in_double(probe.field, self.t, probe.y, _recorded).kept, is_field)
        except Unsupported:
            field, singular = guarded(probe.field, self.t, probe.y)
            return probe._replace(field=field), None, singular
        return probe._replace(field=tapes) if tapes.translation.written else probe, tapes, singular

    def _require_finite(self, probe: Probe, terms: Terms | None) -> None:
        if is_finite(probe.value) or (terms and terms.is_finite(self.t0, probe.y.numpy(force=True))):
            return
        term = terms and terms.undefined(self.t0, probe.y.numpy(force=True))
        raise StartError(
            f"vector_field must be finite at the start, but at t0={brief(self.t)} and y0={brief(probe.y)} "
            f"it returns {brief(probe.value)}: NaN or inf" + f", from {term}" * bool(term)
        )

    def _moving_doses(self) -> Iterator[Moments]:
        for dose in (dose for k, dose in enumerate(self.prior.scheduled_doses()) if k in self.start.moving):
            jumps = dose_jumps(dose, self.start.y0, self.prior.state_names).numpy(force=True)
            yield Moments(dose_times(dose).clamp(min=self.t0), jumps=jumps)

    def _sweeping(self, probe: Probe, tapes: Any, resets: bool) -> Sweeping | None:
        tools, without, start = _with_numba(), self.start.moving, self.start
        try:
            if tapes and (resets or without):
                joined = with_events(self.prior, tapes.recording.field, self.t0, without)
                tapes = self._traced(in_double(joined, self.t, probe.y, _recorded).kept)[0]
                start = read_start(self.prior, self.t0, start.before, without)
        except Unsupported as error:
            raise ValueError(
                f"events need functions that can be compiled, which these cannot ({error})"
            ) from None
        if resets and not tapes:
            raise ValueError("events need a field that can be compiled; write a Python if as torch.where")
        return Sweeping(tapes, start, without, tools.swept.SWEPT, tools.swept.triggers) if tapes else None

    def _system(
        self,
        backend: Backend,
        probe: Probe,
        tapes: Any,
        seen: Probe | None,
        singular: bool,
    ) -> System:
        prior, doses, inputs = self.prior, self.start.doses, submodules(self.prior, Input)
        resets, terms = (
            bool(prior.scheduled_events()),
            tapes and _with_numba().terms(tapes, prior.state_names),
        )
        self._require_finite(probe, terms)
        sweeping = self._sweeping(probe, tapes, resets)
        findings: Findings | None = tapes and _with_numba().examine(
            sweeping.field if sweeping and resets else tapes
        )
        functions = [probe.field, *([seen.field] if seen else [])]
        uses = (
            uses_of(
                inputs,
                [getattr(getattr(f, "recording", None), "field", f) for f in functions],
                self.t,
                probe.y,
            )
            if inputs
            else []
        )
        timed = [*self.infusions, *(use.times for use in uses)]
        moments = [
            *self._moving_doses(),
            *(Moments(x) for x in timed if x.requires_grad),
            *(findings.moments if findings else ()),
        ]
        if findings is not None and findings.hidden and not prior.switches:
            self._warn(
                "The field seems to switch at times that cannot be read off it. List them in switches=, "
                "or the solver may lose accuracy there or step over a pulse."
            )
        if singular:
            self._warn(
                "The field has a fractional or estimated power of a state that starts at 0, so the solution "
                "may lack higher derivatives at t0. The order of the Taylor expansion there is lowered for "
                "that term, and the first steps are shortened to keep the accuracy."
            )
        # It restarts as declared, at the times of inputs and doses, and where the graph switches.
        switches = [prior.switches, *(x.numpy(force=True) for x in timed)]
        switches += [doses[0] if doses else (), findings.times if findings else ()]
        return System(
            backend=backend,
            field=probe.field,
            terms=terms,
            names=prior.state_names,
            y0=probe.y,
            t0=self.t0,
            order=self.order,
            linearization=prior.linearization,
            switches=np.concatenate(switches, dtype=float),
            doses=doses,
            inputs=[use.table for use in uses if use.plain],
            singular=singular,
            moments=moments,
            sweeping=sweeping,
            resets=resets,
            unwieldy=backend is not TORCH
            and vars(prior).get("_unwieldy", False)
            and prior.is_automatic("step")
            and prior.is_automatic("diffusion"),
            jumps=findings is not None and findings.jumps,
            thresholds=findings is None or findings.thresholds,
            entangled=findings is None or findings.entangled,
            observable=seen.field if seen else None,
            observed=(probe.y if seen is None else seen.value).shape[-1],
            diffusion=self.diffusion,
        )

    def _warn(self, message: str) -> None:
        warn_once(self.prior, message, AccuracyWarning)
