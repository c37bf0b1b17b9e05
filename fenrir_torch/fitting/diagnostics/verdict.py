"""Ending a search: its values into the module, and an honest account of them."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from fenrir_torch.errors import AccuracyWarning, warn
from fenrir_torch.evaluation.target import LEVEL, Target
from fenrir_torch.fitting.diagnostics.combinations import combination, groups
from fenrir_torch.fitting.diagnostics.mismatch import unexplained
from fenrir_torch.fitting.diagnostics.solution_notes import solution_notes
from fenrir_torch.fitting.result import FitResult, Optimum, Undetermined
from fenrir_torch.fitting.search.attempts import MISMATCH, Attempt, Search
from fenrir_torch.fitting.search.grids import FINAL_ERROR
from fenrir_torch.fitting.search.noise import from_residuals, from_roughness, quality
from fenrir_torch.fitting.search.stages import State
from fenrir_torch.support.arrays import Floats, Mask

_TOLERABLE = 30.0  # times the aim: a shift of up to 0.3 standard errors, on a step that the user chose
_ELSEWHERE = 5.0  # standard errors
_RIVAL = 2.0  # nats; so close an optimum lies within a 95% likelihood interval
_NO_MINIMUM = "no standard error, as the likelihood is rough here or this is not its optimum"


def conclude(search: Search, state: State) -> FitResult:
    search = search.as_ended()
    target, variables = search.target, search.target.variables
    errors = np.full(len(state.x), np.nan) if state.curvature is None else state.curvature.standard_errors()
    parameters, standard_errors = variables.named(state.x), variables.named(errors)
    finished, optima = state is search.final, search.optima()
    judged = finished and not state.follows_data
    mismatch = max(unexplained(state.objective, state.x), 0.0) if judged else math.nan
    level_is_free = bool(state.objective.free(search.last_stage.free)[-1])
    uncertainty = _uncertainty(target, state, errors, level_is_free)
    notes = (
        [
            *solution_notes(state),
            *_precision_notes(search, state, uncertainty["undetermined"]),
            *_search_notes(search, state, mismatch),
        ]
        if finished
        else ["No standard errors: the fit did not finish."] * (state.curvature is None)
    )
    objection, log_prior = _objection(search, state), target.log_prior(state.x)[0]
    state.install()

    def by_run(values: list[Any]) -> Any:
        return (
            {run.name: value for run, value in zip(target.runs, values, strict=True)}
            if target.joint
            else values[0]
        )

    level, level_error = parameters.pop(LEVEL), standard_errors.pop(LEVEL)
    if level_is_free:
        parameters["diffusion"] = float(level * _level_unit(state))
        standard_errors["diffusion"] = parameters["diffusion"] * level_error / level
    return FitResult(
        parameters=parameters,
        standard_errors=standard_errors,
        nll=state.nll + log_prior,
        converged=objection is None,
        message=_success(search) if objection is None else f"Not converged: {objection}.",
        notes=tuple(notes),
        t0=by_run([run.t0 for run in target.runs]),
        step=by_run([run.prior.step for run in target.runs]),
        diffusion=by_run([run.prior.diffusion.tolist() for run in target.runs]),
        backend="torch" if any(run.backend.name == "torch" for run in target.runs) else "compiled",
        evaluations=target.calls.total(),
        seconds=time.perf_counter() - search.began,
        objective=state.objective.setting.criterion,
        gradients=target.calls["gradient"],
        starts=len(search.attempts),
        optima=tuple(
            Optimum(
                group[0].nll, tuple(sorted(attempt.start for attempt in group)), _named(target, group[0].x)
            )
            for group in optima
        ),
        on_bound=() if state.curvature is None else tuple(_labels(target)[state.curvature.on_bound].tolist()),
        mismatch=mismatch,
        stages=tuple(search.records()),
        data_digest=target.digest(),
        priors={} if target.priors is None else target.priors.text,
        log_prior=log_prior,
        **uncertainty,
    )


def _level_unit(state: State) -> float:
    """The largest κ at level 1."""
    return next(float(part.shape.max()) for part in state.objective.setting.parts if part.shape is not None)


def _uncertainty(target: Target, state: State, errors: Floats, level_is_free: bool) -> dict[str, Any]:
    """The result's fields that its intervals and predictions rest on."""
    variables, shape, units = target.variables, state.curvature, np.ones(len(errors))
    labels = _labels(target)[: None if level_is_free else -1].tolist()
    if level_is_free:  # it is reported as the largest κ
        units[-1] = _level_unit(state)
    bounds = zip(labels, (variables.lower * units).tolist(), (variables.upper * units).tolist(), strict=False)
    fields: dict[str, Any] = {
        "labels": tuple(labels),
        "bounds": {label: (lower, upper) for label, lower, upper in bounds},
        "observations": state.objective.count(),
        "undetermined": (),
    }
    model = variables.mask("model")
    taken = int(model.sum())
    if shape is not None:
        covariance = (shape.covariance() * units * units[:, None])[: len(labels), : len(labels)]
        fields["undetermined"] = tuple(_undetermined(target, state, units, covariance))
        fields["no_effect"] = tuple(_labels(target)[shape.no_effect].tolist())
        missing = np.flatnonzero(~np.isfinite(errors[: len(labels)]))
        covariance[missing], covariance[:, missing] = np.nan, np.nan
        covariance[missing, missing] = errors[missing]
        fields["covariance"] = _rows(covariance)
        flat = round(float((shape.flat_directions()[1][model] ** 2).sum()))
        taken = int((model & ~np.isnan(errors) & ~shape.no_effect).sum()) - flat
    if variables.mask("noise").any():
        fields["degrees_of_freedom"] = max(fields["observations"] - taken, 0)
    return fields


def _undetermined(target: Target, state: State, units: Floats, covariance: Floats) -> Iterator[Undetermined]:
    assert state.curvature is not None
    for members, directions in groups(state.curvature):
        labels = tuple(_labels(target)[members].tolist())
        named = combination(state.objective, state.curvature, members, directions, labels)
        yield Undetermined(labels, named, _rows(directions * units[members]), _rows(covariance[members]))


def _rows(matrix: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def _labels(target: Target) -> np.ndarray:
    return np.array([name.replace(LEVEL, "diffusion") for name in target.variables.labels()])


def _named(target: Target, x: np.ndarray) -> dict[str, Any]:
    return {name: value for name, value in target.variables.named(x).items() if name != LEVEL}


def _success(search: Search) -> str:
    count = len(search.attempts)
    return (
        f"Converged; {len(search.optima()[0])} of {count} starts ended here." if count > 1 else "Converged."
    )


def _search_notes(search: Search, state: State, mismatch: float) -> list[str]:
    notes, (best, *others) = [], search.optima()
    if mismatch > MISMATCH:
        notes.append(
            f"Model mismatch: letting the states stray from the ODE predicts the data {mismatch:.1f} nats "
            "better. The residuals are not independent noise, so the standard errors are likely too small."
        )
    elif _is_poor(search, state, best[0]):
        notes.append(
            "Poor fit: the residuals are strongly correlated, or over half of the data's variance. Unless "
            "the noise is that large, the model is wrong or the search has missed the optimum."
        )
    if search.last_stage is search.strategy.chaotic:
        notes.append(
            "The solution is chaotic, so no single trajectory follows the data. The fit ended with the "
            "tracking objective, which predicts each observation from those before it. The posterior and "
            "forecasts are of no use here."
        )
    elif len(best) == 1 and len(search.attempts) > 1 and best[0].residuals != "noise":
        notes.append("Only one start reached this optimum, so a better one may exist; raise max_starts.")
    rival = next((group[0] for group in others if not _on_the_slope(search, state, best[0], group[0])), None)
    if rival is not None and (gap := rival.nll - best[0].nll) < _RIVAL:
        notes.append(f"Another optimum is only {gap:.2g} nats worse; see optima.")
    return notes + _mirror_notes(search, state)


def _is_poor(search: Search, state: State, best: Attempt) -> bool:
    if state.follows_data or best.residuals != "poor":  # which also stands for "not judged"
        return False
    return quality(state.objective, state.x) == "poor"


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
            pairs = zip(_labels(search.target)[apart][:4], attempt.x[apart], strict=False)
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
    if search.stages.adaptive and state.step_error > _TOLERABLE:
        return "no affordable step solves the ODE accurately at these parameters"
    return None


def _collapsed(search: Search, state: State) -> bool:
    """Whether the variance of an observation at t0 went to nothing although the ODE misses the data."""
    target, noise = search.target, search.target.variables.mask("noise")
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


def _precision_notes(search: Search, state: State, undetermined: tuple[Undetermined, ...]) -> list[str]:
    target, shape, notes = search.target, state.curvature, []
    labels = _labels(target)

    def about(mask: Mask, text: str) -> None:
        if mask.any():
            notes.append(f"{', '.join(labels[mask][:8])}{', ...' * bool(mask.sum() > 8)}: {text}.")

    if shape is None:
        notes.append("No standard errors: the Hessian is not finite, or there are too many values for one.")
    else:
        about(shape.on_bound, "on a bound, so no standard error applies")
        about(shape.no_effect, "no effect on the likelihood")
        for group in undetermined:
            about(np.isin(labels, group.labels), _NO_MINIMUM if shape.indefinite else _only_through(group))
        about(np.append(~shape.free[:-1], False), "not moved by the last stage, so no standard error applies")
    if state.step_error > _TOLERABLE and not search.stages.adaptive and not _collapsed(search, state):
        notes.append(
            f"step={max(run.step or 0 for run in target.runs):g} is too coarse: halving it moves the "
            f"solution by about {state.step_error * FINAL_ERROR:.2g} noise deviations, which biases the "
            "estimates. Shorten it, or leave step=None."
        )
        warn(notes[-1], AccuracyWarning)
    return notes
