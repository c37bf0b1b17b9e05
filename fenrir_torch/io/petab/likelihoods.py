"""The modules that a PEtab problem is made of."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fenrir_torch.events import Settling
from fenrir_torch.io.model_files.file_prior import FilePrior, ObservedFilePrior
from fenrir_torch.io.model_files.operations import as_tensor
from fenrir_torch.io.model_files.schema import Schema
from fenrir_torch.joint import JointLikelihood
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.parameters import Param
from fenrir_torch.support.arrays import Indices


class ExperimentPrior(ObservedFilePrior):
    """The model under one experiment's conditions. It starts from the equilibrium of `resting`, if given."""

    def __init__(self, schema: Schema, shared: Mapping[str, Param], resting: FilePrior | None = None) -> None:
        super().__init__(schema, shared)
        vars(self)["_resting"] = resting  # not a submodule, as this one holds its estimates too

    def starting_equilibrium(self) -> Settling | None:
        if self._resting is None or self.schema.steady_state is None:
            return None
        names = self.schema.steady_state[1].names
        return Settling(
            set={name: partial(self._anew, k) for k, name in enumerate(names)}, model=self._resting
        )

    def _anew(self, index: int, t: Tensor, y: Tensor) -> Tensor:
        assert self.schema.steady_state is not None
        return self._at(self.schema.steady_state[1].values, t, y)[..., index]

    def deviations(self) -> Tensor:
        """If they depend on the parameters alone."""
        return torch.stack([*map(as_tensor, self._evaluate(self.schema.deviations, {}))])


class ExperimentLikelihood(FenrirLikelihood):
    """Each value's variance is the square of one of the prior's `deviations`, whose index is in `cells`."""

    def __init__(self, prior: ExperimentPrior, noise: list[str], cells: Indices) -> None:
        super().__init__(prior, noise=noise)
        self._cells = torch.from_numpy(cells)

    @property
    def point_var(self) -> Tensor:
        prior: Any = self.prior
        return (prior.deviations() ** 2)[self._cells]  # type: ignore[no-any-return]

    @point_var.setter
    def point_var(self, value: Any) -> None:
        if value is not None:
            raise ValueError("the noise of a PEtab problem is in its tables")


class PetabLikelihood(JointLikelihood):
    """It keeps the text of the problem's files, from which a saved fit builds it again."""

    def __init__(self, runs: Mapping[str, FenrirLikelihood], files: dict[str, Any]) -> None:
        super().__init__(runs)
        self.files = files
