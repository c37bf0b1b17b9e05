"""The experiment that fits one model from many starts, each a task."""

import hashlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from fenrir_torch.cli import single_fit
from fenrir_torch.experiments.study import whole
from fenrir_torch.fitting import apart
from fenrir_torch.fitting.search.attempts import Search
from fenrir_torch.fitting.strategies import resolve
from fenrir_torch.io.fits.results import check_folder
from fenrir_torch.io.settings.later import as_released
from fenrir_torch.jobs import sharing
from fenrir_torch.jobs.folder import Folder
from fenrir_torch.jobs.runner import Job
from fenrir_torch.jobs.threads import one_thread
from fenrir_torch.support.storage import digest

_FREE_TO_CHANGE = ("starts", "output", "overwrite", "profile", "derived", "predict", "sample", *sharing.KEYS)


def run(config: DictConfig, folder: Path) -> None:
    settings = single_fit.checked_settings(config)
    count = whole(settings, "starts", 1)
    sharing.check(settings)
    if settings["method"]["name"] != "fenrir":
        raise ValueError(f"only method=fenrir has several starts, got method={settings['method']['name']}")
    likelihood, data, states, priors = single_fit.posed(settings)
    fixed = {key: value for key, value in as_released(settings).items() if key not in _FREE_TO_CHANGE}
    store = Folder(folder, fixed | {"file contents": _contents(settings, likelihood)})
    replacing = settings["overwrite"] or store.is_claimed()  # what an earlier gathering wrote
    check_folder(folder, overwrite=replacing)

    strategy = resolve(settings["strategy"]["name"], count)
    search = partial(Search, likelihood, *data.arguments(), strategy, settings["seed"], priors)
    search()  # a mistake in the settings is an error here, not a failure of every start
    tasks = [Job({"start": index}, partial(apart.one_start, search, index)) for index in range(count)]
    found = sharing.outcomes(tasks, store, settings)
    for problem in found.problems:
        sharing.warn(problem)
    print(data, flush=True)
    with one_thread():
        result = apart.from_starts(search, found.rows)
    result = replace(result, notes=(*result.notes, *(f"{problem}." for problem in found.problems)))
    single_fit.report(
        settings | {"overwrite": replacing, "shard": None}, folder, likelihood, data, states, result
    )


def _contents(settings: dict[str, Any], likelihood: Any) -> list[str]:
    if settings["petab"] is not None:
        return [digest(likelihood.files)]
    inputs = (table.get("path") for table in (settings["inputs"] or {}).values())
    paths = [path for path in (settings["data"]["path"], settings["model_file"], *inputs) if path is not None]
    return [hashlib.sha256(Path(str(path)).expanduser().read_bytes()).hexdigest() for path in paths]
