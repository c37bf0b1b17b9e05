"""Everything that a fit may move, as one vector in natural units."""

import math
import sys
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fenrir_torch.evaluation.columns import UNFITTED, noise_of
from fenrir_torch.parameters import Labelled, Param
from fenrir_torch.problem.observations import is_covariance
from fenrir_torch.process_noise import NAME, is_setting
from fenrir_torch.quantities import determine, estimated, held, read, slots
from fenrir_torch.support.arrays import Floats, Mask
from fenrir_torch.support.modes import differentiating
from fenrir_torch.support.trials import exclusive, swapped, trying

Role = Literal["model", "noise", "diffusion"]


class Variable(NamedTuple):
    name: str
    role: Role
    quantity: Param | nn.Parameter
    shape: tuple[int, ...]
    place: slice


def _role(name: str, own: Collection[str]) -> Role:
    stem = name.partition("[")[0]
    return "noise" if stem == "noise_var" or stem in own else "diffusion" if stem == "diffusion" else "model"


def _flat(*tensors: Tensor) -> Floats:
    return np.concatenate([np.empty(0), *(x.numpy(force=True) for x in tensors)], None)


def _raw(quantity: Param | nn.Parameter) -> Tensor:
    return quantity.raw if isinstance(quantity, Param) else quantity


Named = tuple[str, Role, Param | nn.Parameter]


def named_quantities(runs: Mapping[str, nn.Module], owner: nn.Module | None = None) -> list[Named]:
    """Each estimated quantity once. One that not all runs share has its runs after its name: `ka[ann]`.

    The `owner` of the runs may have some of its own.
    """
    holders: list[Any] = list(runs.values())
    noises = {id(held(run, name)): name for run in holders for name in UNFITTED if noise_of(run).needs(name)}
    noises |= {
        id(quantity): NAME
        for run in holders
        for name, quantity in (estimated(run.prior) if is_setting(run.prior) else ())
        if name.partition("[")[0] == NAME
    }
    found: dict[int, tuple[str, Param | nn.Parameter, dict[str, None]]] = {}
    for run, likelihood in runs.items():
        for name, quantity in estimated(likelihood):
            found.setdefault(id(quantity), (name.removeprefix("prior."), quantity, {}))[2][run] = None
    for name, quantity in () if owner is None else estimated(owner):
        found.setdefault(id(quantity), (name, quantity, dict.fromkeys(runs)))
    named: dict[str, Named] = {}
    for name, quantity, users in found.values():
        if isinstance(quantity, Labelled):
            named[quantity.label] = (quantity.label, "noise" if quantity.deviation else "model", quantity)
            continue
        label = name if len(users) == len(runs) else f"{name}[{','.join(users)}]"
        label = f"likelihood.{label}" if label in named else label
        named[label] = (label, _role(name, [noises.get(id(quantity), "")]), quantity)
    return list(named.values())


class Variables:
    """`automatic` has each `Param` that stands in for an attribute left as None, with its module and name."""

    def __init__(
        self,
        owner: nn.Module,
        quantities: Iterable[Named],
        automatic: Sequence[tuple[Param, nn.Module, str]] = (),
    ) -> None:
        self.owner, self._automatic, size = owner, automatic, 0
        self._twins: dict[nn.Module, nn.Module] = {}
        self.items: list[Variable] = []
        for name, role, quantity in quantities:
            shape = _raw(quantity).shape
            self.items.append(
                Variable(name, role, quantity, tuple(shape), slice(size, size := size + shape.numel()))
            )
        self._roles = np.array([item.role for item in self.items for _ in range(math.prod(item.shape))], str)
        # To which each has to be raised to give a variance, if it is one of the noise's.
        self.powers = np.repeat(
            [1.0 + getattr(item.quantity, "deviation", False) for item in self.items],
            [math.prod(item.shape) for item in self.items],
        )
        # The variances of process noise; and all those whose optimum may be zero.
        self.kicks, self.vanishing = np.zeros((2, size), bool)
        for item in self.items:
            self.kicks[item.place] = item.role == "noise" and item.name.partition("[")[0] == NAME
        self.start = _flat(*(read(item.quantity) for item in self.items))
        guess = _flat(*(x.start if isinstance(x := item.quantity, Param) else x for item in self.items))
        self.lower, self.upper = self._bounds("lower", -math.inf), self._bounds("upper", math.inf)
        self.start = self.clip(self.start)
        self._limit()
        # A value that an earlier fit left on a bound says nothing about its scale.
        stuck = self._clearance(self.start) <= 1e-6 * self._clearance(guess) + 1e-200
        self.typical = np.where(stuck, guess, self.start)

    def allow_zero(self) -> None:
        """Beside process noise, each kind of noise may account for all that another would."""
        for item in self.items:
            self.vanishing[item.place] = item.role == "noise" and len(item.shape) < 2
        self.vanishing &= ["dispersion" not in label for label in self.labels()]

    def restrict(self, lower: Floats, upper: Floats, start: Floats) -> None:
        """Narrow the bounds, and start within them."""
        outside = (self.typical < lower) | (self.typical > upper) | (start != self.start)
        self.lower, self.upper, self.start = lower, upper, start
        self.typical = np.where(outside, start, self.typical)
        self._limit()

    def _limit(self) -> None:
        least, most = math.ulp(0.0), sys.float_info.max
        variances = [
            item.role != "model" and len(item.shape) < 2
            for item in self.items
            for _ in np.ndindex(*item.shape)
        ]
        self._least, self._most = (
            np.maximum(self.lower, np.where(np.array(variances, bool) & ~self.kicks, least, -most)),
            self.upper.clip(max=most),
        )

    def _clearance(self, x: Floats) -> Floats:
        return np.minimum(x - self.lower, self.upper - x)

    def _bounds(self, side: str, absent: float) -> Floats:
        bounds = np.full(len(self.start), absent)
        for item in self.items:
            if (bound := getattr(item.quantity, side, None)) is not None:
                bounds[item.place] = _flat(bound)
            elif side == "lower" and item.role != "model" and len(item.shape) < 2:
                bounds[item.place] = 0.0  # a variance
        return bounds

    def mask(self, *roles: Role) -> Mask:
        return np.any([self._roles == role for role in (*roles, "")], 0)

    def held_by(self, likelihood: nn.Module) -> Mask:
        """Those of one run."""
        with exclusive:  # another thread may have stand-ins in their places
            own = {id(quantity) for _, quantity in estimated(likelihood)}
        return np.repeat(
            [id(item.quantity) in own for item in self.items], [math.prod(item.shape) for item in self.items]
        )

    def twins(self) -> list[tuple[int, int]]:
        """The places of entries of a noise covariance that mirror each other."""
        return [
            (item.place.start + i * item.shape[0] + j, item.place.start + j * item.shape[0] + i)
            for item in self.items
            if item.role == "noise" and len(item.shape) == 2 and is_covariance(_raw(item.quantity))
            for i in range(item.shape[0])
            for j in range(i)
        ]

    def labels(self) -> list[str]:
        """A name for each entry of the vector."""
        return [
            item.name + (str(list(index)) if index else "")
            for item in self.items
            for index in np.ndindex(*item.shape)
        ]

    def named(self, x: Floats) -> dict[str, Any]:
        """A vector by name, as numbers and nested lists."""
        return {item.name: x[item.place].reshape(item.shape).tolist() for item in self.items}

    def outside(self, x: Floats) -> Mask:
        """Beyond a bound, not finite, or a variance of zero."""
        return ~((x >= self._least) & (x <= self._most))

    def clip(self, x: Floats) -> Floats:
        return np.clip(x, self.lower, self.upper)

    def _split(self, x: Floats) -> list[Tensor]:
        return [
            torch.from_numpy(x[item.place].reshape(item.shape)).to(_raw(item.quantity).device)
            for item in self.items
        ]

    def _trying(self, values: Sequence[Tensor]) -> AbstractContextManager[None]:
        tried: dict[Hashable, Tensor] = {
            id(item.quantity): x for item, x in zip(self.items, values, strict=True)
        }
        return trying(
            tried | {(id(module), name): tried[id(param)] for param, module, name in self._automatic}
        )

    @contextmanager
    def at(self, x: Floats, gradients: bool = False) -> Iterator[list[Tensor]]:
        """Let the model read `x`, whatever mode torch is in. It gives the leaves that `gradient` takes."""
        inference = torch.is_inference_mode_enabled()
        bare = [item.quantity for item in self.items if isinstance(item.quantity, Tensor)]
        with (
            exclusive if bare else nullcontext(),
            differentiating(inference),
            torch.set_grad_enabled(gradients),
        ):
            own, leaves = [parameter.data for parameter in bare], []
            try:
                for item, value in zip(self.items, self._split(x), strict=True):
                    if isinstance(item.quantity, Tensor):
                        item.quantity.data, value = value, item.quantity
                    leaves.append(value.requires_grad_())
                with self._trying(leaves):
                    yield leaves
            finally:
                for parameter, data in zip(bare, own, strict=True):
                    parameter.data = data

    @contextmanager
    def reading(self, vector: Tensor) -> Iterator[None]:
        """Let the model read slices of one tensor, so that its use of them can be traced."""
        slices = {id(item.quantity): vector[item.place].reshape(item.shape) for item in self.items}
        bare = any(isinstance(item.quantity, Tensor) for item in self.items)
        places = [
            (holder, key) for holder, key in (slots(self.owner) if bare else ()) if id(holder[key]) in slices
        ]
        with self._trying(list(slices.values())), swapped(places, [slices[id(h[key])] for h, key in places]):
            yield

    def assign_to(self, twins: Iterable[tuple[nn.Module, nn.Module]]) -> None:
        """The first of each pair is a copy of the second, which is the one that `assign` is to reach."""
        self._twins = dict(twins)

    def assign(self, x: Floats) -> None:
        """Make `x` the model's own values."""
        with exclusive, torch.inference_mode(False), torch.no_grad():
            values = dict(
                zip((id(item.quantity) for item in self.items), self._split(self.clip(x)), strict=True)
            )
            for item in self.items:
                quantity = item.quantity
                (quantity.assign if isinstance(quantity, Param) else quantity.copy_)(values[id(quantity)])
            for param, module, name in self._automatic:
                determine(self._twins.get(module, module), name, values[id(param)].clone())


def gradient(value: Tensor, leaves: Sequence[Tensor], keep_graph: bool = False) -> Floats:
    if not (value.requires_grad and leaves):
        return np.zeros(sum(leaf.numel() for leaf in leaves))
    return _flat(*torch.autograd.grad(value, leaves, retain_graph=keep_graph, materialize_grads=True))
