"""The `process_noise` config, added to any model."""

import math
from collections.abc import Sequence
from typing import Any

from fenrir_torch.io.model_files.expressions import nearest
from fenrir_torch.io.settings.columns import as_name
from fenrir_torch.io.settings.quantities import build, is_number
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.process_noise import is_setting
from fenrir_torch.quantities import Entries, held


def add_process_noise(prior: PhysicsPrior, setting: Any, states: Sequence[str]) -> None:
    """A name or a list of names stands for variances to estimate. The other states keep what they have."""
    if setting is None:
        return
    if not is_setting(prior):
        raise ValueError("the model has a process_noise of its own; rename it to use this setting")
    if not isinstance(setting, dict):
        setting = {name: {} for name in (setting if isinstance(setting, list) else [setting])}
    before = held(prior, "process_noise")
    if isinstance(before, Entries):
        entries = [held(before, str(k)) for k in range(len(states))]
    elif before is None:
        entries = [0.0] * len(states)
    else:
        raise ValueError("process_noise cannot be added to the model's own, which is not a list by state")
    for key, node in setting.items():
        name = as_name(key, "process_noise")
        if name not in states:
            raise ValueError(f"process_noise names {name!r}, which is not a state{nearest(name, states)}")
        if not (isinstance(node, dict) or (is_number(node) and 0 <= node < math.inf)):
            raise ValueError(
                f"process_noise.{name} must be a variance or {{start, lower, upper}}, got {node!r}"
            )
        node = {"start": 1.0, "lower": 0} | node if isinstance(node, dict) else node
        entries[states.index(name)] = build(node, f"process_noise.{name}")
    prior.process_noise = entries
