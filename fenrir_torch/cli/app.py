"""The Hydra entry point: runs the chosen experiment and reports a mistake in one line."""

import argparse
import gc
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import fenrir_torch
from fenrir_torch.cli import keys
from fenrir_torch.cli.console import tolerant
from fenrir_torch.cli.words import as_hydra_takes, reveal_keys
from fenrir_torch.errors import DataWarning, FitError
from fenrir_torch.support.shell import as_overrides, override

_UNSHARED = ("simulated", "own_data", "gather", "simulate", "preview")
_RARELY = 1_000_000  # new objects between two collections
_KEYS = {name: f"solver.{name}" for name in ("order", "step", "diffusion", "linearization")}
_KEYS |= {"population": "model.population", "backend": "backend"}


def command() -> NoReturn:
    """`main`, in a process of its own. Collecting torch's objects would take much of a small fit's time."""
    gc.set_threshold(_RARELY)
    try:
        main()
    finally:
        gc.freeze()
    raise SystemExit(0)


def main() -> None:
    given = sys.argv
    with tolerant():
        if "--version" in given:
            print(f"fenrir_torch {fenrir_torch.__version__}")
            raise SystemExit(0)
        try:
            words = as_hydra_takes(given[1:])
            _check_together(words)
            keys.check_words(words)
        except ValueError as error:
            _fail(str(error))
        sys.argv = [given[0], *words]
        try:
            with _help_unchecked():
                _run()
        finally:
            sys.argv = given


def _check_together(words: Sequence[str]) -> None:
    # Hydra answers a name in place of a list index with a traceback.
    for word in words:
        if named := re.match(r"[+~]*(model\.y0\.[^\d.=-][^.=]*)", word):
            raise ValueError(
                f"{named[1]} does not exist: y0 is a list by state, so write model.y0.0, model.y0.1"
            )
    chosen = dict(word.lstrip("+").split("=", 1) for word in words if "=" in word)
    for key, unused, remedy in (
        ("model_file", "model", "change a value with +parameters.NAME=VALUE"),
        ("data.path", "simulation", "leave one of them out"),
    ):
        for word in words if chosen.get(key, "null") != "null" else ():
            if re.match(rf"[+~]*{unused}[.=]", word) and word != "simulation=null":
                raise ValueError(f"{word} has no effect beside {key}; {remedy}")
    if "launcher" in chosen and chosen.get("experiment", "simulated") in _UNSHARED:
        raise ValueError(
            "launcher shares out the work of experiment=starts, experiment=profiles or a study; choose one"
        )


@contextmanager
def _help_unchecked() -> Iterator[None]:
    """From Python 3.14, argparse refuses the help that Hydra 1.3 works out only when it is shown."""
    parser: Any = argparse.ArgumentParser
    if shadowed := hasattr(parser, name := "_check_help") and name not in vars(parser):
        setattr(parser, name, lambda *_: None)
    try:
        yield
    finally:
        if shadowed:
            delattr(parser, name)


@hydra.main(config_path="pkg://fenrir_torch.configs", config_name="config", version_base="1.3")
def _run(config: DictConfig) -> None:
    job = HydraConfig.get()
    in_sweep = job.mode == RunMode.MULTIRUN
    if in_sweep:
        print(f"== Job {job.job.num}: {' '.join(job.overrides.task)}")
    try:
        own_folder = in_sweep and config.get("shard") is None  # shards have theirs in common
        folder = Path(job.runtime.output_dir) if own_folder else _output_folder(config)
        reveal_keys(config)
        keys.check_config(cast(dict[str, Any], OmegaConf.to_container(config)))
        _experiment(config, folder)
    except (FitError, OmegaConfBaseException, OSError, TypeError, ValueError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        message = as_overrides(" ".join(line.strip() for line in str(error).splitlines()), _KEYS)
        if in_sweep:  # exiting would cancel the other jobs
            raise CompactHydraException(f"error: {message}") from None
        _fail(message)
    except KeyboardInterrupt:
        resumable = (folder / "progress.json").exists()
        advice = (
            f"; to resume, repeat the command with {override('output', str(folder))}"
            if resumable and not in_sweep
            else ""
        )
        print(f"interrupted{advice}", file=sys.stderr)
        raise SystemExit(130) from None


def _experiment(config: DictConfig, folder: Path) -> None:
    from fenrir_torch.io.settings.targets import locate
    from fenrir_torch.jobs.sharing import ShareDone

    with tolerant(), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings("default", category=DataWarning)
        try:
            locate(config.experiment._target_, "experiment._target_")(config, folder)
        except ShareDone as done:
            print(done, flush=True)


def _fail(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(1)


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    print(f"warning: {as_overrides(str(message), _KEYS)}", file=sys.stderr)


def _output_folder(config: DictConfig) -> Path:
    if isinstance(config.output, bool) or not isinstance(config.output, str | int) or config.output == "":
        raise ValueError(f"output must be the name of a folder, got {config.output!r}")
    return Path(str(config.output)).expanduser()
