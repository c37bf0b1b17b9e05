"""The first value and gradient in a new process, imports included, on Lotka–Volterra.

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

from benchmarks import gradient
from benchmarks.report import hardware, markdown_table

_CASE = (
    "import json, sys; case = next(c for c in json.load(open(sys.argv[1])) if c['name'] == 'lotka_volterra')"
)
_OURS = f"{_CASE}; from benchmarks.gradient import value_and_gradient as f; f(case, 1e22)()"
# By path, so that the peers do not pay for importing this package and torch.
_PEER = f"{_CASE}; import runpy; runpy.run_path(sys.argv[2])['value_and_gradient'](sys.argv[3], case, 1e22)()"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--repeats", type=int, default=3, help="timed processes with a warm cache")
    parser.add_argument("--cases", type=Path, default=gradient.CASES, help="the reference cases, a JSON file")


def run(arguments: argparse.Namespace) -> int:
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
    print(f"\nThe peers use JAX's persistent compilation cache.\n{hardware(('torch', 'numba', 'jax'))}")
    return 0


def _seconds(command: list[str], cache: str) -> float:
    variables = {"NUMBA_CACHE_DIR": cache, "JAX_COMPILATION_CACHE_DIR": cache}
    began = time.perf_counter()
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])])
    subprocess.run(
        [sys.executable, "-c", *command], env={**os.environ, **variables, "PYTHONPATH": paths}, check=True
    )
    return time.perf_counter() - began
