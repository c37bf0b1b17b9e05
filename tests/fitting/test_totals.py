from pathlib import Path

from fenrir_torch import FenrirLikelihood, fit
from fenrir_torch.io import load_model, read_table

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_starts_that_agree_on_totals_are_not_one_start_repeated():
    table = read_table(EXAMPLES / "outbreak.csv")
    result = fit(FenrirLikelihood(load_model(EXAMPLES / "outbreak.yaml")), table.t, table.u)
    firsts = {}
    for stage in result.stages:
        if stage.start is not None and stage.name == "fit the ODE" and stage.trace:
            firsts.setdefault(stage.start, round(stage.trace[0], 3))
    assert len(set(firsts.values())) == len(firsts) > 1
