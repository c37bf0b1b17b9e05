"""The command line of the benchmarks: a suite's name, then that suite's options."""

import argparse
import sys
from collections.abc import Sequence

from benchmarks import (
    classical,
    coverage,
    diagnosis,
    gradient,
    house,
    posterior,
    recovery,
    scaling,
    search,
    standards,
    startup,
)

# Each suite has `add_arguments(parser)` and `run(arguments)`, which returns an exit status.
SUITES = {
    "gradient": gradient,
    "classical": classical,
    "startup": startup,
    "scaling": scaling,
    "recovery": recovery,
    "search": search,
    "standards": standards,
    "coverage": coverage,
    "diagnosis": diagnosis,
    "house": house,
    "posterior": posterior,
}
DEFAULT = "gradient"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=f"Run a benchmark suite (default: {DEFAULT}).")
    suites = parser.add_subparsers(dest="suite", required=True)
    for name, suite in SUITES.items():
        summary = (suite.__doc__ or "").split("\n")[0]
        suite.add_arguments(suites.add_parser(name, help=summary.replace("%", "%%"), description=summary))
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help")):
        words.insert(0, DEFAULT)
    arguments = parser.parse_args(words)
    raise SystemExit(SUITES[arguments.suite].run(arguments))
