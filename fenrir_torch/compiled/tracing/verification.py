"""A safety net under the tracing: the tapes have to reproduce the field itself."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.tracing.recording import Recording, Unsupported
from fenrir_torch.compiled.tracing.tape import Tape, run
from fenrir_torch.support.arrays import Field, Floats, Indices

_Members = Sequence[tuple[Tape, Indices]]  # each one's tape, and where its parameters are

# Loose, since both sides round: a mistake in tracing is gross, and a false alarm costs the compiled backend.
_RELATIVE = 1e-6
_CANCELLATION = 1e-12  # of the largest intermediate value


def verify(recording: Recording, members: _Members) -> None:
    """Compare at the recorded point, and at another one, where whatever the recorder missed has changed."""
    parameters = np.concatenate([np.zeros(0), *(_flat(x) for x in recording.inputs)])

    def agrees_nearby(distance: float) -> bool:
        t, y = _moved(recording.t, distance), _moved(recording.y, distance)
        return _agrees(members, parameters, t, y, _call(recording.field, t, y))

    # Round starting values can lie exactly on a jump of the field, where rounding picks the side.
    here = _agrees(members, parameters, recording.t, recording.y, recording.output) or agrees_nearby(1e-8)
    if not (here and agrees_nearby(0.1)):
        raise Unsupported("code that tracing cannot follow, such as TorchScript or NumPy's random numbers")


def _moved(x: Tensor, distance: float) -> Tensor:
    irregular = 0.5 + torch.arange(1, x.numel() + 1, dtype=torch.float64).sin() ** 2
    return x + distance * irregular.reshape(x.shape) * (x.abs() + 0.1)


def _call(field: Field, t: Tensor, y: Tensor) -> Tensor:
    try:
        with torch.no_grad():
            return field(t.clone(), y.clone())
    except Exception as error:  # the recorded calls do not look at values, so something else did
        raise Unsupported(f"code outside torch that raised {error!r} at another state") from error


def _agrees(members: _Members, parameters: Floats, t: Tensor, y: Tensor, output: Tensor) -> bool:
    states, rows = (_flat(x).reshape(len(members), -1) for x in (y, output))
    for (tape, places), state, expected in zip(members, states, rows, strict=True):
        arguments = np.concatenate([_flat(t), state, parameters[places]])
        values = tape.registers.copy()
        values[: len(arguments)] = arguments
        run(tape, values)
        slack = _CANCELLATION * np.abs(values[np.isfinite(values)]).max(initial=0)
        finite = np.isfinite(expected)
        if not np.allclose(values[tape.outputs][finite], expected[finite], rtol=_RELATIVE, atol=slack):
            return False
    return True


def _flat(tensor: Tensor) -> Floats:
    return tensor.detach().double().numpy().ravel()
