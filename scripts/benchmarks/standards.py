"""The SBML Test Suite, PEtab's test suite, and the likelihoods of published PEtab problems."""

import argparse
import json
import math
import warnings
from collections import Counter
from pathlib import Path

from benchmarks import suites
from benchmarks.report import hardware, markdown_table

PARTS = ("petab", "sbml", "published")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--real", type=Path, required=True, help="the folder with data/petab and reference")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--output", type=Path, default=Path("outputs/standards"))


def _petab(folder: Path) -> bool:
    faults = {"v2.0.0/math": suites.math_faults(folder / "v2.0.0/math/math_tests.yaml")}
    with warnings.catch_warnings(action="ignore"):
        faults |= {
            str(case.relative_to(folder)): suites.petab_faults(case)
            for case in sorted(folder.glob("*/sbml/0*"))
        }
    counts = Counter((name.rstrip("/0123456789"), not own) for name, own in faults.items())
    rows = [
        [kind, str(counts[kind, True]), str(counts[kind, False])]
        for kind in dict.fromkeys(kind for kind, _ in counts)
    ]
    print(
        markdown_table(["PEtab's cases", "Pass", "Fail"], rows),
        *(f"{x}: {own}" for x, own in faults.items() if own),
        "",
        sep="\n",
    )
    return not any(faults.values())


def _sbml(folder: Path) -> bool:
    counts, kinds = Counter[tuple[bool, str]](), ("pass", "refused", "wrong")
    for case, in_scope in suites.sbml_cases(folder).items():
        outcomes = [suites.sbml_outcome(file) for file in sorted((folder / case).glob(f"{case}-sbml-*.xml"))]
        worst = max(outcomes, key=lambda text: kinds.index(text.partition(":")[0]))
        counts[in_scope, worst.partition(":")[0]] += 1
        if worst.startswith("wrong") or (in_scope and worst != "pass"):
            print(f"{case}: {worst}")
    rows = [
        [title, *(str(counts[own, kind]) for kind in kinds)]
        for title, own in (("In scope", True), ("Others", False))
    ]
    print(markdown_table(["SBML's cases, in each level", "Pass", "Refused", "Wrong"], rows), "\n")
    passed = counts[True, "pass"] >= 0.95 * sum(counts[True, kind] for kind in kinds)
    return passed and not counts[True, "wrong"] + counts[False, "wrong"]


def _published(folder: Path, reference: Path) -> bool:
    rows, fine = [], True
    for name, known in json.loads(reference.read_bytes()).items():
        found, right = suites.nominal(suites.problem_file(folder, name)), known["nominal_nll"]
        fine &= math.isfinite(found["nll"]) and (
            right is None or abs(found["nll"] - right) <= 1e-3 + 1e-7 * abs(right)
        )
        off = "-" if right is None else f"{abs(found['nll'] - right):.0e}"
        rows.append(
            [
                name,
                str(known["states"]),
                f"{found['nll']:.4f}",
                off,
                f"{found['load']:.2f}",
                f"{found['call']:.1f}",
            ]
        )
    print(
        markdown_table(["Problem", "States", "NLL", "Off by", "Loading (s)", "The first call (s)"], rows),
        "\n",
    )
    return fine


def run(arguments: argparse.Namespace) -> int:
    def folder(name: str) -> Path:
        return suites.unpacked(arguments.real / f"data/petab/{name}.tar.xz", arguments.output)

    parts = {
        "petab": lambda: _petab(folder("test_suite")),
        "sbml": lambda: _sbml(folder("sbml_test_suite")),
        "published": lambda: _published(folder("benchmarks"), arguments.real / "reference/petab.json"),
    }
    passed = [parts[name]() for name in arguments.parts]
    print(hardware(("torch", "numba", "python-libsbml")))
    return int(not all(passed))
