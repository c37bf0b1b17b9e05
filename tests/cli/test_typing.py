"""The command takes words as they were typed, and refuses those that nothing would read."""

import io
import json
import random
import shlex
import subprocess
import sys

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

import fenrir_torch
from fenrir_torch.cli.words import as_hydra_takes, revealed
from fenrir_torch.io.fits import results
from fenrir_torch.support.shell import override

MODEL = (
    "equations:\n  y': -β*y\ninitial:\n  y: {start: 5, lower: 0}\nparameters:\n  β: {start: 1, lower: 0}\n"
)
ROWS = "0,10.1\n1,7.3\n2,5.5\n4,3.1\n8,0.9\n"
FIT = "model_file=m.yaml data.path=t.csv output=fit"


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "m.yaml").write_text(MODEL, "utf-8")
    (tmp_path / "t.csv").write_text("time,y\n" + ROWS, "utf-8")


def value_of(*words):
    def plain(node):
        if isinstance(node, dict):
            return {revealed(key): plain(own) for key, own in node.items()}
        return node

    (parsed,) = OverridesParser.create().parse_overrides(as_hydra_takes(words))
    return plain(parsed.value())


@pytest.mark.parametrize(
    ("words", "value"),
    [
        (["output=2024_01_05"], "2024_01_05"),
        (["output=1e3"], "1e3"),
        (["output=007"], "007"),
        (["data.path=C:\\données (1)\\a,b.csv"], "C:\\données (1)\\a,b.csv"),
        (["data.path=my", "data.csv"], "my data.csv"),
        (["data.time=Time (h)"], "Time (h)"),
        (["data.columns=[hare,", "lynx]"], ["hare", "lynx"]),
        (["data.columns=hare,lynx"], ["hare", "lynx"]),
        (["data.columns=[Lièvre (k), Lynx [k]]"], ["Lièvre (k)", "Lynx [k]"]),
        (["data.columns=prey:a", "data.columns=predator:b"], {"prey": "a", "predator": "b"}),
        (["data.columns={β:[a b,c]}"], {"β": ["a b", "c"]}),
        (["derived.half=log(2)/k"], "log(2)/k"),
    ],
)
def test_words_are_taken_as_typed(words, value):
    assert value_of(*words) == value


@pytest.mark.parametrize(
    "word",
    [
        "model.y0=[30,4]",
        "data.path='a b.csv'",
        'data.columns=["hare (1000s)",lynx]',
        "data.columns={predator:lynx}",
        "output=${model._target_}",
        "~simulation",
        "seed=range(1,4)",
        "data.path=null",
        "doses=[{state:prey,time:[2,5],amount:10}]",
    ],
)
def test_what_hydra_takes_is_left_alone(word):
    assert as_hydra_takes([word]) == [word]


def test_advice_survives_a_shell():
    draw = random.Random(0)
    for _ in range(300):
        a, b = (
            "x" + "".join(draw.choices("ab é(β)[]{},:='\"\\$%/#1", k=draw.randint(0, 6))) + "z" for _ in "ab"
        )
        if "${" in a + b:  # Hydra's interpolation
            continue
        for key, value in (("data.path", a), ("data.columns", {"y": [a, b]}), ("data.columns", [a, b])):
            assert value_of(*shlex.split(override(key, value))) == value


def test_names_with_accents_spaces_and_parentheses(train, tmp_path):
    (tmp_path / "données (1).csv").write_text("Durée (h),Conc. (µg/L)\n" + ROWS, "utf-8")
    words = ["data.path=données (1).csv", "data.time=Durée (h)", "data.columns=[Conc. (µg/L)]"]
    assert train(["model_file=m.yaml", *words, "parameters.β=0.3", "output=2024_01_05"])[0] == 0
    result = json.loads((tmp_path / "2024_01_05/result.json").read_bytes())
    assert result["observed"] == {"y": "Conc. (µg/L)"}
    assert "β" not in result["parameters"]


@pytest.mark.parametrize(
    ("word", "right"),
    [
        ("+prior={k:1}", "priors"),
        ("+per_runs=[k]", "per_run"),
        ("++max_start=3", "max_starts"),
        ("+data.colums=y", "data.columns"),
        ("+columns=y", "data.columns"),
        ("+noise.varience=1", "noise.variance"),
        ("+model.alpah=1", "model.alpha"),
        ("+starts=3", "experiment=starts"),
    ],
)
def test_an_unused_key_is_refused_with_the_right_one(train, tmp_path, word, right):
    status, _, err = train(word)
    assert status == 1
    assert err.rstrip("?\n").endswith(f" {right}")
    assert not (tmp_path / "outputs").exists()


def test_so_is_one_in_a_config_file(train, tmp_path):
    (tmp_path / "own/experiment").mkdir(parents=True)
    text = "# @package _global_\ndefaults: [simulated]\nper_runs: [alpha]\n"
    (tmp_path / "own/experiment/mine.yaml").write_text(text, "utf-8")
    assert "did you mean per_run?" in train("--config-dir own experiment=mine")[2]


def test_a_key_that_another_refers_to_is_used(train):
    assert train(FIT + " +mine=3 seed=${mine}")[0] == 0


@pytest.mark.parametrize(
    ("word", "answer"),
    [
        ("--help", "fenrir-train"),
        ("--version", f"fenrir_torch {fenrir_torch.__version__}"),
        ("+prior=1", "did you mean priors"),
    ],
)
def test_some_answers_need_no_torch(word, answer):
    code = "import sys; sys.modules['torch'] = None; from fenrir_torch.cli.app import command; command()"
    done = subprocess.run([sys.executable, "-c", code, word], capture_output=True, check=False)
    assert answer.encode() in done.stdout + done.stderr
    assert b"Traceback" not in done.stderr


def test_a_console_without_greek_loses_nothing(train, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
        assert train(FIT)[0] == 0
    assert b"\\u03b2" in console.buffer.getvalue()
    assert "β" in (tmp_path / "fit/parameters.csv").read_text("utf-8")


@pytest.mark.parametrize("failing", ["save_weights", "save_table", "save_text"])
def test_a_failed_write_keeps_the_earlier_files(train, tmp_path, monkeypatch, failing):
    def full(*_):
        raise OSError("No space left on device")

    def contents():
        return {x.name: x.read_bytes() for x in (tmp_path / "fit").iterdir() if x.name != "progress.json"}

    train(FIT + " profile=true")
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr(results, failing, full)
        assert train(FIT + " overwrite=true noise.variance=1")[0] == 1
    assert contents() == before
    assert train(FIT + " overwrite=true noise.variance=1")[0] == 0
    assert contents().keys() == before.keys() - {"profiles.csv"}
