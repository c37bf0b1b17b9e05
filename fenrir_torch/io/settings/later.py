"""The keys of the config that came after the first release, so that what it stored still applies."""

from typing import Any

_DEFAULTS: dict[str, Any] = {
    "petab": None,
    "process_noise": None,
    "dose_state": None,
    "derived": None,
    "fit": None,
    "noise": {"lower_limit": None, "upper_limit": None, "change": None},
}


def completed(settings: dict[str, Any], defaults: dict[str, Any] = _DEFAULTS) -> dict[str, Any]:
    """With those that it lacks at their defaults."""
    found = dict(settings)
    for key, default in defaults.items():
        if not isinstance(default, dict):
            found.setdefault(key, default)
        elif isinstance(found.get(key), dict):
            found[key] = completed(found[key], default)
    return found


def as_released(settings: dict[str, Any], defaults: dict[str, Any] = _DEFAULTS) -> dict[str, Any]:
    """Without those that are at their defaults, as fingerprints need it."""
    found = {}
    for key, value in settings.items():
        if isinstance(defaults.get(key), dict) and isinstance(value, dict):
            found[key] = as_released(value, defaults[key])
        elif key not in defaults or value != defaults[key]:
            found[key] = value
    return found
