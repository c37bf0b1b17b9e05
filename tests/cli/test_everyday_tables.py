"""Tables as instruments and other programs write them: the right fit, or a remedy that works when pasted."""

import csv
import datetime
import json
import re
import shlex
import shutil

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fenrir_torch.io import read_table

DECAY = (
    "equations:\n  y': -k*y\ninitial:\n  y: {start: 5, lower: 0}\nparameters:\n  k: {start: 1, lower: 0}\n"
)
BOLUS = """
equations:
  A': -k*A
initial: {A: 0}
parameters: {k: {start: 1, lower: 0}, V: {start: 10, lower: 0}}
observed: {DV: A/V}
"""
TWO = """
equations:
  gut': -2*gut
  blood': 2*gut - k*blood
initial: {gut: 0, blood: 0}
parameters: {k: {start: 1, lower: 0}, V: {start: 10, lower: 0}}
observed: {DV: blood/V}
"""
TIMES = np.array([0, 1, 2, 4, 6, 8])


def fall(t, shift=0):
    return round(10 * np.exp(-0.3 * t) + 0.02 * np.cos(7 * t + shift), 4)


def growth(hours):
    return round(1.2 / (1 + 59 * np.exp(-0.4 * hours)) + 0.001 * np.cos(5 * hours), 4)


def lines(*rows):
    return "".join((row if isinstance(row, str) else ",".join(map(str, row))) + "\n" for row in rows)


@pytest.fixture
def fitted(train, tmp_path):
    def run(model, table, *more):
        (tmp_path / "model.yaml").write_text(model, "utf-8")
        (tmp_path / "table.csv").write_text(table, "utf-8")
        return following(train, tmp_path, ["model_file=model.yaml", "data.path=table.csv", *more])

    return run


def following(train, folder, words, choice=0):
    """The fit, after taking the command's advice as a shell would pass it on."""
    status, _, err = train([*words, "output=fit", "overwrite=true"])
    if status:
        advice = re.findall(r"'[a-z_.]+=[^']*'|\b[a-z_.]+=[\w.]*\w", err)
        status, _, err = train([*words, *shlex.split(advice[choice]), "output=fit", "overwrite=true"])
    assert status == 0, err
    return json.loads((folder / "fit/result.json").read_bytes()) | {"warnings": err}


LAYOUTS = {
    "named replicates": (
        lines("time,rep1,rep2,rep3", *((t, fall(t), fall(t, 1), fall(t, 2)) for t in TIMES)),
        18,
    ),
    "one heading": (lines("time,y,,", *((t, fall(t), fall(t, 1), fall(t, 2)) for t in TIMES)), 18),
    "a repeated heading": (lines("time,y,y", *((t, fall(t), fall(t, 1)) for t in TIMES)), 12),
    "errors": (lines("time,y", *((t, f"{fall(t)} ± 0.02") for t in TIMES)), 6),
    "limits": (lines("time,y", *((t, fall(t)) for t in TIMES), "20,<LOD", "24,BLQ", "30,<0.05"), 9),
    "time across": (lines(("Time [h]", *TIMES), ("y", *map(fall, TIMES))), 6),
    "newest first": (lines("Stunde,y", "24,0.02", "22,0.01", *((t, fall(t)) for t in TIMES[::-1])), 8),
}


@pytest.mark.parametrize(("table", "count"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_is_read_with_no_options(fitted, table, count):
    result = fitted(DECAY, table)
    assert result["parameters"]["k"] == pytest.approx(0.3, rel=0.01)
    assert result["observations"] == count
    assert [key for key, value in result["config"]["data"].items() if value is not None] == ["path"]


def test_it_asks_if_either_column_could_be_the_time(fitted):
    result = fitted(DECAY, lines("Stunde,y", *((t, fall(t)) for t in TIMES[::-1])))
    assert result["config"]["data"]["time"] == "Stunde"
    assert result["parameters"]["k"] == pytest.approx(0.3, rel=0.01)


def test_errors_in_the_cells_are_the_noise(fitted):
    narrow, wide = (
        fitted(DECAY, lines("time,y", *((t, f"{fall(t)} +/- {size}") for t in TIMES))) for size in (0.02, 0.2)
    )
    assert "noise_var" not in narrow["parameters"]
    assert wide["standard_errors"]["k"] == pytest.approx(10 * narrow["standard_errors"]["k"], rel=0.01)


def test_a_limit_that_is_not_known_is_asked_for(fitted, tmp_path):
    result = fitted(DECAY, lines("time,y", *((t, fall(t)) for t in TIMES), "24,<LOD"))
    assert result["config"]["noise"]["lower_limit"] == 0.05
    with (tmp_path / "fit/residuals.csv").open(encoding="utf-8") as file:
        assert [row["censored"] for row in csv.DictReader(file)] == ["0"] * 6 + ["-1"]


def test_unused_numbers_get_a_warning(fitted):
    table = lines("time,y,other,remark", *((t, fall(t), 3 * t**2, "fine") for t in TIMES))
    assert re.search(r"not used: 'other'\.", fitted(DECAY, table)["warnings"])


def level(t, doses, duration=0):
    """Of one compartment with k = 0.2 and V = 30."""
    since = t - np.array([own for own in doses if own <= t])
    if duration:
        given = np.minimum(since, duration)
        shares = (1 - np.exp(-0.2 * given)) / (0.2 * duration) * np.exp(-0.2 * (since - given))
    else:
        shares = np.exp(-0.2 * since)
    return round(100 / 30 * shares.sum() * (1 + 0.002 * np.cos(3 * t)), 5)


SEEN = (1, 3, 7, 13, 16, 23, 26, 30)
RECORDS = {
    "rows for each dose": lines(
        "ID,TIME,AMT,DV,EVID",
        *sorted(
            [(i, t, 100, ".", 1) for i in (1, 2) for t in (0, 12)]
            + [(i, t, ".", level(t, (0, 12)), 0) for i in (1, 2) for t in SEEN]
        ),
    ),
    "zeros in dose rows": lines(
        "ID,TIME,AMT,DV,EVID,MDV", "1,0,100,0,1,1", *((1, t, 0, level(t, [0]), 0, 0) for t in SEEN)
    ),
    "no EVID": lines("TIME,AMT,DV", "0,100,0", *((t, 0, level(t, [0])) for t in SEEN)),
    "additional doses": lines(
        "ID,TIME,AMT,II,ADDL,DV,CMT",
        "1,0,100,12,2,.,1",
        *((1, t, 0, 0, 0, level(t, (0, 12, 24)), 1) for t in SEEN),
    ),
    "infusions": lines(
        "ID,TIME,AMT,RATE,II,ADDL,DV",
        "1,0,100,50,12,1,.",
        *((1, t, 0, 0, 0, 0, level(t, (0, 12), 2)) for t in SEEN),
    ),
    "a trough before its dose": lines(
        "ID,TIME,AMT,DV,EVID",
        "1,0,100,.,1",
        *((1, t, 0, level(t, [0]), 0) for t in (1, 5, 12)),
        "1,12,100,.,1",
        *((1, t, 0, level(t, (0, 12)), 0) for t in (12, 15)),
    ),
}


@pytest.mark.parametrize("table", RECORDS.values(), ids=RECORDS)
def test_dosing_records_need_no_options(fitted, table):
    result = fitted(BOLUS, table)
    assert [result["parameters"][name] for name in "kV"] == pytest.approx([0.2, 30], rel=0.005)
    assert result["config"]["dose_state"] is None


def test_records_take_the_place_of_the_models_dose_and_keep_its_fraction(fitted):
    model = BOLUS.replace("V: {start: 10, lower: 0}", "V: 15, AMT: 1, F: {start: 1, lower: 0}")
    result = fitted(model + "doses: [{state: A, time: 0, amount: F*AMT}]", RECORDS["additional doses"])
    assert result["parameters"]["F"] == pytest.approx(0.5, rel=0.005)


def test_it_asks_where_doses_go(fitted, train, tmp_path):
    result = fitted(TWO, RECORDS["rows for each dose"])
    assert result["config"]["dose_state"] == "gut"
    words = ["model_file=model.yaml", "data.path=table.csv"]
    assert following(train, tmp_path, words, 1)["parameters"]["k"] == pytest.approx(0.2, rel=0.005)


def test_recorded_doses_are_saved_with_the_fit(fitted, train, tmp_path):
    fitted(BOLUS, RECORDS["rows for each dose"])
    assert train("fit=fit predict.times=[20] output=later")[0] == 0
    with (tmp_path / "later/prediction.csv").open(encoding="utf-8") as file:
        seen = [float(row["mean"]) for row in csv.DictReader(file) if row["name"] == "DV"]
    assert seen == pytest.approx([level(20, (0, 12))] * 2, rel=0.005)


@pytest.mark.parametrize(
    ("head", "first", "message"),
    [
        ("SS", "1", "steady state is not read"),
        ("RATE", "-2", "write the rate"),
        ("ADDL", "3", "need an interval"),
    ],
)
def test_records_that_are_not_read_are_refused(train, tmp_path, head, first, message):
    (tmp_path / "m.yaml").write_text(BOLUS, "utf-8")
    table = lines(f"TIME,AMT,DV,{head}", f"0,100,.,{first}", *((t, 0, level(t, [0]), 0) for t in SEEN))
    (tmp_path / "t.csv").write_text(table, "utf-8")
    status, _, err = train("model_file=m.yaml data.path=t.csv")
    assert status == 1
    assert message in err


HOURS = range(0, 30, 2)
PLATES = {
    "hours past 24": lines("Time,A1", *((f"{h}:00:00", growth(h)) for h in HOURS)),
    "days in the clock": lines(
        "Time,A1", *((f"{h // 24}." * (h >= 24) + f"{h % 24:02}:00:00", growth(h)) for h in HOURS)
    ),
    "blocks around it": lines(
        "Reader,X1",
        "",
        "Time,T° 600,A1",
        *((f"{h}:00:00", 37.0, growth(h)) for h in HOURS),
        "",
        "Results",
        ",1,2",
        "A,0.12,0.13,Max V",
    ),
    "cycles across": lines(
        ("Cycle Nr.", *range(1, 16)),
        ("Time [h]", *HOURS),
        ("Temp. [°C]", *[37] * 15),
        ("A1", *map(growth, HOURS)),
    ),
}


@pytest.mark.parametrize("table", PLATES.values(), ids=PLATES)
def test_plate_readers(train, tmp_path, table):
    (tmp_path / "plate.txt").write_text(table, "utf-8")
    result = following(train, tmp_path, ["model=logistic", "data.path=plate.txt"])
    assert [result["parameters"][name] for name in "rK"] == pytest.approx([0.4, 1.2], rel=0.01)


def test_counts_need_a_population_and_dates_go_through(train, tmp_path):
    def slopes(_, y):
        return [-1.5 * y[0] * y[1] / 1000, 1.5 * y[0] * y[1] / 1000 - 0.5 * y[1]]

    ill = solve_ivp(slopes, (0, 14), [998, 2], t_eval=range(15), rtol=1e-9).y[1].round()
    days = (datetime.date(2024, 2, 20) + datetime.timedelta(k) for k in range(15))
    (tmp_path / "ill.csv").write_text(lines("date,I", *zip(days, ill, strict=True)), "utf-8")
    result = following(train, tmp_path, ["model=sir", "data.path=ill.csv", "predict.times=[2024-03-10]"])
    assert result["config"]["model"]["population"] == 1000
    assert result["derived"][0]["estimate"] == pytest.approx(3, rel=0.01)
    with (tmp_path / "fit/prediction.csv").open(encoding="utf-8") as file:
        assert {(row["time"], row["date"]) for row in csv.DictReader(file)} == {("19.0", "2024-03-10")}


REPORTED = {
    "nm_multi.csv": ("model_file=iv.yaml", 0, {"k": 0.2, "V": 30}),
    "nm_zero.csv": ("model_file=iv.yaml", 0, {"k": 0.2, "V": 30}),
    **{
        f"{name}.csv": ("model_file=decay.yaml", 0, {"k": 0.3, "y0": 10})
        for name in ("decay", "lod", "pm", "reps", "reps_prism")
    },
    "monod.csv": ("model_file=monod.yaml", 0, {"Y": 0.45, "mumax": 0.39}),
    "dated.csv": ("model_file=sir.yaml", 1, {"beta": 1.79, "gamma": 0.456}),
    "newest_first.csv": ("model=lotka_volterra", 0, {"y0[0]": 30}),
    "biotek.txt": ("model=logistic", 1, {"r": 0.4, "K": 1.21}),
    "plate_hms.xlsx": ("model=logistic", 0, {"r": 0.4, "K": 1.2}),
    "spectramax.txt": ("model=logistic", 0, {"y0[0]": 0.102}),
    "tecan.csv": ("model=logistic", 0, {"r": 4.4e-4}),
}


@pytest.mark.parametrize("name", REPORTED)
def test_tables_that_once_went_wrong(train, tmp_path, shared_data, name):
    shutil.copytree(shared_data("../faults/command"), tmp_path / "given", copy_function=shutil.copyfile)
    model, choice, expected = REPORTED[name]
    result = following(
        train, tmp_path, [model.replace("file=", "file=given/"), f"data.path=given/{name}"], choice
    )
    assert {key: result["parameters"][key] for key in expected} == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lines("time,y,,", "first day,,,", "0,1,2,3", "1,2,3,4"), "skip=.2"),
        (lines("TIME,AMT,DV", "inf,100,.", "1,0,3", "2,0,2"), "a dose needs a finite time"),
    ],
)
def test_a_row_that_cannot_be_read_is_named(tmp_path, table, message):
    (tmp_path / "t.csv").write_text(table, "utf-8")
    with pytest.raises(ValueError, match=f"line 2.*{message}"):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(("where", "lost"), [("EVID:0", True), ("ID:2", False)])
def test_a_filter_that_drops_doses_gets_a_warning(fitted, where, lost):
    model = BOLUS + "doses: [{state: A, time: 0, amount: 100}]\nt0: 0"
    result = fitted(model, RECORDS["rows for each dose"], f"data.where={{{where}}}", "max_starts=1")
    assert ("leaves out 4 row(s) with doses" in result["warnings"]) == lost
