"""Ending a search: its values into the module, and an honest account of them."""

import math
import re
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from fenrir_torch.errors import AccuracyWarning, warn
from fenrir_torch.evaluation.names import readable_labels
from fenrir_torch.evaluation.target import LEVEL, Target
from fenrir_torch.evaluation.variables import Variables, named_quantities
from fenrir_torch.fitting.diagnostics.mismatch import unexplained
from fenrir_torch.fitting.diagnostics.precision import Precision, labels_of
from fenrir_torch.fitting.diagnostics.residual_notes import diagnosis, finding
from fenrir_torch.fitting.diagnostics.solution_notes import solution_notes
from fenrir_torch.fitting.diagnostics.suspects import following_noise, states_of, suspects
from fenrir_torch.fitting.propagation import Estimates, derived_in
from fenrir_torch.fitting.record import KALMAN, Derived, Series, Suspect
from fenrir_torch.fitting.result import FitResult, Optimum, Undetermined
from fenrir_torch.fitting.search.attempts import Attempt, Search
from fenrir_torch.fitting.search.grids import FINAL_ERROR, TOLERABLE
from fenrir_torch.fitting.search.noise import from_residuals, from_roughness
from fenrir_torch.fitting.search.stages import State
from fenrir_torch.prior import keep_straying
from fenrir_torch.support.arrays import Mask

_ELSEWHERE = 5.0  # standard errors
_MOST_GROUPS, _MOST_OPTIMA = 12, 100
_SHORT = "no standard error where the fit stopped, which is short of an optimum"
_RIVAL = 2.0  # nats; so close an optimum lies within a 95% likelihood interval


def conclude(search: Search, state: State) -> FitResult:
    search = search.as_ended()
    target, variables = search.target, search.target.variables
    finished, optima, free = (
        state is search.final,
        search.optima(),
        state.objective.free(search.last_stage.free),
    )
    precision = Precision(state, bool(free[-1]))
    parameters, standard_errors = (variables.named(x * precision.units) for x in (state.x, precision.errors))
    judged = (
        finished
        and not state.follows_data
        and not state.in_limit
        and not any(run.scoring or run.strays for run in target.runs)
    )
    mismatch = (
        math.nan
        if not judged
        else 0.0
        if state.noiseless
        else max(unexplained(state.objective, state.x), 0.0)
    )
    calibrated = np.append((variables.mask("diffusion") & ~free)[:-1], False)
    notes = ["No standard errors: the fit did not finish."] * (precision.shape is None)
    doubt, last, blamed = None, list[str](), tuple[Suspect, ...]()
    if finished:
        notes = [*solution_notes(state), *_precision_notes(search, state, precision, calibrated)]
        doubt, last = finding(search, state, precision, mismatch), _search_notes(search, state)
    uncertainty = precision.fields
    objection, log_prior = _objection(search, state), target.log_prior(state.x)[0]
    state.install()
    if doubt is not None and doubt.systematic and not (target.strays or state.follows_data):
        blamed = suspects(target, search.priors, state.nll, *search.budget.for_diagnosis())
    blame = diagnosis(blamed, target.runs[0].prior, states_of(target.runs[0])) if blamed else ""
    notes += [*([] if doubt is None else [doubt.text + blame]), *last]
    for run in target.runs if finished and state.follows_data else ():
        keep_straying(run.prior, following_noise(target, run))

    def by_run(values: list[Any]) -> Any:
        return (
            {run.name: value for run, value in zip(target.runs, values, strict=True)}
            if target.joint
            else values[0]
        )

    level, level_error = parameters.pop(LEVEL), standard_errors.pop(LEVEL)
    if free[-1]:
        parameters["diffusion"], standard_errors["diffusion"] = level, level_error
    runs = {run.name: run.likelihood for run in target.runs}
    names = readable_labels(runs, {run.name: run.t0 for run in target.runs})
    result = FitResult(
        names=names,
        parameters=parameters,
        standard_errors=standard_errors,
        nll=state.nll + log_prior,
        converged=objection is None,
        message=_success(search) if objection is None else f"Not converged: {objection}.",
        notes=tuple(_with_names(note, names) for note in notes),
        t0=by_run([run.t0 for run in target.runs]),
        step=by_run([run.prior.step or math.inf for run in target.runs]),
        diffusion=by_run(
            [0.0 if state.in_limit or run.strays else run.prior.diffusion.tolist() for run in target.runs]
        ),
        backend="torch" if any(run.backend.name == "torch" for run in target.runs) else "compiled",
        evaluations=target.calls.total(),
        seconds=time.perf_counter() - search.budget.began,
        objective=KALMAN
        if target.strays
        else "limit"
        if state.in_limit
        else state.objective.setting.criterion,
        gradients=target.calls["gradient"],
        starts=len(search.attempts),
        optima=tuple(
            Optimum(
                group[0].nll, tuple(sorted(attempt.start for attempt in group)), _named(target, group[0].x)
            )
            for group in optima[:_MOST_OPTIMA]
        ),
        prior_forms=() if target.priors is None else target.priors.forms,
        calibrated_only=precision.named(calibrated),
        mismatch=mismatch,
        unseen=search.unseen(),
        stages=tuple(search.records()),
        data_digest=target.digest(),
        priors={} if target.priors is None else target.priors.text,
        log_prior=log_prior,
        suspects=blamed if blame else (),
        followed=tuple(
            Series.of(run.name, run.given, run.table.numpy(force=True))
            for run in target.runs
            if run.strays or state.follows_data
        ),
        **uncertainty,
    )
    return replace(result, derived=_derived(target, result))


def _with_names(text: str, names: dict[str, str]) -> str:
    labels = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"(?<!\w)({labels})(?!\[)", lambda found: names[found[0]], text) if names else text


def _derived(target: Target, result: FitResult) -> tuple[Derived, ...]:
    priors = {run.name: run.prior for run in target.runs}
    with torch.no_grad():
        if not any(prior.derived_quantities() for prior in priors.values()):
            return ()
    owner = target.variables.owner
    variables = Variables(owner, named_quantities({run.name: run.likelihood for run in target.runs}, owner))
    return tuple(
        derived_in(Estimates(variables, result), priors, lambda x: x.derived_quantities(), 0.95, False)
    )


def _named(target: Target, x: np.ndarray) -> dict[str, Any]:
    return {name: value for name, value in target.variables.named(x).items() if name != LEVEL}


def _success(search: Search) -> str:
    if (count := len(search.attempts)) == 1:
        return "Converged."
    ended = f"Converged; {len(search.optima()[0])} of {count} starts ended here."
    surveyed = any(attempt.kind for attempt in search.attempts)
    return ended + f" The chance of a better optimum is about {max(search.unseen(), 0.01):.0%}." * surveyed


def _search_notes(search: Search, state: State) -> list[str]:
    notes, (best, *others) = [], search.optima()
    if search.last_stage is search.strategy.chaotic:
        notes.append(
            "The solution is chaotic, so no single trajectory follows the data. The fit ended with the "
            "tracking objective, which predicts each observation from those before it. Its curve is the "
            "smoother's, and forecasts soon lose their skill."
        )
    elif search.cut_by:
        option = "max_starts" if search.cut_by == "max_starts" else "max_seconds"
        notes.append(
            f"The search is unsettled: it ended on {search.cut_by}, with a chance of about "
            f"{search.unseen():.0%} that a better optimum exists. Raise {option}, or narrow the bounds."
        )
    elif len(best) == 1 and len(search.attempts) > 1 and best[0].residuals != "noise":
        notes.append("Only one start reached this optimum, so a better one may exist; raise max_starts.")
    rival = next(
        (group[0] for group in others[:_MOST_OPTIMA] if not _on_the_slope(search, state, best[0], group[0])),
        None,
    )
    if rival is not None and (gap := rival.nll - best[0].nll) < _RIVAL:
        notes.append(f"Another optimum is only {gap:.2g} nats worse; see optima.")
    return notes + _mirror_notes(search, state)


def _on_the_slope(search: Search, state: State, best: Attempt, other: Attempt) -> bool:
    """Whether `other` only stopped short of `best`: it is no further off than its NLL accounts for."""
    if state.curvature is None:
        return False
    room = 1.5 * math.sqrt(2 * (other.nll - best.nll)) * state.curvature.standard_errors()
    return bool((np.abs(other.x - best.x) <= room)[search.target.variables.mask("model")].all())


def _mirror_notes(search: Search, state: State) -> list[str]:
    if state.curvature is None or state.follows_data:
        return []
    (first, *rest), errors = search.tied(search.optima()[0]), state.curvature.standard_errors()
    for attempt in rest:
        apart = (np.abs(attempt.x - first.x) > _ELSEWHERE * errors) & search.target.variables.mask("model")
        apart &= np.abs(attempt.x - first.x) > 0.1 * search.stages.coordinates.reach(first.x)
        if apart.any():
            pairs = zip(labels_of(search.target)[apart][:4], attempt.x[apart], strict=False)
            values = ", ".join(f"{label} = {value:.3g}" for label, value in pairs)
            return [f"Quite other values fit as well ({values}), as with a symmetry; choose by bounds."]
    return []


def _objection(search: Search, state: State) -> str | None:
    """Why the state is not to be called an optimum."""
    if state is not search.final:
        return "training was stopped before the last stage ended"
    if _collapsed(search, state):
        return (
            "the noise has collapsed while a large diffusion passes through the data, where the likelihood "
            "has no maximum; lower the diffusion, or fix the noise or y0"
        )
    if not state.stationary:
        return "the likelihood could still be improved when the optimiser stopped"
    if search.stages.adaptive and state.step_error > TOLERABLE:
        return "no affordable step solves the ODE accurately at these parameters"
    return None


def _collapsed(search: Search, state: State) -> bool:
    """Whether the variance of an observation at t0 went to nothing although the ODE misses the data."""
    target, noise = search.target, search.target.variables.mask("noise")
    if any(run.scoring or run.strays for run in target.runs):  # no κ has a part in those
        return False
    if not noise.any() or all(run.count() == run.count(skip_start=True) for run in target.runs):
        return False
    needed = (from_roughness if state.follows_data else from_residuals)(state.objective, state.x)
    floor = state.x < 2 * target.variables.lower
    return bool((noise & (state.x < np.where(floor, 1e-3, 1e-8) * needed)).any())


def _only_through(group: Undetermined) -> str:
    if not group.combination:
        return "not determined by the data" + ", or only in combination" * (len(group.labels) > 1)
    kinds = {"·": "their product ", "/": "their ratio ", " + ": "their sum ", " − ": "their difference "}
    kind = next((word for sign, word in kinds.items() if sign.join(group.labels) == group.combination), "")
    return f"not determined by the data separately, only through {kind}{group.combination}"


def _precision_notes(search: Search, state: State, precision: Precision, calibrated: Mask) -> list[str]:
    target, shape, notes = search.target, precision.shape, []
    labels = labels_of(target)

    def about(mask: Mask, text: str) -> None:
        if mask.any():
            notes.append(f"{', '.join(labels[mask][:8])}{', ...' * bool(mask.sum() > 8)}: {text}.")

    if shape is None:
        notes.append(
            "No standard errors: the Hessian is not finite, does not curve upwards, or has too many values."
        )
    else:
        zero = shape.on_bound & target.variables.vanishing & (shape.gradient > 0)
        zero &= (target.variables.lower == 0) | (np.array(labels) == "noise_var")
        about(
            zero,
            "the best value is zero, so the data show no such noise; a profile tells how much there may be",
        )
        about(
            shape.on_bound & ~zero,
            "on a bound, so no standard error applies, and the others' take it as known",
        )
        about(shape.no_effect, "no effect on the likelihood")
        for group in precision.fields["undetermined"][:_MOST_GROUPS]:
            about(np.isin(labels, group.labels), _only_through(group) if state.stationary else _SHORT)
        if (more := len(precision.fields["undetermined"]) - _MOST_GROUPS) > 0:
            what = "not determined by the data" if state.stationary else _SHORT
            notes.append(f"{more} more groups: {what}; see undetermined.")
        about(
            np.append(~shape.free[:-1], False) & ~calibrated,
            "not moved by the last stage, so no standard error applies",
        )
    about(
        calibrated,
        "calibrated to the solver's error and not estimated from the data, so it is not counted in the AIC",
    )
    if state.step_error > TOLERABLE and not search.stages.adaptive and not _collapsed(search, state):
        notes.append(
            f"step={max(run.step or 0 for run in target.runs):g} is too coarse: "
            + (
                f"halving it moves the solution by about {state.step_error * FINAL_ERROR:.2g} noise "
                "deviations"
                if state.step_error < math.inf
                else "it loses the solution"
            )
            + ", which biases the estimates. Shorten it, or leave step=None."
        )
        warn(notes[-1], AccuracyWarning)
    return notes
