"""Refusing a key that nothing would read. It needs no torch, so the answer comes at once."""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import yaml  # type: ignore[import-untyped]

from fenrir_torch.support.shell import closest

_GROUPS = ("experiment", "launcher", "model", "simulation", "method", "strategy")
_CLOSED = ("data", "noise", "solver", "predict", "sample")
_OF_ANY_MODEL = ("y0", "t0", "order", "step", "diffusion", "linearization", "doses", "switches", "events")
_OF_ANY_MODEL += ("steady_state", "process_noise")  # type: ignore[assignment]
_OWN_CONFIGS = re.compile(r"-c[pnd]|--config-")


@cache
def _packaged(name: str) -> dict[str, Any] | None:
    file = files("fenrir_torch.configs").joinpath(f"{name}.yaml")
    return dict(yaml.safe_load(file.read_bytes()) or {}) if file.is_file() else None


def _with_defaults(name: str) -> set[str]:
    found = set(own := _packaged(name) or {})
    for entry in own.get("defaults", ()):
        if isinstance(entry, str):
            found |= _with_defaults(entry.lstrip("/"))
        else:  # as in /problem@problems.low: logistic
            found |= {key.partition("@")[2].partition(".")[0] for key in entry}
    return found - {"defaults", ""}


def _experiments() -> list[str]:
    folder = files("fenrir_torch.configs").joinpath("experiment")
    return sorted(file.name.removesuffix(".yaml") for file in folder.iterdir() if file.name.endswith(".yaml"))


def known_keys(experiment: str, model: str | None = None) -> dict[str, Collection[str] | None]:
    """For each key at the top, those under it; or None if they are free, or checked where they are read."""
    base = _packaged("config") or {}
    known: dict[str, Collection[str] | None] = dict.fromkeys(
        sorted(({*base, *_GROUPS} - {"defaults"}) | _with_defaults(f"experiment/{experiment}"))
    )
    known |= {key: list(base[key]) for key in _CLOSED}
    known |= {
        "experiment": ["_target_"],
        "strategy": ["name"],
        "simulation": list(_packaged("simulation/sir") or ()),
    }
    if model != "custom" and (own := _packaged(f"model/{model}")):
        known["model"] = [*own, *_OF_ANY_MODEL]
    return known


def _refuse(path: Sequence[str], known: Mapping[str, Collection[str] | None]) -> None:
    top, under = path[0], known.get(path[0])
    if top in known and (under is None or len(path) < 2 or path[1] in under):
        return
    wrong = ".".join(path[: 1 + (top in known)])
    for experiment in _experiments() if top not in known else ():
        if top in _with_defaults(f"experiment/{experiment}"):
            raise ValueError(f"{top} is not a setting of this experiment, but of experiment={experiment}")
    nested = {f"{key}.{name}": name for key, names in known.items() for name in names or ()}
    elsewhere = [
        key for key, name in nested.items() if name == path[top in known] and key.split(".")[0] in _CLOSED
    ]
    near = closest(path[1], under or ()) if top in known else closest(top, known)
    near = near and ".".join([*path[: top in known], near])
    if path[top in known] in known and not near:
        near = path[top in known]
    near = (
        near
        if near and (top in known or not elsewhere)
        else next(iter(elsewhere), None) or closest(wrong, nested)
    )
    choices = f"{top} has {', '.join(under)}" if under else "--help lists them"
    raise ValueError(f"{wrong} is not a setting; " + (f"did you mean {near}?" if near else choices))


def check_words(words: Sequence[str]) -> None:
    """Before Hydra, whose advice on an unknown key is to add it. Configs of the user's own may have any."""
    pairs = [word.lstrip("+~").partition("=") for word in words if "=" in word and not word.startswith("-")]
    chosen = {key: value for key, _, value in pairs}
    experiment = chosen.get("experiment", "simulated")
    if any(map(_OWN_CONFIGS.match, words)) or experiment not in _experiments():
        return
    ours = "experiment._target_" not in chosen and "model._target_" not in chosen
    known = known_keys(experiment, chosen.get("model", "lotka_volterra") if ours else None)
    for key in chosen if "experiment._target_" not in chosen else ():
        if not re.search("[/@]", key) and not any(f"${{{key.partition('.')[0]}" in word for word in words):
            _refuse(key.split("."), known)


def _paths(settings: Mapping[str, Any]) -> Iterator[list[str]]:
    for key, value in settings.items():
        yield from ([key, str(name)] for name in value) if isinstance(value, dict) and value else [[key]]


def check_config(settings: Mapping[str, Any]) -> None:
    """Unresolved, so that a key which another refers to counts as used."""
    target, text = (settings.get("experiment") or {}).get("_target_"), json.dumps(settings, default=str)
    for experiment in _experiments():
        if (_packaged(f"experiment/{experiment}") or {})["experiment"]["_target_"] == target:
            known = known_keys(experiment)
            for path in (path for path in _paths(settings) if f"${{{path[0]}" not in text):
                _refuse(path, known)
