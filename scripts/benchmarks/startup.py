"""The time of a new process: for a small fit by the command, and for a first gradient beside the peers.

Nothing is cached for a model, so with the kernels on disk every model starts as a new one does.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks import gradient
from benchmarks.report import hardware, markdown_table

_CASE = (
    "import json, sys; case = next(c for c in json.load(open(sys.argv[1])) if c['name'] == 'lotka_volterra')"
)
_OURS = f"{_CASE}; from benchmarks.gradient import value_and_gradient as f; f(case, 1e22)()"
# By path, so that the peers do not pay for importing this package and torch.
_PEER = f"{_CASE}; import runpy; runpy.run_path(sys.argv[2])['value_and_gradient'](sys.argv[3], case, 1e22)()"
_EXAMPLES = Path(__file__).parents[2] / "examples"
_TRAIN = [sys.executable, str(Path(__file__).parents[1] / "train.py")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--repeats", type=int, default=5, help="timed processes with a warm cache")
    parser.add_argument("--cases", type=Path, default=gradient.CASES, help="the reference cases, a JSON file")
    parser.add_argument("--command-only", action="store_true", help="leave out the peers")


def run(arguments: argparse.Namespace) -> int:
    _command(arguments.repeats)
    if not arguments.command_only:
        _first_gradient(arguments)
    print(hardware(("torch", "lightning", "numba", *["jax"] * (not arguments.command_only))))
    return 0


def _command(repeats: int) -> None:
    """They take turns, so that all see the same load. The first round fills the caches."""
    with tempfile.TemporaryDirectory() as folder:
        small = [f"model_file={_EXAMPLES / 'predator_prey.yaml'}", f"data.path={_EXAMPLES / 'pelts.csv'}"]
        commands = {
            "`import lightning`": [sys.executable, "-c", "import lightning"],
            "A small fit, with its report": [*_TRAIN, *small, f"output={folder}", "overwrite=true"],
            "`--help`": [*_TRAIN, "--help"],
        }
        rounds = [
            [_timed(own, stdout=subprocess.DEVNULL) for own in commands.values()] for _ in range(repeats + 1)
        ]
    medians = [statistics.median(own) for own in zip(*rounds[1:], strict=True)]
    rows = [[name, f"{x:.2f}", f"{x / medians[0]:.2f}"] for name, x in zip(commands, medians, strict=True)]
    print(markdown_table(["", "Seconds", "Over the import"], rows), end="\n\n")


def _first_gradient(arguments: argparse.Namespace) -> None:
    gradient.require(*gradient.PEERS)
    gradient.read_cases(arguments.cases)
    peers = str(Path(__file__).with_name("peers.py"))
    commands = {"fenrir_torch": [_OURS, str(arguments.cases)]}
    commands |= {name: [_PEER, str(arguments.cases), peers, name] for name in gradient.PEERS}
    empty, warm = {}, {}
    for name, command in commands.items():
        print(f"Timing {name}", file=sys.stderr, flush=True)
        with tempfile.TemporaryDirectory() as cache:
            empty[name] = _seconds(command, cache)
            warm[name] = statistics.median(_seconds(command, cache) for _ in range(arguments.repeats))
    rows = [
        [title, *(f"{x:.1f}" for x in (ours, *theirs)), f"{ours / min(theirs):.2f}"]
        for title, ours, theirs in (
            ("Warm caches", warm["fenrir_torch"], [warm[name] for name in gradient.PEERS]),
            ("Empty caches", empty["fenrir_torch"], [empty[name] for name in gradient.PEERS]),
            ("A new model", warm["fenrir_torch"], [empty[name] for name in gradient.PEERS]),
        )
    ]
    print(markdown_table(["", *(f"{name} (s)" for name in commands), "Ours / the faster peer's"], rows))
    print("\nThe peers use JAX's persistent compilation cache.")


def _seconds(command: list[str], cache: str) -> float:
    variables = {"NUMBA_CACHE_DIR": cache, "JAX_COMPILATION_CACHE_DIR": cache}
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])])
    return _timed([sys.executable, "-c", *command], env={**os.environ, **variables, "PYTHONPATH": paths})


def _timed(command: list[str], **options: Any) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, **options)
    return time.perf_counter() - began
