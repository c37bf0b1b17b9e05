"""Model files: what they mean, and how they are refused."""

import copy
import pickle
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch

from fenrir_torch import FenrirLikelihood, JointLikelihood, Param, fit
from fenrir_torch.io import load_model, parse_model
from fenrir_torch.io.model_files.operations import FUNCTIONS

EXAMPLES = Path(__file__).parents[2] / "examples"
DECAY = "equations:\n  x': -k*x\ninitial:\n  x: 2\nparameters:\n  k: {start: 1, lower: 0}\n"


def tensor(value):
    return torch.tensor(value, dtype=torch.float64)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_an_example_compiles_and_survives_copying_and_its_own_text(path):
    prior, t = load_model(path), [0.0, 1.0, 6.0]
    wanted = prior(t, backend="compiled").mean
    for other in (copy.deepcopy(prior), pickle.loads(pickle.dumps(prior)), parse_model(prior.source_text)):
        assert torch.equal(other(t).mean, wanted)


def test_a_second_order_equation_with_a_kick_matches_its_closed_form():
    prior, t = load_model(EXAMPLES / "kicked_spring.yaml"), np.linspace(0, 15, 31)
    prior.ζ, prior["ω"] = 0.0, 2.0
    kick, on, off = (np.maximum(t - start, 0) for start in (5, 10, 12))
    exact = np.cos(2 * t) + np.sin(2 * kick) / 2 + 0.75 * (np.cos(2 * off) - np.cos(2 * on))
    assert prior.state_names == ("x", "x'")
    np.testing.assert_allclose(prior(t).mean[:, 0].detach(), exact, atol=1e-6)


@pytest.mark.parametrize("pulse", ["pulse(t, 1, 2)", "(1 <= t < 2)", "where(t < 1, 0, t < end)"])
def test_a_short_pulse_is_found(pulse):
    prior = parse_model(f"equations:\n  dx/dt: {pulse} - x/500\ninitial: {{x: 0}}\nparameters: {{end: 2}}")
    exact = 500 * -np.expm1(-1 / 500) * np.exp(-998 / 500)
    assert prior([0, 1000]).mean[1, 0].item() == pytest.approx(exact, rel=1e-6)


def test_repeated_doses_inputs_and_definitions_in_any_order():
    prior = parse_model("""
        equations: {x': -rate*x, area': feed}
        initial: {x: 2*half, area: 0}
        definitions: {rate: half, half: k/2}
        parameters: {k: 1}
        inputs:
          feed: {times: [0, 2, 10], values: [0, 2, 2], interpolation: linear}
        doses:
          - {state: x, time: 1, every: 2, count: 2, amount: 3*k}
          - {state: area, time: [1, 2], amount: [10, 20*k]}
    """)
    exact = np.exp(-2) + 3 * np.exp(-1.5) + 3 * np.exp(-0.5)
    assert prior([0, 4]).mean[1].tolist() == pytest.approx([exact, 36], rel=1e-6)


NAMES = "S I E N NO on null lambda gamma β pi exp k₁ step order training type forward t0 y0 doses schema"


@pytest.mark.parametrize("name", NAMES.split())
def test_any_name_is_ordinary_and_keeps_its_spelling(name):
    prior = parse_model(DECAY.replace("k", name).replace(f"-{name}*x", f"-1e-3*{name}*x*1e3")).train()
    assert (prior.step, prior.t0, prior.y0, prior.doses) == (None, None, None, ())
    prior.step, prior.order, prior.t0 = 0.25 if name != "step" else None, 4, 0.0
    t = np.linspace(0, 2, 5)
    likelihood = FenrirLikelihood(pickle.loads(pickle.dumps(prior)), noise_var=1e-4)
    if name in ("NO", "step", "training", "y0"):
        result = fit(likelihood, t, 2 * np.exp(-0.7 * t))
        assert result.parameters == pytest.approx({name: 0.7}, rel=1e-3)
    joint = JointLikelihood.replicate(likelihood, "ab", per_run=[name])
    joint["a"].prior[name] = 3.0
    assert joint["a"].prior.vector_field(tensor(0), torch.ones(1)).item() == pytest.approx(-3)
    assert joint["b"].prior[name].requires_grad
    assert len(list(joint.parameters())) == 1


def test_a_fixed_parameter_may_be_called_diffusion():
    prior = parse_model("equations: {x': -diffusion*x}\ninitial: {x: 1}\nparameters: {diffusion: 2}")
    assert prior.diffusion is None
    assert prior([0, 1]).mean[1, 0].item() == pytest.approx(np.exp(-2), rel=1e-6)


def test_every_function_has_the_same_value_and_gradient_on_both_backends():
    calls = [
        f"{name}({', '.join(['x/4', 'k', '3'][: f.arguments.count(',') + 1])})"
        for name, f in FUNCTIONS.items()
        if name not in ("change", "sign", "floor", "ceil", "mod", "pulse")  # only one backend locates jumps
    ]
    text = DECAY.replace("-k*x", f"-k*x + ({' + '.join(calls)})/100".replace("acosh(", "acosh(1 + "))
    found = []
    for backend in ("compiled", "torch"):
        prior = parse_model(text)
        prior.step, prior.order = 0.1, 2
        nll = FenrirLikelihood(prior, backend=backend)([0, 0.2], [2, 1.5])
        found.append([nll.item(), torch.autograd.grad(nll, list(prior.parameters()))[0].item()])
    assert found[0] == pytest.approx(found[1], rel=1e-8)


@pytest.mark.parametrize("power", ["x^2", "x**(3 - 1)", "x^n"])
def test_a_whole_power_is_smooth_at_zero(power):
    prior = parse_model(f"equations: {{x': 1 + {power}}}\ninitial: {{x: 0}}\nparameters: {{n: 2}}")
    assert prior([0, 1]).mean[1, 0].item() == pytest.approx(np.tan(1), rel=1e-6)


@pytest.mark.parametrize("name", ["ka", "Cl", "dose"])
def test_a_batch_of_parameters_is_each_of_them(name):
    def nll(value):
        prior = load_model(EXAMPLES / "theophylline.yaml")
        prior[name], prior.step = Param(value), 0.1
        return FenrirLikelihood(prior)([1, 2], [3, 4])

    assert nll([1.0, 2.0]).tolist() == pytest.approx([nll(1.0).item(), nll(2.0).item()], rel=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_a_word_processor(tmp_path, encoding):
    text = DECAY.replace("'", "’").replace("-k*", "–k·").replace("k", "µ").replace("\n  ", "\r\n\t")
    (tmp_path / "m.yaml").write_bytes(text.encode(encoding))
    with pytest.warns(UnicodeWarning, match="Windows-1252") if encoding == "cp1252" else nullcontext():
        prior = load_model(tmp_path / "m.yaml")
    assert prior.vector_field(tensor(0), torch.ones(1)).item() == pytest.approx(-1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-k*x", "-K*x", "line 2: in x', the name 'K' is unknown; did you mean 'k'?"),
        ("-k*x", "-k x", "line 2: in x', expected an operator such as * after '-k'"),
        ("-k*x", "-k*x²", "write a power as x^2"),
        ("-k*x", "-0,5*k*x", "a decimal mark is a point"),
        ("-k*x", "k*epx(x)", "did you mean 'exp'?"),
        ("-k*x", "k*pulse(1, 2)", "pulse(t, start, end)"),
        ("-k*x", "- k*x", "line 2: not valid YAML"),
        ("-k*x", "k.real", "found '.'"),
        ("-k*x", "__import__(k)", "found '_'"),
        ("-k*x", "(" * 50 + "k" + ")" * 50, "nested 40 deep"),
        ("-k*x", "k" + "+k" * 3000, "5000 characters"),
        ("-k*x", "[" * 5000, "nested 8 deep"),
        ("-k*x", "k # " + "x" * 8_000_000, "limit of 8,000,000 characters"),
        ("-k*x", "&a [k]", "line 2: YAML's anchors"),
        ("-k*x", "*a", "line 2: YAML's anchors"),
        ("-k*x", "!!float 1", "line 2: YAML's anchors"),
        ("-k*x", "-x", "line 6: k is estimated but not used"),
        ("-k*x", "-k*x\n  x': k", 'line 3: "x\'" is given twice; it is also on line 2'),
        ("-k*x", "-k*x\n  dx/dt: k", "line 3: 'x' already has a meaning"),
        ("x':", "x'':", "line 3: initial needs a value for x'"),
        ("x':", "x:", "line 2: write an equation as"),
        ("x: 2", "x: k*t", "line 4: x may depend on parameters only"),
        ("start: 1", "start: 0,5", "line 6: k has no setting '5'"),
        ("start: 1", "start:1", "put a space after the colon"),
        ("start: 1", "start: -1", "outside its bounds"),
        ("start: 1, ", "", "k needs start"),
        ("k", "diffusion", "line 6: a fit has its own estimate called diffusion"),
        ("k", "t", "t is the time"),
        (
            "parameters",
            "parameter",
            "line 5: a model file has no setting 'parameter'; did you mean 'parameters'",
        ),
        ("initial", "definitions: {a: b, b: a}\ninitial", "go in a circle"),
        ("initial", "doses: {state: x, time: 0, amount: 1, every: 1, count: 1e9}\ninitial", "count"),
        ("initial", "inputs: {u: {times: [0, 1], values: [0, 1]}}\ninitial", "u needs interpolation"),
        ("initial", "---\ninitial", "only one model"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_names_its_line(old, new, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        parse_model(DECAY.replace(old, new))
