"""Starting the derivatives from the Taylor expansion x(y), and the adjoint of that, in NumPy.

The mean becomes x(y). With T the change of a state's coefficients with that state alone, δ becomes T δ_y
and each covariance P_yy T Tᵀ. At t0 there is no covariance yet, so T is not needed.

Here a state has the axes (group, joint or rest, mean or row of the covariance, coefficient, lane).
"""

import math

import numpy as np

from fenrir_torch.compiled.layout import Routine, padded
from fenrir_torch.compiled.simd import LANES
from fenrir_torch.compiled.tracing.tape import run, run_adjoint
from fenrir_torch.support.arrays import Floats


class Expansion:
    """x and T at the state `before` a restart. It holds the routine's registers until the next is made."""

    def __init__(self, taylor: Routine, t: float, unit: float, d: int, before: Floats, first: bool) -> None:
        self._taylor, self._d, terms = taylor, d, before.shape[3]
        self._head = before[:, :, :2, 0].copy()  # y in the means, and its variances
        taylor.registers[0], taylor.registers[1 : 1 + d] = t, self._head[:, 1, 0].ravel()[:d]
        self._registers = taylor.registers[: len(taylor.bars)]  # without their padding
        run(taylor.tape, self._registers)
        self._factors = np.array([[unit**k / math.factorial(k)] for k in range(terms)])
        self._outputs = taylor.tape.outputs.reshape(-1, terms, d)[: 1 if first else 2]
        both = np.zeros((2, terms, padded(d)))
        both[: len(self._outputs), :, :d] = self._factors * taylor.registers[self._outputs]
        self._x, self._tangent = both.reshape(2, terms, -1, LANES).swapaxes(1, 2)

    def restart(self, state: Floats) -> None:
        tangent = self._tangent
        state[:, 0, 0], state[:, 1, 0] = tangent * self._head[:, 0, :1], self._x
        state[:, :, 1:] = (tangent[:, :, None] * tangent[:, None])[:, None] * self._head[:, :, 1, None, None]

    def pull_back(self, state: Floats) -> Floats:
        """v ← Tᵀ v and A ← Tᵀ A T, in the entries of y. Returns A T."""
        products = np.einsum("gbrcl,gcl->gbrl", state, self._tangent)
        state.fill(0.0)
        state[:, :, 0, 0] = products[:, :, 0]
        state[:, :, 1, 0] = np.einsum("gbrl,grl->gbl", products[:, :, 1:], self._tangent)
        return products[:, :, 1:]

    def restart_adjoint(self, state_bar: Floats) -> None:
        taylor, d = self._taylor, self._d
        x_bar, tangent_bar = state_bar[:, 1, 0].copy(), state_bar[:, 0, 0] * self._head[:, 0, :1]
        tangent_bar += 2 * np.einsum("gbrl,gbl->grl", self.pull_back(state_bar), self._head[:, :, 1])
        both = np.stack([x_bar, tangent_bar]).swapaxes(1, 2).reshape(2, len(self._factors), -1)
        np.add.at(taylor.bars, self._outputs, self._factors * both[: len(self._outputs), :, :d])
        run_adjoint(taylor.tape, self._registers, taylor.bars)
        state_bar[:, 1, 0, 0] = np.pad(taylor.bars[1 : 1 + d], (0, padded(d) - d)).reshape(-1, LANES)
        taylor.bars[1 : 1 + d] = 0.0
