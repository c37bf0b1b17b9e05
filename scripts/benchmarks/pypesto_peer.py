"""pyPESTO with AMICI and fides on one PEtab problem. It prints a line of JSON.

    python pypesto_peer.py PROBLEM.yaml CPU_SECONDS SEED

It runs in an environment of its own, since the petab package cannot be installed beside Hydra, and compiles
the model into the working directory.
"""

import json
import logging
import statistics
import sys
import time
import warnings
from importlib import import_module
from typing import Any

import numpy as np


def _gradient_seconds(problem: Any, x: Any) -> float:
    times = []
    for _ in range(5):
        began = time.process_time()
        problem.objective(x, sensi_orders=(0, 1))
        times.append(time.process_time() - began)
    return statistics.median(times)


def measure(path: str, budget: float, seed: int) -> dict[str, Any]:
    optimize, petab = import_module("pypesto.optimize"), import_module("pypesto.petab")
    began = time.perf_counter()
    problem = (importer := petab.PetabImporter.from_yaml(path)).create_problem(verbose=False)
    row = {"import": time.perf_counter() - began}
    row["gradient"] = _gradient_seconds(problem, np.array(importer.petab_problem.x_nominal_free_scaled))
    random, ends, began = np.random.default_rng(seed), [], time.process_time()
    while (left := budget - (time.process_time() - began)) > 0:
        problem.set_x_guesses([problem.get_full_vector(random.uniform(problem.lb, problem.ub))])
        fides = optimize.FidesOptimizer(hessian_update=None, verbose=0, options={"maxtime": max(left, 1.0)})
        found = optimize.minimize(problem, fides, n_starts=1, progress_bar=False).optimize_result[0].fval
        ends.append(float("inf" if found is None else found))
    return row | {"seconds": time.process_time() - began, "ends": ends}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))))
