"""Importing what a `_target_` names, from the user's working directory too."""

import os
import pkgutil
import sys
from collections.abc import Callable
from typing import Any


def locate(target: object, key: str) -> Callable[..., Any]:
    """The class or function at a dotted path; `key` is the setting to blame if there is none."""
    if not isinstance(target, str) or "." not in target or "/" in target:
        raise ValueError(f"{key} must be a dotted path such as my_module.MyModel, got {target!r}")
    # Python puts the working directory on the path for `python -m`, but not for a script.
    if not target.startswith("fenrir_torch.") and os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        found = pkgutil.resolve_name(target)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(
            f"cannot import {key}={target}: {error}; the module must be installed or in the working directory"
        ) from error
    if not callable(found):
        raise ValueError(f"{key}={target} must name a class or function, got a {type(found).__name__}")
    return found
