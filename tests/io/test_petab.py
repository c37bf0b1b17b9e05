"""PEtab against a closed form, its test suite, and published problems."""

import json
import math
import pickle
import random
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import curve_fit
from systems_biology import DATA, DOSES, T, made, write_problem

from benchmarks import suites
from fenrir_torch import Objective, fit
from fenrir_torch.inference import predict, profile
from fenrir_torch.io import load_fit, load_petab
from fenrir_torch.io.model_files.operations import evaluate
from fenrir_torch.io.petab.formulas import parse_formula

U = np.concatenate([*DATA.values()])


def curve(_=None, k=0.5, scale=30.0):
    return np.concatenate([made(T, x, k, scale) for x in DOSES.values()])


def nll_of(problem):
    return problem.likelihood(problem.t, problem.u).item()


@pytest.mark.parametrize(
    ("scale", "density", "noise", "logpdf"),
    [
        ("lin", "normal", "", lambda h: stats.norm.logpdf(U, h, 1.5)),
        ("lin", "normal", " + 0.1*seen", lambda h: stats.norm.logpdf(U, h, 1.5 + 0.1 * h)),
        ("lin", "laplace", "", lambda h: stats.laplace.logpdf(U, h, 1.5)),
        ("log10", "normal", "", lambda h: stats.lognorm.logpdf(U, 1.5 * math.log(10), 0, h)),
        ("log", "normal", "/B", lambda h: stats.lognorm.logpdf(U, 45 / h, 0, h)),
        ("log", "laplace", "", lambda h: stats.loglaplace.logpdf(U, 1 / 1.5, 0, h)),
    ],
)
def test_each_noise_has_its_value_and_gradient(tmp_path, scale, density, noise, logpdf):
    table = "observableId,observableFormula,noiseFormula,observableTransformation,noiseDistribution\n"
    table += f"seen,observableParameter1_seen*B,noiseParameter1_seen{noise},{scale},{density}"
    problem = load_petab(write_problem(tmp_path, observables=table))
    assert nll_of(problem) == pytest.approx(-logpdf(curve()).sum(), abs=1e-3)
    slope = (logpdf(curve(k=0.5 - 1e-6)) - logpdf(curve(k=0.5 + 1e-6))).sum() / 2e-6
    for limit in (False, True):
        objective = pickle.loads(
            pickle.dumps(Objective(problem.likelihood, problem.t, problem.u, limit=limit))
        )
        assert objective.labels == ("k", "scale", "sd")
        assert objective.value_and_gradient(objective.x)[1][0] == pytest.approx(slope, rel=1e-4)


def test_the_fit_and_its_intervals_are_those_of_least_squares(tmp_path):
    problem = load_petab(write_problem(tmp_path))
    result, (values, covariance) = (
        fit(problem.likelihood, problem.t, problem.u),
        curve_fit(curve, None, U, [0.7, 40]),
    )
    squares, freedom = ((U - curve(None, *values)) ** 2).sum(), len(U) - 2
    assert list(result.estimates.values()) == pytest.approx([*values, np.sqrt(squares / len(U))], rel=1e-4)
    assert [result.adjusted_errors[x] for x in ("k", "scale")] == pytest.approx(
        np.sqrt(np.diag(covariance)), rel=0.02
    )
    wanted = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], freedom))
    assert result.intervals()["sd"] == pytest.approx(wanted, rel=1e-3)
    assert profile(problem.likelihood, problem.t, problem.u, result, "sd")["sd"].interval == pytest.approx(
        wanted, rel=5e-3
    )
    assert predict(problem.likelihood, result, T).observed["low"].mean.ravel() == pytest.approx(
        made(T, 1, *values), rel=1e-4
    )


def test_a_prior_on_the_scale_has_its_mode_on_the_scale(tmp_path):
    table = "parameterId,parameterScale,lowerBound,upperBound,nominalValue,estimate,"
    table += "objectivePriorType,objectivePriorParameters\n"
    table += "k,lin,0,9,0.7,0\nscale,lin,1,99,30,1\nsd,lin,1,3,2,0\n"
    table += "idle,log10,1e-3,1e3,1,1,parameterScaleNormal,1;0.5"
    problem = load_petab(write_problem(tmp_path, parameters=table))
    result = fit(problem.likelihood, problem.t, problem.u, priors=problem.priors)
    assert result.estimates["idle"] == pytest.approx(10, rel=1e-3)
    assert result.log_prior == pytest.approx(stats.norm.logpdf(0, 0, 0.5), abs=1e-5)


def test_the_command_writes_tables_to_go_on_from(train, tmp_path):
    write_problem(tmp_path)
    assert train("petab=problem.yaml output=out")[::2] == (0, "")
    saved, simulated = load_fit("out"), pd.read_csv("out/petab_simulations.tsv", sep="\t")
    assert simulated["simulation"].tolist() == pytest.approx(
        curve(None, *[*saved.result.estimates.values()][:2]), rel=1e-6
    )
    Path("out/petab_parameters.tsv").replace("parameters.tsv")
    assert nll_of(load_petab("problem.yaml")) == pytest.approx(saved.result.nll, abs=1e-3) == nll_of(saved)
    assert Path("out/report.html").read_text("utf-8").count("<img") >= 3
    assert "does not go with petab" in train("petab=problem.yaml noise.per_column=true")[2]


def test_jobs_share_its_starts(train, tmp_path):
    write_problem(tmp_path)
    for shard in range(2):
        assert (
            train(f"experiment=starts starts=4 petab=problem.yaml shards=2 shard={shard} output=out")[0] == 0
        )
    assert train("experiment=gather output=out")[0] == 0
    result = load_fit("out").result
    assert (result.starts, result.estimates["k"]) == (
        4,
        pytest.approx(curve_fit(curve, None, U)[0][0], rel=1e-3),
    )


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\t\t\r\n").encode("utf-8-sig") + b"\t\t\r\n",
        lambda text: text.encode("utf-16"),
        lambda text: re.sub(r"[^\t\n]+", r'"\g<0>"', text).replace("\t", ",").encode(),
        lambda text: (
            text.replace(".", ",")
            .replace("\t", ";")
            .replace(";1\n", ";TRUE\n" if "estimate" in text else ";1\n")
            .encode()
        ),
    ],
)
def test_tables_from_a_spreadsheet(tmp_path, saved):
    clean = nll_of(load_petab(path := write_problem(tmp_path)))
    for table in tmp_path.glob("*.tsv"):
        table.write_bytes(saved(table.read_text("utf-8")))
    assert nll_of(load_petab(path)) == pytest.approx(clean, abs=1e-9)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "measurements",
            "seen,high,1.0,",
            "seen,hihg,1.0,",
            "row 15, column 'simulationConditionId'.*did you mean 'high'",
        ),
        ("measurements", "low,0.5,", "low,-1,", "row 2, column 'time': this is before"),
        ("measurements", "low,0.5,", "low,soon,", "row 2, column 'time': expected a number"),
        (
            "measurements",
            ",scale,",
            ",scale;2,",
            "row 2, column 'observableParameters': seen has 1 placeholder",
        ),
        ("measurements", ",sd", ",0", "row 2, column 'noiseParameters': the noise must be positive"),
        ("measurements", "noiseParameters", "noiseParameter", "did you mean 'noiseParameters'"),
        ("conditions", "A", "C", "row 2, column 'C': the model has no"),
        ("conditions", "A", "k", "k is in the parameter table"),
        ("conditions", "high", "low", "row 3, column 'conditionId': 'low' is also in row 2"),
        ("observables", "*B", "*__import__('os')", "row 2, column 'observableFormula'"),
        ("observables", "*B", "*b", "'b' is neither in the model"),
        ("parameters", "1e-4,1e3", "-4,3", "row 2, column 'lowerBound'.*natural units"),
        ("parameters", "estimate", "fit", "the column 'estimate' is missing"),
        ("index", "model.xml", "'https://example.invalid/model.xml'", "nothing is fetched"),
        ("index", "format_version: 1", "format_version: 1\nextensions: {sciml: 1}", "not supported: sciml"),
    ],
)
def test_a_mistake_names_its_place(tmp_path, file, old, new, message):
    with pytest.raises(ValueError, match=f"{file.replace('index', 'problem')}.*{message}"):
        load_petab(write_problem(tmp_path, **{file: (old, new)}))


def test_any_text_is_a_formula_or_a_value_error():
    draw, parsed = random.Random(0), 0
    words = [
        *"+-*/^(),!<>;.'[x12 ",
        "**",
        "&&",
        "||",
        "==",
        "1e999",
        "log(",
        "piecewise(",
        "min(",
        "true",
        "é",
        "(" * 200,
    ]
    for _ in range(20_000):
        try:
            formula = parse_formula("".join(draw.choices(words, k=draw.randint(0, 7))))
        except ValueError:
            continue
        parsed += isinstance(evaluate(formula, {step.name: 2.0 for step in formula}), float)
    assert parsed > 300


@pytest.mark.filterwarnings("ignore:.*outside the bounds")
def test_the_test_suite(shared_data, tmp_path):
    folder = suites.unpacked(shared_data("petab/test_suite.tar.xz"), tmp_path)
    assert suites.math_faults(folder / "v2.0.0/math/math_tests.yaml") == []
    assert [suites.petab_faults(case) for case in sorted(folder.glob("*/sbml/0*"))] == [[]] * 51


def test_published_problems(shared_data, tmp_path):
    folder = suites.unpacked(shared_data("petab/benchmarks.tar.xz"), tmp_path)
    for name, known in json.loads(
        (shared_data("petab").parents[1] / "reference/petab.json").read_bytes()
    ).items():
        if known["nominal_nll"] is not None and known["conditions"] < 17 and known["states"] < 40:
            found = suites.nominal(suites.problem_file(folder, name))["nll"]
            assert found == pytest.approx(known["nominal_nll"], abs=1e-3), name
