"""SBML against closed forms, and a part of its test suite."""

import copy
import pickle

import numpy as np
import pytest
from systems_biology import LAW, MATH, TIME, T, event, sbml

from benchmarks import suites
from fenrir_torch import FenrirLikelihood, Param, fit
from fenrir_torch.io import load_fit, load_sbml, save_fit

ONE = MATH.format("<cn>1</cn>")
AT_TWO = f"<apply><geq/>{TIME}<cn>2</cn></apply>"


@pytest.fixture
def load(tmp_path):
    def loaded(text, observed=None):
        (tmp_path / "model.xml").write_text(text, "utf-8")
        return load_sbml(tmp_path / "model.xml", observed)

    return loaded


def seen(prior, t=T):
    return FenrirLikelihood(prior).observe(t, prior(t).mean).numpy(force=True).T


def test_amounts_concentrations_and_parameters(load):
    prior = load(sbml(), ["A", "[A]", "t", "J"])
    decay = 3 * np.exp(-0.5 * T)
    for own in (prior, copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))):
        np.testing.assert_allclose(seen(own), [2 * decay, decay, 7 + 0 * T, decay], rtol=1e-6)


def test_a_growing_compartment_dilutes(load):
    rule = f'<listOfRules><rateRule variable="cell">{MATH.format("<cn>1</cn>")}</rateRule></listOfRules>'
    amount = 6 * np.exp(-0.5 * T)
    np.testing.assert_allclose(
        seen(load(sbml(rule, constant="false"), ["A", "[A]"])), [amount, amount / (2 + T)], rtol=1e-6
    )


def test_events_at_one_time_use_the_values_from_before(load):
    events = f"<listOfEvents>{event(AT_TWO, A='<ci>B</ci>')}{event(AT_TWO, B='<ci>A</ci>')}</listOfEvents>"
    left = 3 * np.exp(-1)
    np.testing.assert_allclose(seen(load(sbml(events)), [2.0]).ravel(), [3 - left, left], rtol=1e-6)


def test_a_trigger_that_holds_from_the_start_does_not_fire(load):
    events = f"<listOfEvents>{event(AT_TWO.replace('>2<', '>0<'), A='<cn>0</cn>')}</listOfEvents>"
    assert seen(load(sbml(events), ["[A]"]), [1.0]).item() == pytest.approx(3 * np.exp(-0.5))


def test_a_strict_trigger_fires_just_after_its_time(load):
    events = f"<listOfEvents>{event(AT_TWO.replace('geq', 'gt'), A='<cn>0</cn>')}</listOfEvents>"
    assert seen(load(sbml(events), ["[A]"]), [2.0, 2.001]).ravel() == pytest.approx([3 * np.exp(-1), 0])


def test_it_is_fitted_and_saved(load, tmp_path):
    prior, u = load(sbml(), ["B"]), 6 * -np.expm1(-0.8 * T) + 0.01 * np.cos(40 * T)
    prior["k"] = Param(0.1, lower=0)
    result = fit(likelihood := FenrirLikelihood(prior), T, u)
    assert result.estimates["k"] == pytest.approx(0.8, rel=0.01)
    save_fit(tmp_path / "fit.json", likelihood, result, T, u)
    assert load_fit(tmp_path / "fit.json").likelihood(T, u).item() == pytest.approx(result.nll, abs=1e-3)


def test_the_command_takes_it_as_a_model_file(train, tmp_path):
    (tmp_path / "model.xml").write_text(sbml(), "utf-8")
    rows = "".join(f"{t},{3 * np.exp(-0.8 * t) + 0.01 * np.cos(40 * t)}\n" for t in T)
    (tmp_path / "data.csv").write_text("time,A\n" + rows, "utf-8")
    assert train("model_file=model.xml data.path=data.csv +parameters.k.lower=0 output=out")[0] == 0
    assert load_fit("out").result.estimates["k"] == pytest.approx(0.8, rel=0.01)


def doubling(depth):
    calls = (f"<apply><ci>f{k - 1}</ci><ci>x</ci></apply>" if k else "<ci>x</ci>" for k in range(depth))
    bodies = (f"<lambda><bvar><ci>x</ci></bvar><apply><plus/>{own}{own}</apply></lambda>" for own in calls)
    listed = "".join(
        f'<functionDefinition id="f{k}">{MATH.format(x)}</functionDefinition>' for k, x in enumerate(bodies)
    )
    return sbml(
        f"<listOfFunctionDefinitions>{listed}</listOfFunctionDefinitions>",
        f"<apply><ci>f{depth - 1}</ci><ci>A</ci></apply>",
    )


REFUSED = {
    "algebraic rules": sbml(
        f"<listOfRules><algebraicRule>{MATH.format('<ci>k</ci>')}</algebraicRule></listOfRules>"
    ),
    "delay function": sbml(
        law=f"<apply>{TIME.replace('symbols/time', 'symbols/delay')}<ci>A</ci><cn>1</cn></apply>"
    ),
    **{
        f"events with a {x}": sbml(f"<listOfEvents>{event(AT_TWO, f'<{x}>{ONE}</{x}>')}</listOfEvents>")
        for x in ("delay", "priority")
    },
    "package 'comp'": sbml(root='xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1"'),
    "DOCTYPE": sbml().replace("<sbml ", '<!DOCTYPE sbml [<!ENTITY e "x">]><sbml '),
    "nested 1000 deep": sbml(law="<apply><minus/>" * 1001 + LAW + "</apply>" * 1001),
    "200,000 terms": doubling(40),
    "'kk' is unknown; did you mean 'k'": sbml(law="<ci>kk</ci>"),
    "depends on itself": sbml(law="<ci>J</ci>"),
    "k has no value": sbml().replace('value="0.5"', ""),
    "line 15: not valid XML": sbml()[:-3],
    "not SBML": "<html/>",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_supported_is_named(load, message):
    with pytest.raises(ValueError, match=message):
        load(REFUSED[message])


def test_every_fifth_case_of_the_suite(shared_data, tmp_path):
    folder = suites.unpacked(shared_data("petab/sbml_test_suite.tar.xz"), tmp_path)
    for case, in_scope in list(suites.sbml_cases(folder).items())[::5]:
        outcome = suites.sbml_outcome(max((folder / case).glob(f"{case}-sbml-*.xml")))
        assert outcome == "pass" or (not in_scope and "not supported" in outcome), (case, outcome)
