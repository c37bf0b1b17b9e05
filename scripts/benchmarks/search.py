"""The default fit on published PEtab problems from random starts, beside pyPESTO with AMICI and fides.

Each fit is kept as it ends, so an interrupted run goes on where it stopped. Every fit has one thread.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import suites
from benchmarks.report import hardware, markdown_table

EASY = ("Perelson", "Boehm", "Rahman", "Bruno", "Sneyd")
HARD = ("Crauste", "Elowitz", "Borghans", "Zhao", "Weber", "Raia", "Blasi")
LARGE = ("Bachmann", "Lucarelli", "SalazarCavazos")
PARTS = ("easy", "hard", "gradient")
_SUCCESS, _MISSED, _LONG = 0.1, 1.92, 120


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--real", type=Path, required=True, help="the folder with data/petab and reference")
    parser.add_argument("--peer", type=Path, help="a Python that has amici, pypesto, fides and petab")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--problems", nargs="+", default=[*EASY, *HARD, *LARGE])
    parser.add_argument("--seed", type=int, default=100, help="the first of ours")
    parser.add_argument("--output", type=Path, default=Path("outputs/search"))


def _loaded(file: Path) -> tuple[Any, Any]:
    import torch

    from fenrir_torch import Objective
    from fenrir_torch.io import load_petab

    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    problem = load_petab(file)
    return problem, Objective(problem.likelihood, problem.t, problem.u, limit=True)


def _fit(file: Path, best: float, seconds: float, seed: int) -> dict[str, Any]:
    """Like the peer's, its time begins once the model is compiled."""
    from lightning.pytorch import Callback

    from fenrir_torch import FenrirModule
    from fenrir_torch.fitting.training import train

    (problem, limit), reached = _loaded(file), list[float]()
    lower, upper = np.array([*limit.bounds.values()]).T
    plain = np.array(
        [x.entry.text("parameterScale") == "lin" for x in problem.study.parameters.values() if x.estimated]
    )
    shares = np.random.default_rng(seed).random(len(lower))
    with np.errstate(all="ignore"):
        limit.assign(np.where(plain, lower + shares * (upper - lower), lower * (upper / lower) ** shares))

    class Watch(Callback):
        def on_train_batch_start(self, trainer: Any, module: Any, *_: Any) -> None:
            stage, closure = module.stage, module.stage.closure

            def watched() -> float:
                value = float(closure())
                if not (reached or stage.objective.setting.linear) and stage.value < best + _SUCCESS:
                    reached.append(time.process_time() - began)
                return value

            stage.closure = watched

    began = time.process_time()
    module = FenrirModule(problem.likelihood, problem.t, problem.u, seed=seed, max_seconds=seconds)
    result = train(module, False, [Watch()])
    return {
        "nll": result.nll,
        "reached": reached[0] if reached and result.nll < best + _SUCCESS else math.inf,
        "cpu": time.process_time() - began,
        "seconds": result.seconds,
        "converged": result.converged,
        "unsettled": any("unsettled" in note for note in result.notes),
    }


def _gradient(file: Path) -> dict[str, Any]:
    import resource

    limit, times = _loaded(file)[1], []
    lower, upper = np.array([*limit.bounds.values()]).T
    for k in range(9):  # each at a new point
        began, x = time.process_time(), np.clip(limit.x * (1 + 1e-6 * k), lower, upper)
        limit.value_and_gradient(x)
        limit.information(x)
        times.append(time.process_time() - began)
    return {
        "seconds": statistics.median(times),
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    }


class _Study:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.output = arguments, arguments.output.absolute()
        self.known = json.loads((arguments.real / "reference/petab.json").read_bytes())
        self.folder = suites.unpacked(arguments.real / "data/petab/benchmarks.tar.xz", self.output)
        self.fits: list[dict[str, Any]] = []

    def chosen(self, *names: str) -> list[str]:
        return [
            x for name in names if name in self.arguments.problems for x in self.known if x.startswith(name)
        ]

    def kept(self, path: str, make: Any) -> Any:
        if not (file := self.output / f"{path}.json").exists():
            file.parent.mkdir(exist_ok=True)
            file.write_text(json.dumps(make()), "utf-8")
        return json.loads(file.read_bytes())

    def ours(self, name: str, seconds: int, count: int) -> list[dict[str, Any]]:
        file, best, first = (
            suites.problem_file(self.folder, name),
            self.known[name]["best_known"],
            self.arguments.seed,
        )
        rows = [
            self.kept(f"fits/{name}_{k}", partial(_fit, file, best, seconds, k))
            for k in range(first, first + count)
        ]
        self.fits += (rows := [row | {"gap": row["nll"] - best, "allowed": seconds} for row in rows])
        return rows

    def peer(self, name: str, seconds: int, seed: int) -> dict[str, Any]:
        def make() -> Any:
            if (python := self.arguments.peer) is None:
                raise SystemExit("--peer must name a Python that has amici, pypesto, fides and petab")
            script, file = Path(__file__).with_name("pypesto_peer.py"), suites.problem_file(self.folder, name)
            settings = os.environ | {
                "PATH": f"{python.absolute().parent}{os.pathsep}{os.environ['PATH']}",
                "OMP_NUM_THREADS": "1",
            }
            command = [python.absolute(), script, file, str(seconds), str(seed)]
            return json.loads(
                subprocess.check_output(command, cwd=self.output / "peer", env=settings).splitlines()[-1]
            )

        found: dict[str, Any] = self.kept(f"peer/{name}_{seed}", make)
        return found | {
            "gaps": np.nan_to_num(found["ends"], nan=np.inf) - (self.known[name]["best_known"] or 0)
        }

    def easy(self) -> str:
        rows = []
        for name in self.chosen(*EASY):
            fits, peer = self.ours(name, 60, 10), self.peer(name, 0 if name.startswith(EASY[0]) else _LONG, 0)
            first, hits = statistics.mean(x["reached"] for x in fits), int((peer["gaps"] < _SUCCESS).sum())
            rival = (
                [f"{peer['seconds'] / hits:.3g} ({hits})", f"{peer['seconds'] / hits / first:.1f}×"]
                if hits
                else ["-"] * 2
            )
            whole = statistics.median(x["cpu"] for x in fits)
            rows.append(
                [name, str(sum(x["gap"] < _SUCCESS for x in fits)), f"{first:.2g}", f"{whole:.2g}", *rival]
            )
        return markdown_table(
            [
                "Problem",
                "Successes of 10",
                "First reached (s)",
                "Whole fit (s)",
                "pyPESTO, s a success (count)",
                "Ratio",
            ],
            rows,
        )

    def hard(self) -> str:
        rows = []
        for name in self.chosen(*HARD):
            gaps = (
                [x["gap"] for x in self.ours(name, _LONG, 3)],
                [self.peer(name, _LONG, k)["gaps"].min() for k in range(3)],
            )
            rows.append([name, *(", ".join(f"{x:z.2f}" for x in sorted(own)) for own in gaps)])
        return markdown_table(["Problem", "Above the best known NLL", "pyPESTO"], rows)

    def gradient(self) -> str:
        def apart(name: str) -> Any:
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                return process.submit(_gradient, suites.problem_file(self.folder, name)).result()

        rows = []
        for name in self.chosen(*EASY, *HARD, *LARGE):
            ours = self.kept(f"gradients/{name}", partial(apart, name))
            peer = self.peer(name, 0 if name.startswith((EASY[0], *LARGE)) else _LONG, 0)
            times = (f"{1e3 * x:.3g}" for x in (ours["seconds"], peer["gradient"]))
            rows.append(
                [
                    name,
                    *times,
                    f"{peer['gradient'] / ours['seconds']:.1f}×",
                    f"{ours['memory']:.0f}",
                    f"{peer['import']:.0f}",
                ]
            )
        return markdown_table(
            ["Problem", "ms", "AMICI (ms)", "Ratio", "Peak memory (MB)", "AMICI's import (s)"], rows
        )


def run(arguments: argparse.Namespace) -> int:
    study = _Study(arguments)
    for part in arguments.parts:
        print(getattr(study, part)(), "\n", flush=True)
    if fits := study.fits:
        missed = [x for x in fits if x["gap"] > _MISSED]
        print(
            f"Of {len(fits)} fits, {sum(x['converged'] for x in fits)} converged. {len(missed)} ended "
            f"over {_MISSED} nats above the best known, "
            f"{sum(not x['unsettled'] for x in missed)} of them with no warning. "
            f"The longest took {max(x['seconds'] / x['allowed'] for x in fits):.2f} of its max_seconds."
        )
    print(hardware(("torch", "numba")))
    return 0
