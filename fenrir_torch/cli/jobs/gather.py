"""The experiment that ends a launch: the jobs' own, from their settings, with every task read from disk."""

from contextlib import chdir
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from fenrir_torch.io.settings.targets import locate
from fenrir_torch.jobs.folder import read_plan
from fenrir_torch.jobs.sharing import GATHER
from fenrir_torch.jobs.threads import one_thread


def run(config: DictConfig, folder: Path) -> None:
    for override in HydraConfig.get().overrides.task if HydraConfig.initialized() else ():
        if override.partition("=")[0] not in ("experiment", "output"):
            raise ValueError(f"{override} has no effect: gather takes every setting from the jobs in output")
    plan = read_plan(folder)
    settings = OmegaConf.create(plan["settings"] | {"shard": GATHER, "overwrite": False})
    # The paths of the data and the model are relative to where the launch was made, if that is still there.
    directory = Path(plan["directory"])
    if directory.is_dir() and not directory.samefile("."):
        folder = folder.absolute()
    with chdir(directory if directory.is_dir() else "."), one_thread():
        locate(settings.experiment._target_, "experiment._target_")(settings, folder)
