"""Turning config values into fixed numbers and `Param`s."""

import math
from collections.abc import Callable
from typing import Any

from fenrir_torch.io.settings.targets import locate
from fenrir_torch.parameters import Param

# Given a quantity's key and its bounds, chooses the start that the config leaves open.
StartChooser = Callable[[str, float, float], float]

_FIELDS = ("start", "lower", "upper")


def build(node: Any, key: str, choose_start: StartChooser | None = None) -> Any:
    """Replace each `{start, lower, upper}` in `node` by a `Param`, and call each `_target_`."""
    if isinstance(node, list):
        return [build(item, f"{key}.{index}", choose_start) for index, item in enumerate(node)]
    if not isinstance(node, dict):
        return node
    if "_target_" not in node and any(field in node for field in _FIELDS):
        return _param(node, key, choose_start)
    built = {name: build(item, f"{key}.{name}", choose_start) for name, item in node.items()}
    if "_target_" in built:
        return locate(built.pop("_target_"), f"{key}._target_")(**built)
    return built


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _param(node: dict[str, Any], key: str, choose_start: StartChooser | None) -> Param:
    for field, value in node.items():
        if field not in _FIELDS:
            raise ValueError(f"{key} has no setting {field!r}; it takes start, lower and upper")
        if not (value is None or is_number(value) or (field == "start" and isinstance(value, list))):
            raise ValueError(f"{key}.{field} must be a number, got {value!r}")
    start, lower, upper = (node.get(field) for field in _FIELDS)
    if start is None:
        if choose_start is None:
            raise ValueError(f"{key} is estimated, so it needs a start: give {key}.start")
        start = choose_start(key, -math.inf if lower is None else lower, math.inf if upper is None else upper)
    try:
        return Param(start, lower=lower, upper=upper)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from error
