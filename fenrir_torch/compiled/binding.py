"""From a prior's current values to a `System`: checks, tracing, and the choice of backend."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch import filtering
from fenrir_torch.compiled.tracing.recording import Recording, Unsupported, record
from fenrir_torch.errors import AccuracyWarning, FallbackWarning, StartError, warn
from fenrir_torch.events import Input, dose_table
from fenrir_torch.problem.powers import guarded, starts_singular
from fenrir_torch.problem.probing import Probe, in_double, plainly, probe_field, probe_observable
from fenrir_torch.problem.structure import COUPLED_DATA, COUPLED_FIELD, IN_TORCH, has_blocks, require_room
from fenrir_torch.problem.system import System
from fenrir_torch.support.arrays import Field, Floats, rounding
from fenrir_torch.support.checks import as_float64, brief, broadcast_batches, is_finite, require_positive

if TYPE_CHECKING:
    from fenrir_torch.compiled.tracing.switches import Findings
    from fenrir_torch.prior import PhysicsPrior

BACKENDS = ("auto", "compiled", "torch")


def check_backend(backend: Any) -> Any:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(map(repr, BACKENDS))}, got {backend!r}")
    return backend


def bind(
    prior: "PhysicsPrior", t0: float, backend: str, order: int | None = None, observable: Field | None = None
) -> System:
    """Evaluate the model once at the start, tracing it if the backend allows."""
    start = _Start(prior, t0, order or prior.order)
    if backend != "torch":
        obstacle = _obstacle(prior, start.y0)
        if obstacle is None:
            try:
                return start.compiled(observable)
            except Unsupported as error:
                obstacle = f"this model ({error})"
                if backend == "compiled":
                    raise ValueError(
                        f"backend='compiled' cannot run {obstacle}; rewrite that, or pass backend='torch'"
                    ) from None
        start.warn_once(
            f"The compiled backend cannot run {obstacle}, so the much slower torch backend is used. "
            "Pass backend='torch' to choose it without this warning.",
            FallbackWarning,
        )
    return start.in_torch(observable)


def _obstacle(prior: "PhysicsPrior", y0: Tensor) -> str | None:
    """What rules the compiled backend out whatever the field."""
    if prior.linearization == "ieks":
        return "linearization='ieks'"
    if not y0.is_cpu:
        return f"on the device {y0.device}"
    if torch._C._are_functorch_transforms_active():
        return "under a torch.func transform"
    return None


def recorded(field: Field, t: Tensor, y: Tensor) -> tuple[Recording, Any]:
    recording = record(field, t, y)
    return recording, recording.output


def initial_state(prior: "PhysicsPrior", t0: float) -> tuple[Tensor, tuple[Floats, Tensor] | None]:
    """y0 after any dose at t0, and all the doses."""
    y0 = as_float64(prior.initial_value(), "initial_value()")
    y0 = y0 if y0.ndim else y0.unsqueeze(0)
    if not y0.numel():
        raise ValueError(f"y0 must have at least one state, got shape {tuple(y0.shape)}")
    if not (scheduled := prior.scheduled_doses()):
        return y0, None
    times, jumps = dose_table(scheduled, t0, y0, prior.state_names)
    broadcast_batches(y0=y0.shape[:-1], doses=jumps.shape[:-2])
    return y0 + y0.new_tensor(times <= t0 + rounding(times)) @ jumps, (times, jumps)


class _Start:
    def __init__(self, prior: "PhysicsPrior", t0: float, order: int) -> None:
        self.prior, self.t0, self.order = prior, t0, order
        y0, self.doses = initial_state(prior, t0)
        if not is_finite(y0):
            raise StartError(f"y0 must be finite, got {brief(y0)}")
        if self.doses is not None and not is_finite(self.doses[1]):
            raise StartError(f"the doses' amounts must be finite, got {brief(self.doses[1].sum(-1))}")
        self.diffusion: Tensor | None = prior.diffusion
        self.y0, self.t = _for_each_diffusion(y0, self.diffusion), y0.new_full((), t0)

    def compiled(self, observable: Field | None) -> System:
        from fenrir_torch.compiled import backend, batches
        from fenrir_torch.compiled.tracing import (
            program,
            switches,  # Numba is slow to import
        )

        probe = probe_field(self.prior.vector_field, self.prior, self.t, self.y0, recorded)
        findings = switches.examine(probe.kept)
        singular = findings.powers and starts_singular(probe.field, self.t, probe.y)
        recording = record(guarded(probe.field), self.t, probe.y) if singular else probe.kept
        events = self._switches(findings)
        kind, d, restarts = (
            self.prior.linearization,
            probe.y.shape[-1],
            any(t > self.t0 for t in events[0].tolist()),
        )
        separate = has_blocks(kind, d, restarts)
        recording.diagonal, recording.blocks = kind == "diagonal", separate and observable is None
        if not recording.blocks:
            require_room(d, self.order, COUPLED_DATA if separate else COUPLED_FIELD)
        seen = None if observable is None else probe_observable(observable, self.t, probe.y, recorded)
        traced = seen and batches.Traced(seen.kept, seen.kept.inputs, program.observable_programs(seen.kept))
        options = self.order, kind != "ek0", restarts
        field = batches.Traced(recording, recording.inputs, program.programs(recording, *options))
        return self._system(backend, field, probe, *events, singular, traced or None, seen)

    def in_torch(self, observable: Field | None) -> System:
        from fenrir_torch.compiled.tracing import switches

        require_room(self.y0.shape[-1], self.order, IN_TORCH)
        probe, findings = probe_field(self.prior.vector_field, self.prior, self.t, self.y0, plainly), None
        with suppress(Unsupported):  # so that both backends take the same grid
            findings = switches.examine(in_double(probe.field, self.t, probe.y, recorded).kept)
        singular = (findings is None or findings.powers) and starts_singular(probe.field, self.t, probe.y)
        seen = None if observable is None else probe_observable(observable, self.t, probe.y, plainly)
        field = guarded(probe.field) if singular else probe.field
        return self._system(
            filtering, field, probe, *self._switches(findings), singular, seen and seen.field, seen
        )

    def _system(
        self,
        backend: Any,
        field: Field,
        probe: Probe,
        switches: Floats,
        inputs: list[Input],
        thresholds: bool,
        singular: bool,
        observable: Any,
        seen: Probe | None,
    ) -> System:
        if singular:
            self.warn_once(
                "The field has a fractional or estimated power of a state that starts at 0, so the solution "
                "may lack higher derivatives at t0. The order of the Taylor expansion there is lowered for "
                "that term, and the first steps are shortened to keep the accuracy.",
                AccuracyWarning,
            )
        observed = (probe.y if seen is None else seen.value).shape[-1]
        settings = self.t0, self.order, self.prior.linearization
        events = switches, self.doses, inputs
        seeing = observable, observed
        return System(
            backend, field, probe.y, *settings, *events, singular, thresholds, *seeing, self.diffusion
        )

    def _switches(self, findings: "Findings | None") -> tuple[Floats, list[Input], bool]:
        """Where to restart: as declared, at doses and the times of inputs, and where the graph switches.

        With that come the inputs, and whether the field may also switch at times that the state decides.
        """
        declared, inputs = self.prior.switches, _inputs(self.prior)
        parts = [np.array(declared, float), *(table.times.numpy(force=True) for table in inputs)]
        if self.doses is not None:
            parts.append(self.doses[0])
        if findings is not None:
            parts.append(findings.times)
            if findings.estimated:
                self.warn_once(
                    "The field switches at a time that depends on an estimated parameter. The gradient "
                    "misses the effect of moving a jump, so fix that parameter, or make the switch smooth.",
                    AccuracyWarning,
                )
            if findings.hidden and not declared:
                self.warn_once(
                    "The field seems to switch at times that cannot be read off it. List them in switches=, "
                    "or the solver may lose accuracy there or step over a pulse.",
                    AccuracyWarning,
                )
        return np.concatenate(parts), inputs, findings is None or findings.thresholds

    def warn_once(self, message: str, category: type[Warning]) -> None:
        if message not in self.prior._warned:
            self.prior._warned.add(message)
            warn(message, category)


def _inputs(module: torch.nn.Module) -> list[Input]:
    found: list[Input] = []
    for child in module._modules.values():
        if isinstance(child, Input):
            found.append(child)
        elif child is not None and child._modules:
            found += _inputs(child)
    return found


def _for_each_diffusion(y0: Tensor, diffusion: Tensor | None) -> Tensor:
    """y0, with the batch axes that a batch of diffusions brings."""
    if diffusion is None:
        return y0
    require_positive(diffusion, "diffusion")
    if diffusion.ndim and diffusion.shape[-1] not in (1, y0.shape[-1]):
        raise ValueError(
            f"diffusion must be one number or one for each of the {y0.shape[-1]} states, "
            f"got shape {tuple(diffusion.shape)}"
        )
    if diffusion.ndim < 2:
        return y0
    return y0.expand(*broadcast_batches(y0=y0.shape[:-1], diffusion=diffusion.shape[:-1]), -1)
