"""`FenrirModule`: the fit as a LightningModule."""

import os
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.exceptions import SIGTERMException

from fenrir_torch.evaluation.priors import PriorsByName, check_priors
from fenrir_torch.fitting.diagnostics.verdict import conclude
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.fitting.search.attempts import Search
from fenrir_torch.fitting.search.checkpoint import Checkpoint
from fenrir_torch.fitting.strategies import Strategy, resolve
from fenrir_torch.joint import JointLikelihood
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.support.checks import as_whole


class FenrirModule(LightningModule):
    """Fits `likelihood` to the data under any `Trainer`: `Trainer(max_epochs=-1).fit(module)`.

    An epoch is one stage, run by a new `torch.optim.LBFGS`, and logs its objective as `nll`. The module
    stops the trainer when the search ends; `result` then holds the `FitResult`. A trainer that stops
    earlier gets the best point so far, marked as not converged. The arguments are those of `fit`.
    """

    def __init__(
        self,
        likelihood: FenrirLikelihood | JointLikelihood,
        t: Any,
        u: Any,
        *,
        strategy: str | Strategy = "auto",
        seed: int = 0,
        priors: PriorsByName | None = None,
        max_starts: int | None = None,
        max_seconds: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(likelihood, FenrirLikelihood | JointLikelihood):
            raise TypeError(
                f"likelihood must be a FenrirLikelihood or JointLikelihood, got {type(likelihood).__name__}"
            )
        self.automatic_optimization = False
        self.likelihood: FenrirLikelihood | JointLikelihood = likelihood
        self.result: FitResult | None = None
        self.stage: Descent | None = None  # the one in progress
        self._arguments: tuple[Any, Any, Strategy, int] = (
            t,
            u,
            resolve(strategy, max_starts, max_seconds),
            as_whole(seed, "seed", 0),
        )
        check_priors({} if priors is None else priors)
        self._priors, self._path = priors, checkpoint
        self._checkpoint: Checkpoint | None = None
        self._search: Search | None = None
        self._stages: Iterator[Descent] = iter(())

    def forward(self) -> torch.Tensor:
        """The negative log marginal likelihood of the data at the current values."""
        nll: torch.Tensor = self.likelihood(*self._arguments[:2])
        return nll

    def train_dataloader(self) -> list[int]:
        return [0]  # the likelihood takes all the data at once

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning wants one before training; each stage brings its own.
        return torch.optim.LBFGS([torch.zeros(1, requires_grad=True)])

    def on_train_start(self) -> None:
        self.result = None
        if self._path is not None:
            self._checkpoint = Checkpoint(self._path, self.likelihood, *self._arguments, self._priors)
        self._search = Search(self.likelihood, *self._arguments, priors=self._priors)
        self._stages = self._checkpoint.stages(self._search) if self._checkpoint else iter(self._search)
        self.stage = next(self._stages, None)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.stage is not None:  # any later, and Lightning would not count its step
            self.trainer.strategy.optimizers = [self.stage.optimizer]

    def training_step(self, *_: Any) -> None:
        if self.stage is not None:
            optimizer: Any = self.optimizers()
            optimizer.step(self._closure)
            self.log("nll", torch.tensor(self.stage.value, dtype=torch.float64), prog_bar=True, batch_size=1)
            self.stage = next(self._stages, None)
        if self.stage is None:
            self.conclude()
            self.trainer.should_stop = True

    def _closure(self) -> float:
        assert self.stage is not None
        value = self.stage.closure()
        if self._checkpoint is not None:
            self._checkpoint.note()
        if self.trainer.received_sigterm:  # Lightning would wait for the end of the stage
            raise SIGTERMException
        return value

    def on_train_end(self) -> None:
        self.conclude()

    def conclude(self) -> None:
        """Leave the best point so far in the likelihood, and describe it in `result`."""
        search, self._search, self._stages, self.stage = self._search, None, iter(()), None
        if search is None:
            return
        if self._checkpoint is not None and search.final is None:
            self._checkpoint.write()  # first, as a kill may follow
        if (state := search.final or search.best_so_far()) is not None:
            self.result = conclude(search, state)
            if self._checkpoint is not None:
                self._checkpoint.close(self.result)
