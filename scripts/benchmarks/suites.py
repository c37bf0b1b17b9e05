"""The checks of the SBML Test Suite, of PEtab's own, and of the published problems' likelihoods."""

import csv
import tarfile
import time
import warnings
from pathlib import Path

import numpy as np
import yaml  # type: ignore[import-untyped]


def unpacked(archive: Path, folder: Path) -> Path:
    if not (target := folder / archive.name.partition(".")[0]).exists():
        with tarfile.open(archive) as packed:
            packed.extractall(partial := target.with_suffix(".partial"), filter="data")
        partial.rename(target)
    return target


def sbml_cases(folder: Path) -> dict[str, bool]:
    """Whether each is in scope."""
    with (folder / "cases.csv").open(encoding="utf-8") as file:
        return {row["case"]: row["in_scope"] == "1" for row in csv.DictReader(file)}


def sbml_outcome(file: Path) -> str:
    """For one of a case's files: "pass"; or "refused" or "wrong", with the reason."""
    import torch

    from fenrir_torch import FenrirLikelihood
    from fenrir_torch.io import load_sbml

    case = file.parent
    lines = (case / f"{case.name}-settings.txt").read_text("utf-8").splitlines()
    settings = {
        key: value.replace(",", " ").split() for key, _, value in (line.partition(":") for line in lines)
    }
    names = [f"[{x}]" if x in settings["concentration"] else x for x in settings["variables"]]
    right = np.loadtxt(case / f"{case.name}-results.csv", delimiter=",", skiprows=1, ndmin=2)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            prior = load_sbml(file, observed=names)
            found = FenrirLikelihood(prior).observe(right[:, 0], prior(right[:, 0]).mean).numpy()
    except ValueError as error:
        return f"refused: {error}"
    tolerances = float(settings["relative"][0]), float(settings["absolute"][0])
    for row, column in np.argwhere(~np.isclose(found, right[:, 1:], *tolerances, equal_nan=True))[:1]:
        return f"wrong: {names[column]} is {found[row, column]} in row {row}, not {right[row, column + 1]}"
    return "pass"


def petab_faults(case: Path) -> list[str]:
    """What differs from the solution of one of PEtab's cases."""
    import pandas as pd
    import torch

    from fenrir_torch import Objective
    from fenrir_torch.io import load_petab

    problem = load_petab(case / f"_{case.name}.yaml")
    right = yaml.safe_load((case / f"_{case.name}_solution.yaml").read_bytes())
    tables = (pd.read_csv(case / name, sep="\t") for name in right["simulation_files"])
    simulated = pd.concat(tables)["simulation"]
    checks = {
        "llh": (-problem.likelihood(problem.t, problem.u).item(), right["llh"], right["tol_llh"]),
        "simulations": (
            problem.simulation_table()["simulation"].to_numpy(),
            simulated.to_numpy(),
            right["tol_simulations"],
        ),
    }
    nominal = {name: own.value for name, own in problem.study.parameters.items() if own.estimated}
    for name, value in right.get("log_prior", {}).items():
        density = problem.priors[name].log_prob(torch.tensor(nominal[name], dtype=torch.float64)).item()
        checks[name] = density, value, float(right["tol_log_prior"])
    limit = Objective(problem.likelihood, problem.t, problem.u, priors=problem.priors, limit=True)
    if all(low <= nominal[name] <= high for name, (low, high) in limit.bounds.items()):
        wanted = right.get("unnorm_log_posterior", right["llh"])
        checks["limit"] = -limit.value([*nominal.values()]), wanted, right["tol_llh"]
    return [
        f"{key}: {a}, not {b}" for key, (a, b, room) in checks.items() if not np.all(np.abs(a - b) <= room)
    ]


def math_faults(file: Path) -> list[str]:
    from fenrir_torch.io.model_files.operations import evaluate
    from fenrir_torch.io.petab.formulas import parse_formula

    faults = []
    for case in yaml.safe_load(file.read_bytes())["cases"]:
        found = evaluate(parse_formula(str(case["expression"])), {"a": 2.0, "b": 3.0})
        if not np.isclose(found, 6.0 if case["expected"] == "a * b" else float(case["expected"]), 1e-12, 0):
            faults.append(f"{case['expression']}: {found}, not {case['expected']}")
    return faults


def problem_file(folder: Path, name: str) -> Path:
    return folder / name / f"{name}.yaml"


def nominal(file: Path) -> dict[str, float]:
    """The NLL of a published problem, and the seconds to load it and then to trace and call it."""
    import torch

    from fenrir_torch.io import load_petab

    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        began, problem = time.perf_counter(), load_petab(file)
        loaded, nll = time.perf_counter(), problem.likelihood(problem.t, problem.u).item()
    return {"nll": nll, "load": loaded - began, "call": time.perf_counter() - loaded}
