"""Why no start gave a finite likelihood, as far as the given values show it."""

import numpy as np
import torch

from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.columns import columns_of
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.target import Target
from fenrir_torch.noise import FAMILIES
from fenrir_torch.problem.grid import locate
from fenrir_torch.problem.system import System
from fenrir_torch.stepping.doubts import why_unsolved
from fenrir_torch.support.checks import brief


def why_failed(target: Target) -> str | None:
    with target.variables.at(target.variables.start):
        for run in target.runs:
            try:
                reason = why_unsolved(system := run.system(), float(run.knots[-1])) or _bad_sample(
                    run, system
                )
            except StartError as error:
                reason = str(error)
            if reason:
                return f"in run {run.name!r} " * bool(run.name) + reason
    return None


def _bad_sample(run: Run, system: System) -> str | None:
    """One for which the model's value is not finite, or has no place on the noise's scale."""
    if (adapted := run.stepper(system).adapt(1e-5)) is None:
        return None
    grid = system.grid(run.times, adapted[0])
    states = system.y0.new_tensor(system.solve(grid).mean[..., locate(grid, run.times), :])
    families = [FAMILIES[name] for name in run.noise.names(run.table.shape[-1])]
    needs = torch.tensor(
        [x.density.counts or (x.relative and not x.constant) or False for x in families], dtype=torch.bool
    )
    for row in np.argsort(run.times, kind="stable").tolist():
        values = columns_of(run.likelihood, states.new_tensor(run.times[row]), states[..., row, :])
        wrong = (
            run.noise.refused(values)
            | ~values.isfinite()
            | (needs & (values <= 0) & (run.table[..., row, :] != 0))
        ) & ~run.table[..., row, :].isnan()
        for *batch, column in wrong.nonzero().tolist():
            family = families[column]
            return (
                f"the model is {brief(values.expand(wrong.shape)[(*batch, column)])} for "
                f"u{[*batch, row, column]}, at t={run.times[row]:.10g}, and {family.title} noise "
                f"needs it {'positive' if needs[column] else family.domain}. Make that sample NaN, or "
                "give the model a value there"
            )
    return None
