import json
import math
from pathlib import Path

import pytest

from benchmarks import app, gradient
from benchmarks.gradient import Timing
from benchmarks.report import markdown_table

CASES = json.loads((Path(__file__).parents[1] / "fixtures" / "likelihood.json").read_text("utf-8"))


@pytest.mark.parametrize("name", gradient.SYSTEMS)
def test_the_timed_call_gives_the_exact_value(name):
    case = next(case for case in CASES if case["name"] == name)
    exact = case["results"][len(case["results"]) // 2]
    call = gradient.value_and_gradient(case, exact["diffusion"])
    assert call() == pytest.approx(exact["nll"], rel=1e-6, abs=1e-6)


def test_only_a_peer_with_a_finite_value_counts():
    ours, slow, fast, broken = Timing(1, 0), Timing(80, 0), Timing(40, 0), Timing(2, math.nan)
    assert gradient.speedup(ours, [slow, fast]) == "40.0×"
    assert gradient.speedup(ours, [slow, broken]) == "80.0×"
    assert gradient.speedup(ours, [broken]) == "no peer"


@pytest.mark.parametrize("argv", [[], ["gradient"], ["--repeats", "3"]])
def test_the_default_suite_says_how_to_install_the_peers(argv, monkeypatch):
    monkeypatch.setattr(gradient, "find_spec", lambda name: None)
    with pytest.raises(SystemExit, match=r"probdiffeq, rodeo.*\[peers\]"):
        app.main(argv)


def test_the_table_is_markdown():
    assert markdown_table(["a", "b"], [["x", "1"]]) == "| a | b |\n| --- | ---: |\n| x | 1 |"
