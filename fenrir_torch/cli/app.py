"""The Hydra entry point: runs the chosen experiment and reports a mistake in one line."""

import os
import re
import sys
import warnings
from pathlib import Path
from typing import NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from fenrir_torch.io.settings.targets import locate


def main() -> None:
    # Hydra answers a name in place of a list index with a traceback.
    for word in sys.argv[1:]:
        if named := re.match(r"[+~]*(model\.y0\.[^\d.=-][^.=]*)", word):
            _fail(f"{named[1]} does not exist: y0 is a list by state, so write model.y0.0, model.y0.1")
    if any(re.match(r"\+*model_file=(?!null$)", word) for word in sys.argv[1:]):
        for word in sys.argv[1:]:
            if re.match(r"[+~]*model[.=]", word):
                _fail(f"{word} has no effect beside model_file; change a value with +parameters.NAME=VALUE")
    chosen = dict(word.split("=", 1) for word in sys.argv[1:] if "=" in word)
    if "launcher" in chosen and chosen.get("experiment", "simulated") in ("simulated", "own_data", "gather"):
        _fail("launcher shares out the work of experiment=starts, experiment=profiles or a study; choose one")
    _run()


@hydra.main(config_path="pkg://fenrir_torch.configs", config_name="config", version_base="1.3")
def _run(config: DictConfig) -> None:
    from fenrir_torch import FitError
    from fenrir_torch.jobs.sharing import ShareDone

    job = HydraConfig.get()
    in_sweep = job.mode == RunMode.MULTIRUN
    if in_sweep:
        print(f"== Job {job.job.num}: {' '.join(job.overrides.task)}")
    try:
        own_folder = in_sweep and config.get("shard") is None  # shards have theirs in common
        folder = Path(job.runtime.output_dir) if own_folder else _output_folder(config)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            locate(config.experiment._target_, "experiment._target_")(config, folder)
    except ShareDone as done:
        print(done, flush=True)
    except (FitError, OmegaConfBaseException, OSError, TypeError, ValueError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        message = " ".join(line.strip() for line in str(error).splitlines())
        if in_sweep:  # exiting would cancel the other jobs
            raise CompactHydraException(f"error: {message}") from None
        _fail(message)
    except KeyboardInterrupt:
        resumable = (folder / "progress.json").exists()
        advice = f"; to resume, repeat the command with output={folder}" if resumable and not in_sweep else ""
        print(f"interrupted{advice}", file=sys.stderr)
        raise SystemExit(130) from None


def _fail(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(1)


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _output_folder(config: DictConfig) -> Path:
    if isinstance(config.output, bool) or not isinstance(config.output, str | int) or config.output == "":
        raise ValueError(f"output must be the name of a folder, got {config.output!r}")
    return Path(str(config.output)).expanduser()
