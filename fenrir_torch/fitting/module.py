"""`FenrirModule`: the fit as a LightningModule."""

import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from fenrir_torch.evaluation.priors import PriorsByName, check_priors
from fenrir_torch.evaluation.target import bindable
from fenrir_torch.fitting.diagnostics.verdict import conclude
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.fitting.search.attempts import Search
from fenrir_torch.fitting.search.checkpoint import Checkpoint, OtherFitError
from fenrir_torch.fitting.search.stages import State
from fenrir_torch.fitting.strategies import Strategy, resolve
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.checks import as_whole

_PROGRESS = "fenrir_torch search"  # its key in a Lightning checkpoint


class SearchHooks(nn.Module):
    """The whole of a `FenrirModule` but its base class, of which Lightning has two."""

    trainer: Any
    log: Any
    optimizers: Any

    # It costs a verified solve an epoch, so `fit`, under which nobody looks, turns it off.
    holds_best = True
    _best: State | None = None
    _progress: dict[str, Any] | None = None  # for a Lightning checkpoint, or from one
    _resuming = False

    def __init__(
        self,
        likelihood: Likelihood,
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
        runs_in(likelihood)  # which refuses anything else
        self.automatic_optimization = False
        self.likelihood: Likelihood = likelihood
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

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_PROGRESS] = self._progress

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._progress, self._resuming = checkpoint.get(_PROGRESS), True

    def on_train_start(self) -> None:
        earlier = self._progress if self._resuming else None
        self.result, self._best, self._progress, self._resuming = None, None, None, False
        t, u, strategy, seed = self._arguments
        problem = self.likelihood, t, u, strategy, seed, self._priors
        with bindable(self.likelihood):
            try:
                self._checkpoint = (
                    Checkpoint(self._path, *problem, earlier) if self._path or self.holds_best else None
                )
            except OtherFitError:
                if earlier is None:
                    raise
                # Other data or settings: it is a new search, from the values that were loaded.
                self._checkpoint, earlier = Checkpoint(self._path, *problem), None
        self._search = search = Search(
            self.likelihood,
            t,
            u,
            self._checkpoint.strategy if self._checkpoint else strategy,
            seed,
            self._priors,
        )
        self._stages = self._checkpoint.stages(search) if self._checkpoint else iter(search)
        self._consider(
            np.array(earlier["best"]) if earlier and earlier["best"] else search.target.variables.start
        )
        self.stage = next(self._stages, None)

    def _consider(self, x: Floats) -> None:
        """Stages have objectives of their own, so points compete by the likelihood on a verified grid."""
        if self.holds_best and self._search is not None:
            state = self._search.stages.settled(x, verified=True)
            if state is not None and state.nll < (math.inf if self._best is None else self._best.nll):
                self._best = state
                state.install()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.stage is not None:  # any later, and Lightning would not count its step
            self.trainer.strategy.optimizers = [self.stage.optimizer]

    def training_step(self, *_: Any) -> None:
        if self.stage is not None:
            self.optimizers().step(self._closure)
            ended, self.stage = self.stage, next(self._stages, None)
            if self.stage is not None:
                self._consider(ended.x)
                self._note_progress()
        if self.stage is None:
            self.conclude()
            self.trainer.should_stop = True
        if self.holds_best:
            self.log("nll", torch.tensor(self._nll(), dtype=torch.float64), prog_bar=True, batch_size=1)

    def _nll(self) -> float:
        if self.result is not None or self._best is None:
            return math.inf if self.result is None else self.result.nll
        return self._best.nll + self._best.objective.target.log_prior(self._best.x)[0]

    def _note_progress(self) -> None:
        if self.holds_best and self._checkpoint is not None:
            document = self._checkpoint.document(self.result)
            self._progress = document and document | {"best": self._best and self._best.x.tolist()}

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
        if (state := search.final or self._best or search.best_so_far()) is not None:
            self.result = conclude(search, state)
            if self._checkpoint is not None:
                self._checkpoint.write(self.result)
        self._note_progress()
        self._best = self._checkpoint = None


class FenrirModule(SearchHooks, LightningModule):
    """Fits `likelihood` to the data under any `Trainer`: `Trainer(max_epochs=-1).fit(module)`.

    An epoch is one stage, run by a new optimiser. At its end the likelihood holds the best point so far,
    whose negative log likelihood is logged as `nll`, and `ckpt_path=` goes on from there. The module
    stops the trainer when the search ends; `result` then holds the `FitResult`. A trainer that stops
    earlier gets that point, marked as not converged. The arguments are those of `fit`.
    """
