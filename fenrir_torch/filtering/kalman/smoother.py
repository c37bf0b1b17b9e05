"""The states given all the data, from a filter's `Track`, in the notation of Durbin and Koopman (2012).

It inverts nothing, so a state without noise is no trouble. It takes tensors or NumPy arrays.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.filtering.gaussian import standard_deviation
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem.straying import Track
from fenrir_torch.support.arrays import Indices

_SAMPLED_NUMBERS = 2**22  # how many state entries to draw at a time


def _turned(matrix: Any) -> Any:
    return matrix.swapaxes(-1, -2)


def _stacked(parts: list[Any]) -> Any:
    return torch.stack(parts) if isinstance(parts[0], Tensor) else np.stack(parts)


def _root(covariance: Tensor, whole: Tensor) -> Tensor:
    """Of a difference, whose rounding is that of the `whole`."""
    scale = whole.diagonal(dim1=-2, dim2=-1).abs().sqrt().unsqueeze(-1)
    values, vectors = torch.linalg.eigh((covariance / scale / scale.mT).nan_to_num(0.0, 0.0, 0.0))
    return scale * vectors * values.clamp(min=0).sqrt().unsqueeze(-2)


class Smoothed:
    """The `relative` states are logarithms. The filter's own further ones are left out."""

    def __init__(self, track: Track, relative: tuple[bool, ...]) -> None:
        self._track, self.relative, self._d = track, np.array(relative), len(relative)
        onward = track.transition[1:]
        self._steps = onward - onward @ (track.covariance[:-1] @ track.information[:-1])  # L

    def _pulled(self, scores: Any) -> Any:
        """r: what the data from each node on say about its state."""
        pulls = [scores[-1]]
        for k in range(len(scores) - 2, -1, -1):
            pulls.append(scores[k] + _turned(self._steps[k]) @ pulls[-1])
        return _stacked(pulls[::-1])

    @cached_property
    def _pulls(self) -> Any:
        return self._pulled(self._track.score[..., None])

    @cached_property
    def _held(self) -> Any:
        """N P, where N is the variance of r."""
        information, covariance = self._track.information, self._track.covariance
        totals = [information[-1]]
        for k in range(len(information) - 2, -1, -1):
            totals.append(information[k] + _turned(self._steps[k]) @ totals[-1] @ self._steps[k])
        return _stacked(totals[::-1]) @ covariance

    @cached_property
    def mean(self) -> Any:
        """(N + 1, ..., d)"""
        return (self._track.mean + (self._track.covariance @ self._pulls)[..., 0])[..., : self._d]

    @cached_property
    def covariance(self) -> Any:
        return (self._track.covariance - self._track.covariance @ self._held)[..., : self._d, : self._d]

    @property
    def pushes(self) -> Any:
        """Times Q, this is the mean of the noise on the rates just before each node."""
        return self._pulls[..., : self._d, 0]

    def successive(self, nodes: Indices) -> Any:
        """For sorted nodes, the covariance of the states at each with those at the next."""
        found = []
        for first, last in pairwise(nodes.tolist()):
            carried = self._track.covariance[first]
            for k in range(first, last):
                carried = carried @ _turned(self._steps[k])
            found.append((carried - carried @ self._held[last])[..., : self._d, : self._d])
        return _stacked(found)

    def natural(self, z: Tensor) -> Tensor:
        relative = torch.as_tensor(self.relative, device=z.device)
        return torch.where(relative, torch.where(relative, z, 0.0).exp(), z)

    def posterior(self, nodes: Indices) -> Posterior:
        """For a relative state, the median, and that times the deviation of its logarithm."""
        own = nodes.tolist()
        centre, covariance = torch.as_tensor(self.mean[own]), torch.as_tensor(self.covariance[own])
        mean, std = self.natural(centre), standard_deviation(covariance.diagonal(dim1=-2, dim2=-1))
        std = torch.where(torch.as_tensor(self.relative, device=std.device), mean * std, std)

        @torch.no_grad()
        def sampler(count: int, generator: torch.Generator | None) -> Tensor:
            most = max(1, _SAMPLED_NUMBERS // int(np.prod(self._track.mean.shape)))
            parts = [self._errors(min(most, count - k), generator)[own] for k in range(0, count, most)]
            return self.natural(centre + torch.cat(parts, -1).movedim(-1, 0)).movedim(1, -2)

        return Posterior(mean.movedim(0, -2), std.movedim(0, -2), sampler)

    def _errors(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws of the smoother's error, on the last axis, by smoothing simulated noise."""
        _, covariance, transition, _, information = tensors = Track(*map(torch.as_tensor, self._track))

        def drawn(root: Tensor) -> Tensor:
            size = (*root.shape[:-1], count)
            return root @ torch.randn(size, generator=generator, dtype=root.dtype, device=root.device)

        updated = (covariance - covariance @ information @ covariance)[:-1]
        kicks = drawn(_root(covariance[1:] - transition[1:] @ updated @ transition[1:].mT, covariance[1:]))
        scores = drawn(_root(information - information @ covariance @ information, information))
        errors = [torch.zeros_like(scores[0])]
        for k in range(len(scores)):
            scores[k] += information[k] @ errors[k]
            if k < len(kicks):
                errors.append(transition[k + 1] @ (errors[k] - covariance[k] @ scores[k]) + kicks[k])
        pulls = Smoothed(tensors, tuple(self.relative))._pulled(scores)
        return (torch.stack(errors) - covariance @ pulls)[..., : self._d, :]
