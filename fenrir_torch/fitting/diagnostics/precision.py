"""How well the data determine each value: the result's errors, and what its intervals and bands rest on."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from fenrir_torch.errors import StartError, UnsolvableError
from fenrir_torch.evaluation.limit import information, squares
from fenrir_torch.evaluation.target import LEVEL, Target
from fenrir_torch.fitting.diagnostics.combinations import combination, groups
from fenrir_torch.fitting.diagnostics.overlapping import overlapping_sources
from fenrir_torch.fitting.diagnostics.regression import Regression
from fenrir_torch.fitting.optimisers.hessian import MOST_DIFFERENCED, tied
from fenrir_torch.fitting.record import Undetermined
from fenrir_torch.fitting.search.stages import State
from fenrir_torch.problem.limit import Squares
from fenrir_torch.support.arrays import Floats, Mask, as_rows


def labels_of(target: Target) -> np.ndarray:
    return np.array([name.replace(LEVEL, "diffusion") for name in target.variables.labels()])


class Precision:
    """`shape` is the curvature that the errors come from. Short of an optimum that is the information."""

    def __init__(self, state: State, level_is_free: bool) -> None:
        self._state, self._target, self.shape = state, state.objective.target, state.curvature
        self._labels = labels_of(self._target)
        self._count, self.units = len(state.x) - (not level_is_free), np.ones(len(state.x))
        if level_is_free:  # it is reported as the largest κ
            self.units[-1] = next(p.shape.max() for p in state.objective.setting.parts if p.shape is not None)
        if (shape := self.shape) is not None and shape.indefinite and not state.stationary:
            self.shape = None
            if self._squares is not None and not level_is_free:
                known = np.where(
                    shape.free & shape.free[:, None], information(self._target, state.x, self._squares), 0
                )
                self.shape = replace(shape, hessian=tied(known, shape.coordinates), information=known)
        self.errors = np.full(len(state.x), np.nan) if self.shape is None else self.shape.standard_errors()

    @cached_property
    def _squares(self) -> Sequence[Squares] | None:
        state, target = self._state, self._target
        if state.curvature is not None and state.curvature.squares is not None:
            return state.curvature.squares
        if target.arguments is None and not state.follows_data and len(state.x) <= MOST_DIFFERENCED:
            with suppress(StartError, UnsolvableError, torch.linalg.LinAlgError):
                found = squares(target, state.x, state.objective.setting)
                return found if np.isfinite(information(target, state.x, found)).all() else None
        return None

    @cached_property
    def regression(self) -> Regression | None:
        if self.shape is None or self._squares is None:
            return None
        return Regression(self._target, self.shape, self._squares)

    @cached_property
    def fields(self) -> dict[str, Any]:
        variables, shape, labels = self._target.variables, self.shape, self._labels[: self._count].tolist()
        bounds = zip(
            labels,
            (variables.lower * self.units).tolist(),
            (variables.upper * self.units).tolist(),
            strict=False,
        )
        fields: dict[str, Any] = {
            "labels": tuple(labels),
            "bounds": {label: (lower, upper) for label, lower, upper in bounds},
            "observations": self._state.objective.count(),
            "undetermined": (),
        }
        taken = int((model := variables.mask("model")).sum())
        if shape is not None:
            covariance = (shape.covariance() * self.units * self.units[:, None])[: len(labels), : len(labels)]
            fields["undetermined"] = tuple(self._undetermined(covariance))
            fields["no_effect"], fields["on_bound"] = self.named(shape.no_effect), self.named(shape.on_bound)
            missing = np.flatnonzero(~np.isfinite(self.errors[: len(labels)]))
            covariance[missing], covariance[:, missing] = np.nan, np.nan
            covariance[missing, missing] = self.errors[missing]
            fields["covariance"] = as_rows(covariance)
            taken = int((model & shape.inside).sum()) - shape.flat_count(np.flatnonzero(model))
        if variables.mask("noise").any():
            fields["degrees_of_freedom"] = max(fields["observations"] - taken, 0)
            if self._target.strays and shape is not None and self._squares is not None:
                with suppress(StartError, UnsolvableError):
                    fields["noise_sources"] = overlapping_sources(self._state.objective, shape, labels)
            elif not self._has_one_source() and self.regression is not None:
                fields["noise_sources"] = self.regression.sources(labels)
        return fields

    def named(self, mask: Mask) -> tuple[str, ...]:
        return tuple(self._labels[mask].tolist())

    def _has_one_source(self) -> bool:
        if any(run.scoring for run in self._target.runs):
            return False
        runs = [run.likelihood for run in self._target.runs]
        return self._target.priors is None and all(
            x.is_automatic("noise_var") and x.point_var is None for x in runs
        )

    def _undetermined(self, covariance: Floats) -> Iterator[Undetermined]:
        assert self.shape is not None
        for members, directions in groups(self.shape):
            labels = tuple(self._labels[members].tolist())
            named = combination(self._state.objective, self.shape, members, directions, labels)
            yield Undetermined(
                labels, named, as_rows(directions * self.units[members]), as_rows(covariance[members])
            )
