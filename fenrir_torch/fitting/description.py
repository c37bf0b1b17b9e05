"""A likelihood and its data as plain data, to save a fit or to tell that two problems are the same."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fenrir_torch.events import Input
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.parameters import Param
from fenrir_torch.quantities import Entries, assigned, held, holds, read
from fenrir_torch.support.checks import as_float64

Estimate = Param | nn.Parameter

_LATER = (
    "proportional_var",
    "dispersion",
    "censored",
    "change",
)  # left out if unused, as the first release did
_BOOKKEEPING = ("training", "nfe")  # by torchdiffeq's custom, a field counts its calls in nfe


class Description:
    """All that the user set, and nothing that a fit determined.

    `runs` has each run's attributes. An estimate is there as its index in `estimates`, since runs share them.
    A module adds what it keeps elsewhere than in public attributes by having `__described__`,
    where `...` leaves an attribute out.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.quantities: list[Estimate] = []
        self.runs: list[dict[str, Any]] = [
            {"name": name, "likelihood": self.attributes(run), "prior": self.attributes(run.prior)}
            for name, run in runs_in(likelihood).items()
        ]
        self.estimates = [_estimate(quantity) for quantity in self.quantities]

    @classmethod
    def of_module(cls, module: nn.Module) -> dict[str, Any]:
        alone = cls.__new__(cls)
        alone.quantities = []
        return alone.attributes(module)

    def attributes(self, module: nn.Module) -> dict[str, Any]:
        """Submodules come last and in their order, which is that of a result's parameters."""
        found, children = assigned(module)
        more = module.__described__() if hasattr(module, "__described__") else {}  # type: ignore[operator]
        for key, child in children.items():
            name = f"[{key}]" if f"[{key}]" in more else key
            found.pop(name, None)
            found[name] = child
        skipped = (*_BOOKKEEPING, "prior") if isinstance(module, FenrirLikelihood) else _BOOKKEEPING
        return {
            name: self.encoded(value)
            for name, value in (found | more).items()
            if not name.startswith("_")
            and name not in skipped
            and value is not ...
            and not (name in _LATER and value is None and isinstance(module, FenrirLikelihood))
        }

    def encoded(self, value: Any) -> Any:
        if isinstance(value, Param | nn.Parameter):
            if not any(value is known for known in self.quantities):
                self.quantities.append(value)
            return {"estimate": [value is known for known in self.quantities].index(True)}
        if isinstance(value, Entries):
            return {key: self.encoded(item) for key, item in value.__described__().items()}
        if isinstance(value, Input):
            values = self.encoded(held(value, "values"))
            return {"input": values, "times": value.times.tolist(), "interpolation": value.interpolation}
        if isinstance(value, nn.Module):
            return {"module": self.attributes(value)}
        if isinstance(value, Tensor | np.ndarray) and "complex" not in str(value.dtype):
            return {"tensor" if isinstance(value, Tensor) else "array": value.tolist()}
        if isinstance(value, list | tuple):
            return [self.encoded(item) for item in value]
        if isinstance(value, dict):
            return {"mapping": {str(key): self.encoded(item) for key, item in value.items()}}
        value = value.item() if isinstance(value, np.generic) else value
        return value if isinstance(value, bool | int | float | str | None) else {"code": True}


def settings(runs: list[dict[str, Any]], estimates: list[dict[str, Any]]) -> dict[str, Any]:
    """By a name for people, everything that two descriptions of one model must agree on."""
    found: dict[str, Any] = {}
    first: dict[int, str] = {}
    for name, value in sorted(leaves(runs), key=lambda leaf: leaf[0]):
        if isinstance(value, dict):
            own = estimates[value["estimate"]]
            if (twin := first.setdefault(value["estimate"], name)) != name:
                value = f"the same as {twin}"
            elif own["frozen"]:
                value = own["value"]
            else:
                shape = np.shape(own["value"])
                bounds = (f", {side}={own[side]}" for side in ("lower", "upper") if own[side] is not None)
                value = f"estimated{f', of shape {shape}' * bool(shape)}{''.join(bounds)}"
        found[name] = value
    return found


def leaves(runs: list[dict[str, Any]]) -> Iterator[tuple[str, Any]]:
    """Each fixed value, or reference to an estimate, by name."""
    for run in runs:
        for name, value in (*run["prior"].items(), *run["likelihood"].items()):
            for label, leaf in _leaves(name, value):
                square = label == "observation_matrix" and isinstance(leaf, list)
                leaf = None if square and leaf == np.eye(len(leaf)).tolist() else leaf
                yield label + f" of run {run['name']!r}" * bool(run["name"]), leaf


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if holds(value, dict):
        for index, item in enumerate(value):
            yield from _leaves(f"{name}[{index}]", item)
    elif not isinstance(value, dict) or "estimate" in value:
        yield name, value
    else:
        for key, item in value.items():
            if key in ("module", "mapping"):
                for inner, entry in item.items():
                    yield from _leaves(f"{name}.{inner}", entry)
            elif key not in ("nested", "code"):
                own = key in ("times", "interpolation", "when")
                yield from _leaves(f"{name}.{key}" if own else name, item)


@torch.no_grad()
def slopes(run: FenrirLikelihood, times: np.ndarray) -> list[Any]:
    """The vector field at a few arbitrary points, which differs if the equations do."""
    finite = times[times < np.inf] if times.min() < np.inf else np.zeros(1)
    y0 = torch.atleast_1d(as_float64(run.prior.initial_value(), "initial_value()"))
    y = 0.93 * y0 + (0.07 * y0.abs().mean() + 1e-3) * y0.new_tensor(np.linspace(0.3, 1, y0.shape[-1]))
    try:
        return [run.prior.vector_field(y.new_tensor(t), y).tolist() for t in (finite.min(), finite.max())]
    except (ArithmeticError, AssertionError, RuntimeError, TypeError, ValueError):
        return []  # the field owes an answer only along the solution


def alike(a: Any, b: Any, tolerance: float = 1e-9) -> bool:
    """Whether two tables of numbers differ by no more than rounding."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    floor = 1e-4 * tolerance * np.abs(a[np.isfinite(a)]).max(initial=0.0)
    return a.shape == b.shape and np.allclose(a, b, rtol=tolerance, atol=floor, equal_nan=True)


@torch.no_grad()
def assign(quantity: Estimate, value: Any) -> None:
    if isinstance(quantity, Param):
        quantity.assign(value)
    else:
        quantity.copy_(torch.tensor(value, dtype=torch.float64))


def _estimate(quantity: Estimate) -> dict[str, Any]:
    found: dict[str, Any] = {"value": read(quantity).tolist()}
    for key in ("start", "lower", "upper"):  # an nn.Parameter has none of them
        found[key] = None if (own := getattr(quantity, key, None)) is None else own.tolist()
    return found | {"frozen": not (quantity.raw if isinstance(quantity, Param) else quantity).requires_grad}
