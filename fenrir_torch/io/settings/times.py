"""Times in the settings, which may be dates if those of the data are."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from fenrir_torch.io.settings.quantities import is_number
from fenrir_torch.support.calendar import Calendar

_MOST_TIMES = 100_000


def as_time(value: Any, key: str, origin: Mapping[str, str] | None) -> float:
    if is_number(value) and np.isfinite(value):
        return float(value)
    try:
        date = datetime.datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise ValueError(f"{key} must hold numbers, or dates such as 2020-03-04; got {value!r}") from None
    if (calendar := Calendar.of(origin)) is None:
        raise ValueError(f"{key} has the date {value}, but the data's times are not dates; give a number")
    return calendar.time(date)


def as_times(setting: Any, key: str, origin: Mapping[str, str] | None) -> np.ndarray:
    """A list, or {first, last} with a `count` or a `step`."""
    if not isinstance(setting, dict) and setting != []:
        return np.array(
            [as_time(x, key, origin) for x in (setting if isinstance(setting, list) else [setting])]
        )
    if set(setting) in ({"first", "last", "count"}, {"first", "last", "step"}):
        first, last = (as_time(setting[end], key, origin) for end in ("first", "last"))
        count, step = setting.get("count"), setting.get("step")
        if type(count) is int and 1 < count <= _MOST_TIMES:
            return np.linspace(first, last, count)
        if is_number(step) and 0 < last - first <= step * _MOST_TIMES < np.inf:
            return np.asarray(first + step * np.arange(int((last - first) / step + 1e-9) + 1))
    raise ValueError(
        f"{key} must be a list of times, {{first, last, count}} or {{first, last, step}}, with 2 to "
        f"{_MOST_TIMES} times; got {setting!r}"
    )
