"""What people call a model's states, columns and estimates."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from fenrir_torch.evaluation.columns import UNFITTED, changes_of, columns_of
from fenrir_torch.evaluation.variables import named_quantities
from fenrir_torch.problem.start import initial_value
from fenrir_torch.quantities import Quantities, estimated, read

_BY_STATE = ("y0", "dy0", "process_noise", "diffusion")


@torch.no_grad()
def shown_states(likelihood: Quantities, t0: float) -> list[int | None]:
    """For each column, the state that it is, if it is one."""
    y0 = initial_value(likelihood.prior)
    y = y0 * 0.93 + y0.new_tensor(np.sqrt(np.arange(2, 2 + y0.shape[-1])) / 97)
    seen = columns_of(likelihood, y.new_tensor(t0), y)
    states = y.reshape(-1, y.shape[-1])[0].tolist()
    values = np.where(changes_of(likelihood), np.nan, seen.reshape(-1, seen.shape[-1])[0].tolist()).tolist()
    return [states.index(value) if value in states else None for value in values]


def column_names(likelihood: Quantities, t0: float) -> list[str | None]:
    """None for a column that is neither a named observable nor a named state."""
    names, states = likelihood.prior.observable_names, likelihood.prior.state_names
    if (picked := getattr(likelihood, "picked", None)) is not None and names:
        return [[*names, *(states or ())][k] if k < len(names) + len(states or ()) else None for k in picked]
    if names and likelihood.observation_matrix is None and likelihood.observable is None:
        return list(names)
    return [states[k] if states and k is not None else None for k in shown_states(likelihood, t0)]


def readable_labels(runs: Mapping[str, Any], starts: Mapping[str, float]) -> dict[str, str]:
    """For each label whose index stands for a named state or column, the same with that name."""
    labels, found = {id(quantity): name for name, _, quantity in named_quantities(runs)}, {}
    for run, likelihood in runs.items():
        for written, quantity in estimated(likelihood):
            own = re.fullmatch(r"(?:prior\.)?(\w+)(?:\[(\d+)\])?", written)
            if not own or own[1] not in (_BY_STATE if written.startswith("prior.") else UNFITTED):
                continue
            names = (
                likelihood.prior.state_names if own[1] in _BY_STATE else column_names(likelihood, starts[run])
            )
            label, shape = labels[id(quantity)], read(quantity).shape
            suffix = label.removeprefix(written.removeprefix("prior."))  # its runs
            if (
                not names
                or (own[2] and shape)
                or any(size != len(names) and own[1] not in ("y0", "dy0") for size in shape)
            ):
                continue
            for index in np.ndindex(*shape) if len(shape) == 1 or own[1] == "noise_var" or own[2] else ():
                places = (int(own[2]),) if own[2] else index
                if places and all(k < len(names) and names[k] and names.count(names[k]) == 1 for k in places):
                    name = f"{own[1]}[{', '.join(str(names[k]) for k in places)}]{suffix}"
                    found[label + (str(list(index)) if index else "")] = name
    return found
