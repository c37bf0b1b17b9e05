"""Everything that a fit may move, as one vector in natural units."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.parameters import Param
from fenrir_torch.problem.observations import is_covariance
from fenrir_torch.quantities import estimated, read
from fenrir_torch.support.arrays import Floats, Mask

Role = Literal["model", "noise", "diffusion"]


class Variable(NamedTuple):
    name: str
    role: Role
    quantity: Param | nn.Parameter
    leaf: Tensor  # what the model reads during a trial
    place: slice


def _role(name: str) -> Role:
    stem = name.partition("[")[0]
    return "noise" if stem == "noise_var" else "diffusion" if stem == "diffusion" else "model"


def _flat(tensor: Tensor) -> Floats:
    return tensor.numpy(force=True).ravel().copy()


Named = tuple[str, Role, Param | nn.Parameter]


def named_quantities(runs: Mapping[str, FenrirLikelihood]) -> list[Named]:
    """Each estimated quantity once. One that not all runs share has its runs after its name: `ka[ann]`."""
    found: dict[int, tuple[str, Param | nn.Parameter, dict[str, None]]] = {}
    for run, likelihood in runs.items():
        for name, quantity in estimated(likelihood):
            found.setdefault(id(quantity), (name.removeprefix("prior."), quantity, {}))[2][run] = None
    named: dict[str, Named] = {}
    for name, quantity, users in found.values():
        label = name if len(users) == len(runs) else f"{name}[{','.join(users)}]"
        label = f"likelihood.{label}" if label in named else label
        named[label] = (label, _role(name), quantity)
    return list(named.values())


class Variables:
    def __init__(self, owner: nn.Module, quantities: Iterable[Named]) -> None:
        self.owner, size = owner, 0
        self.items: list[Variable] = []
        for name, role, quantity in quantities:
            leaf = (
                quantity.value.detach().clone().requires_grad_() if isinstance(quantity, Param) else quantity
            )
            self.items.append(Variable(name, role, quantity, leaf, slice(size, size := size + leaf.numel())))
        self._roles = np.repeat(
            [item.role for item in self.items], [item.leaf.numel() for item in self.items]
        )
        self.leaves = [item.leaf for item in self.items]
        self.start = np.concatenate([_flat(read(item.quantity)) for item in self.items])
        first = [_flat(x.quantity.start if isinstance(x.quantity, Param) else x.leaf) for x in self.items]
        self.lower, self.upper = self._bounds("lower", -math.inf), self._bounds("upper", math.inf)
        # A value that an earlier fit left on a bound says nothing about its scale.
        guess = np.concatenate(first)
        stuck = self._clearance(self.start) <= 1e-6 * self._clearance(guess) + 1e-200
        self.typical = np.where(stuck, guess, self.start)

    def restrict(self, lower: Floats, upper: Floats, start: Floats) -> None:
        """Narrow the bounds, and start within them."""
        outside = (self.typical < lower) | (self.typical > upper) | (start != self.start)
        self.lower, self.upper, self.start = lower, upper, start
        self.typical = np.where(outside, start, self.typical)

    def _clearance(self, x: Floats) -> Floats:
        return np.minimum(x - self.lower, self.upper - x)

    def _bounds(self, side: str, absent: float) -> Floats:
        bounds = np.full(len(self.start), absent)
        for item in self.items:
            if (bound := getattr(item.quantity, side, None)) is not None:
                bounds[item.place] = _flat(bound)
            elif side == "lower" and item.role != "model" and item.leaf.ndim < 2:
                bounds[item.place] = 0.0  # a variance
        return bounds

    def mask(self, *roles: Role) -> Mask:
        return np.any([self._roles == role for role in (*roles, "")], 0)

    def twins(self) -> list[tuple[int, int]]:
        """The places of entries of a noise covariance that mirror each other."""
        return [
            (item.place.start + i * len(item.leaf) + j, item.place.start + j * len(item.leaf) + i)
            for item in self.items
            if item.role == "noise" and item.leaf.ndim == 2 and is_covariance(item.leaf)
            for i in range(len(item.leaf))
            for j in range(i)
        ]

    def labels(self) -> list[str]:
        """A name for each entry of the vector."""
        return [
            item.name + (str(list(index)) if index else "")
            for item in self.items
            for index in np.ndindex(*item.leaf.shape)
        ]

    def named(self, x: Floats) -> dict[str, Any]:
        """A vector by name, as numbers and nested lists."""
        return {item.name: x[item.place].reshape(item.leaf.shape).tolist() for item in self.items}

    def clip(self, x: Floats) -> Floats:
        return np.clip(x, self.lower, self.upper)

    @contextmanager
    def at(self, x: Floats) -> Iterator[None]:
        """Let the model read `x`, and afterwards its own values again."""
        own = [item.leaf.data for item in self.items]
        try:
            for item, data in zip(self.items, own, strict=True):
                item.leaf.data = torch.from_numpy(x[item.place].reshape(data.shape)).to(data.device)
                if isinstance(item.quantity, Param):
                    item.quantity.__dict__["trial"] = item.leaf
            yield
        finally:
            for item, data in zip(self.items, own, strict=True):
                item.leaf.data = data
                if isinstance(item.quantity, Param):
                    item.quantity.__dict__["trial"] = None

    @contextmanager
    def reading(self, vector: Tensor) -> Iterator[None]:
        """Let the model read slices of one tensor, so that its use of them can be traced."""
        slices = {id(item.quantity): vector[item.place].reshape(item.leaf.shape) for item in self.items}
        params = [item.quantity for item in self.items if isinstance(item.quantity, Param)]
        holders = [
            (m._parameters, k, p)
            for m in self.owner.modules()
            for k, p in m._parameters.items()
            if id(p) in slices
        ]
        try:
            for param in params:
                param.__dict__["trial"] = slices[id(param)]
            for holder, key, parameter in holders:
                holder[key] = slices[id(parameter)]  # type: ignore[assignment]
            yield
        finally:
            for param in params:
                param.__dict__["trial"] = None
            for holder, key, parameter in holders:
                holder[key] = parameter

    def gradient(self, value: Tensor, keep_graph: bool = False) -> Floats:
        result = np.zeros(len(self.start))
        if value.requires_grad:
            parts = torch.autograd.grad(value, self.leaves, allow_unused=True, retain_graph=keep_graph)
            for item, part in zip(self.items, parts, strict=True):
                if part is not None:
                    result[item.place] = part.numpy(force=True).ravel()
        return result

    @torch.no_grad()
    def assign(self, x: Floats) -> None:
        for item in self.items:
            value = torch.from_numpy(self.clip(x)[item.place].reshape(item.leaf.shape))
            if isinstance(item.quantity, Param):
                item.quantity.assign(value)
            else:
                item.quantity.copy_(value)

    def has_strangers(self, value: Tensor) -> bool:
        """Whether `value` depends on a trainable tensor that is not among the variables."""
        known, seen, pending = {id(leaf) for leaf in self.leaves}, set(), [value.grad_fn]
        while pending:
            node = pending.pop()
            if node is not None and node not in seen:
                seen.add(node)
                if hasattr(node, "variable") and id(node.variable) not in known:
                    return True
                pending.extend(parent for parent, _ in node.next_functions)
        return False
