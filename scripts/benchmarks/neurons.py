"""The Hodgkin–Huxley models of Beck et al., Diffusion Tempering (ICML 2024), in ms and mV."""

from typing import Any

import torch
from torch import Tensor

from fenrir_torch import PhysicsPrior, x_over_expm1

_REST = -70.0
_CURRENT = 2.52549

Gate = tuple[Tensor, Tensor]  # its opening and closing rates


def _fast_gates(w: Tensor) -> list[Gate]:
    """m, h and n, at the voltage w above threshold."""
    return [
        (1.28 * x_over_expm1((13 - w) / 4), 1.4 * x_over_expm1((w - 40) / 5)),
        (0.128 * torch.exp((17 - w) / 18), 4 * torch.sigmoid((w - 40) / 5)),
        (0.16 * x_over_expm1((15 - w) / 5), 0.5 * torch.exp((10 - w) / 40)),
    ]


def _slow_gates(v: Tensor) -> list[Gate]:
    """p, q and r."""
    rise = torch.exp((v + 35) / 20)
    steady, rate = torch.sigmoid((v + 35) / 10), (3.3 * rise + 1 / rise) / 1000
    return [
        (steady * rate, (1 - steady) * rate),
        (0.209 * x_over_expm1((-27 - v) / 3.8), 0.94 * torch.exp((-75 - v) / 17)),
        (0.000457 * torch.exp((-13 - v) / 50), 0.0065 * torch.sigmoid((v + 15) / 28)),
    ]


class Neuron(PhysicsPrior):
    """States: the compartments' voltages, then each gate for all compartments.

    A conductance has one entry for each compartment. With `gM` and `gL` there are slow currents too.
    """

    def __init__(self, compartments: int, **values: Any) -> None:
        super().__init__()
        self.compartments, self.slow = compartments, "gM" in values
        self.stimulus: Tensor = torch.eye(compartments, dtype=torch.float64)[0] * _CURRENT * compartments
        for name, value in {"VT": torch.tensor(-60.0), **values}.items():
            setattr(self, name, value)

    def _gates(self, v: Tensor) -> list[Gate]:
        return _fast_gates(v - self.VT) + (_slow_gates(v) if self.slow else [])

    def initial_value(self) -> Tensor:
        v = torch.full((self.compartments,), _REST, dtype=torch.float64)
        return torch.cat([v, *(opening / (opening + closing) for opening, closing in self._gates(v))])

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        v, *gates = y.split(self.compartments, -1)
        m, h, n = gates[:3]
        current = self.gNa * m**3 * h * (53 - v) + self.gK * n**4 * (-107 - v) + self.gleak * (_REST - v)
        current = current + torch.where((t >= 10) & (t <= 90), self.stimulus, 0.0)
        if self.slow:
            p, q, r = gates[3:]
            current = current + self.gM * p * (-107 - v) + self.gL * q**2 * r * (120 - v)
        if self.compartments == 2:
            current = current + v.flip(-1) - v
        rates = zip(gates, self._gates(v), strict=True)
        return torch.cat([current, *(opening * (1 - x) - closing * x for x, (opening, closing) in rates)], -1)
