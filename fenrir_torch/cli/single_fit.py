"""The experiment that fits one model to one data set, of one run or several."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from fenrir_torch import FitResult
from fenrir_torch.cli import analyses, petab, resuming, saved
from fenrir_torch.cli.output import Output
from fenrir_torch.experiments.methods import check_method, fit_by
from fenrir_torch.fitting.strategies import resolve
from fenrir_torch.inference import derive
from fenrir_torch.io.fits import results
from fenrir_torch.io.settings import observations
from fenrir_torch.io.settings.later import completed
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.preparation import check_parameters, prepare
from fenrir_torch.io.settings.priors import build_priors


def run(config: DictConfig, folder: Path) -> None:
    if config.get("fit") is not None:
        _go_on(resolved(config), folder)
        return
    settings = checked_settings(config)
    replacing = resuming.may_replace(folder, settings)
    results.check_folder(folder, overwrite=replacing)
    likelihood, data, states, priors = posed(settings)
    print(data, flush=True)

    def fit(progress: Path) -> FitResult:
        strategy = resolve(settings["strategy"]["name"], settings["max_starts"], settings["max_seconds"])
        options = {"strategy": strategy, "seed": settings["seed"], "priors": priors, "checkpoint": progress}
        return fit_by(settings["method"], likelihood, *data.arguments(), **options)

    result = resuming.fit_in(folder, settings["overwrite"], fit)
    # Another run may have taken the folder meanwhile.
    results.check_folder(folder, overwrite=replacing)
    _write(settings, folder, likelihood, data, states, result)
    resuming.finish(folder)


def _go_on(given: dict[str, Any], folder: Path) -> None:
    for word in HydraConfig.get().overrides.task if HydraConfig.initialized() else ():
        key = word.lstrip("+~").partition("=")[0].partition(".")[0]
        if key not in (*saved.AFTERWARDS, "priors") and not (
            key == "model" and given["model"]["_target_"].split(".")[0] != "fenrir_torch"
        ):
            raise ValueError(
                f"{word} has no effect on a saved fit, which takes {', '.join(saved.AFTERWARDS[1:])}"
            )
    _check_basics(given)
    if given["priors"] and given["sample"]["draws"] is None:
        raise ValueError("a saved fit takes priors only for sample.draws; to find their mode, fit again")
    settings, (likelihood, result, *_), data, states = saved.reopened(given)
    settings["sample_priors"] = given["priors"]
    priors = analyses.sampled_priors(settings, likelihood, result, states)
    analyses.check_against(settings, likelihood, data, states, priors)
    print(data, flush=True)
    report(settings, folder, likelihood, data, states, result)


def posed(settings: dict[str, Any]) -> tuple[Any, Dataset, tuple[str, ...], dict[str, Any]]:
    """The likelihood, the data, the states' names and the priors."""
    likelihood, data, states = (prepare if settings["petab"] is None else petab.prepare)(settings)
    if data.runs and settings["method"]["name"] != "fenrir":
        raise ValueError("only method=fenrir fits several runs; choose one with data.where")
    priors = (
        data.problem.priors
        if isinstance(data, petab.PetabData)
        else build_priors(settings["priors"], likelihood, states)
    )
    analyses.check_against(settings, likelihood, data, states, priors)
    return likelihood, data, states, priors


def resolved(config: DictConfig) -> dict[str, Any]:
    return completed(
        cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    )


def checked_settings(config: DictConfig) -> dict[str, Any]:
    check(settings := resolved(config))
    return settings


def report(
    settings: dict[str, Any],
    folder: Path,
    likelihood: Any,
    data: Dataset,
    states: tuple[str, ...],
    result: FitResult,
) -> None:
    """Print the result of a search that was made elsewhere, and write its files."""
    results.check_folder(folder, overwrite=settings["overwrite"])
    _write(settings, folder, likelihood, data, states, result)


def _write(
    settings: dict[str, Any],
    folder: Path,
    likelihood: Any,
    data: Dataset,
    states: tuple[str, ...],
    result: FitResult,
) -> None:
    if functions := analyses.formulas(settings["derived"], likelihood):
        derived = {own.name: own for own in result.derived} | derive(likelihood, result, functions)
        result = replace(result, derived=tuple(derived.values()))
    print(f"\n{result}\n", flush=True)
    if settings["simulation"]:
        truth = settings["simulation"]["parameters"] | {"noise_var": settings["simulation"]["noise_variance"]}
        print("Simulated with", ", ".join(f"{name}={value}" for name, value in truth.items()))
    kind = Output if settings["petab"] is None else petab.PetabOutput
    with results.replacing(folder) as place:
        failures = kind(settings, place, likelihood, data, states, result).write()
    print(f"Wrote {', '.join(x for x in results.FILES if (folder / x).exists())} to {folder}", flush=True)
    if not result.converged:
        print(f"warning: the fit did not converge: {result.message}", file=sys.stderr)
    if failures:
        raise ValueError(f"the fit is saved, but {'; and '.join(failures)}")


def _check_basics(settings: dict[str, Any]) -> None:
    for key, known in (
        ("data", ("path", *observations.OPTIONS)),
        (
            "noise",
            ("variance", "per_column", "distribution", "std_columns", "lower_limit", "upper_limit", "change"),
        ),
        ("solver", ("order", "step", "diffusion", "linearization")),
        ("predict", ("times", "level", "noise")),
        ("sample", ("draws", "warmup", "chains")),
    ):
        if not isinstance(settings.get(key), dict) or set(settings[key]) != set(known):
            keys = ", ".join(f"{key}.{name}" for name in known)
            raise ValueError(f"the settings under {key} are {keys}; got {settings.get(key)!r}")
    check_method(settings["method"])
    analyses.check(settings)
    if not isinstance(settings["overwrite"], bool):
        raise ValueError(f"overwrite must be true or false, got {settings['overwrite']!r}")
    if type(settings["seed"]) is not int or not 0 <= settings["seed"] < 2**63:
        raise ValueError(f"seed must be a whole number, 0 or more, got {settings['seed']!r}")


def check(settings: dict[str, Any]) -> None:
    """Refuse what would otherwise be ignored, and drop the simulation if there is a file."""
    _check_basics(settings)
    if settings["fit"] is not None:
        raise ValueError("fit goes on from a saved fit, which this experiment does not do")
    resolve(settings["strategy"]["name"], settings["max_starts"], settings["max_seconds"])
    searching = [key for key in ("max_starts", "max_seconds", "priors") if settings[key] is not None]
    asked = {
        "process_noise": settings["process_noise"],
        "derived": settings["derived"],
        "profile": settings["profile"] or None,
        "predict.times": settings["predict"]["times"],
    }
    asked["sample.draws"] = settings["sample"]["draws"]
    for key in (*searching, *(key for key, value in asked.items() if value is not None)):
        if settings["method"]["name"] != "fenrir":
            raise ValueError(f"{key} needs method=fenrir")
    if searching and "starts" in settings:
        raise ValueError(f"experiment=starts does not take {searching[0]}")
    if settings["petab"] is not None:
        petab.check(settings)
        return
    if settings["model_file"] is not None:
        settings["model"] = settings["simulation"] = None
    check_parameters(settings)
    if any(settings[key] for key in ("doses", "inputs")) or settings["noise"]["std_columns"] is not None:
        settings["simulation"] = None  # it knows nothing of them
    if settings["data"]["path"] is not None:
        settings["simulation"] = None
    elif not settings.get("simulation") or any(value is not None for value in settings["data"].values()):
        raise ValueError("there are no data to fit: name a file with data.path=FILE")
