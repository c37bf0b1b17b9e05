import numpy as np
import pandas as pd
import pytest

from benchmarks import app, classical, recovery


@pytest.mark.parametrize("words", [[], *([name] for name in app.SUITES)], ids=str)
def test_help_is_printed(words, capsys):
    with pytest.raises(SystemExit, match="0"):
        app.main([*words, "--help"])
    assert "%%" not in (text := capsys.readouterr().out) and "options:" in text


def test_the_recovery_suite_counts_and_resumes(tmp_path, capsys):
    argv = ["recovery", "--rows", "lotka_volterra_low", "--trials", "2", "--output", str(tmp_path)]
    tables = []
    for _ in range(2):
        with pytest.raises(SystemExit, match="0"):
            app.main(argv)
        tables.append(capsys.readouterr().out)
    assert "| Lotka–Volterra, low noise | 2 of 2 |" in tables[0]
    assert tables[1] == tables[0]  # seconds included, so nothing ran again


def test_a_trial_that_crashed_counts_as_lost():
    frame = pd.DataFrame({"success": [True, np.nan, False], "unlucky": [False, np.nan, True]})
    assert "| 1 of 3 (+1) |" in recovery._successes({"lorenz": frame})


def test_failed_starts_are_paid_for_in_the_time_per_success():
    columns = {"success": [True, False], "fit_seconds": [1.0, 2.0]}
    for driver in recovery.DRIVERS:
        columns |= {f"{driver}_success": [True, True], f"{driver}_seconds": [5.0, 7.0]}
    assert "| 3.000 | 6.000 (2 of 2) | 0.50 |" in recovery._against_scipy({"pinene": pd.DataFrame(columns)})


def test_a_rival_is_timed_at_its_first_accurate_setting():
    ladder = iter([lambda: 1.1, lambda: 1 + 1e-7, lambda: 1.0])
    assert classical._cheapest([iter([lambda: 2.0]), ladder], truth=1.0, repeats=1).value == 1 + 1e-7
