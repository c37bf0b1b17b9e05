"""A model's quantities by name, whether it is a class or a file."""

from collections.abc import Sequence
from typing import Any

import torch

from fenrir_torch.events import Input
from fenrir_torch.io.model_files.expressions import nearest
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.quantities import Entries, assigned, held

_SOLVER = (
    "y0",
    "dy0",
    "t0",
    "order",
    "step",
    "diffusion",
    "doses",
    "switches",
    *dir(torch.nn.Module),
    "training",
)


def names(prior: PhysicsPrior) -> list[str]:
    """Those of the parameters, fixed or estimated, and of the inputs."""
    if isinstance(prior, FilePrior):
        return list(prior.schema.quantities)
    values, children = assigned(prior)
    return [
        name
        for name in (*children, *values, *dir(type(prior)))
        if not name.startswith("_")
        and name not in _SOLVER
        and isinstance(getattr(prior, name), int | float | torch.Tensor | Input)
    ]


def require(prior: PhysicsPrior, name: str, key: str, others: Sequence[str] = ()) -> None:
    if name not in (known := names(prior)):
        raise ValueError(f"{key} names {name!r}, which the model lacks{nearest(name, [*known, *others])}")


def put(prior: PhysicsPrior, name: str, value: Any) -> None:
    if isinstance(prior, FilePrior) and name in prior.schema.quantities:
        prior[name] = value
    else:
        setattr(prior, name, value)


def initial_name(prior: PhysicsPrior, state: str, states: Sequence[str]) -> str:
    """What a result calls the initial value of a state: `y0[1]`, or a parameter such as `I0`."""
    if isinstance(prior, FilePrior):
        if state in prior.schema.initial_names:
            return prior.schema.initial_names[state]
    elif type(prior).initial_value is PhysicsPrior.initial_value:
        return f"y0[{states.index(state)}]"
    elif f"{state}0" in names(prior):
        return f"{state}0"
    raise ValueError(f"the model computes the initial value of {state}; name a parameter that it depends on")


def fix_initial_value(prior: PhysicsPrior, state: str, states: Sequence[str], value: float) -> None:
    name, entries = initial_name(prior, state, states), held(prior, "y0")
    if not name.startswith("y0["):
        put(prior, name, value)
    elif isinstance(entries, Entries):
        setattr(entries, str(states.index(state)), torch.tensor(value, dtype=torch.float64))
    elif prior.y0.requires_grad:
        raise ValueError(
            f"to fix the initial value of {state} alone, give y0 as a list with a Param for each"
        )
    else:
        y0 = torch.atleast_1d(prior.y0).clone()
        y0[states.index(state)] = value
        prior.y0 = y0
