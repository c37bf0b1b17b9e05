"""Watching a fit: where the optimiser has been. Importing this loads Lightning."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from fenrir_torch import FenrirLikelihood
from fenrir_torch.fitting.module import FenrirModule
from fenrir_torch.fitting.strategies import Strategy
from fenrir_torch.fitting.training import train
from fenrir_torch.io.settings.observations import Dataset


class _PathRecorder(Callback):
    def __init__(self) -> None:
        self.stages: dict[int, list[list[float]]] = {}

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        points, best = self.stages.setdefault(trainer.current_epoch, []), module.stage.x.tolist()
        if best not in points[-1:]:
            points.append(best)


def optimiser_path(
    likelihood: FenrirLikelihood, data: Dataset, strategy: str | Strategy
) -> list[list[dict[str, float]]]:
    """Fit, and give each stage's best points in turn. Noise, κ and the rest must be scalar `Param`s."""
    recorder = _PathRecorder()
    names = train(FenrirModule(likelihood, data.t, data.u, strategy=strategy), False, [recorder]).parameters
    return [[dict(zip(names, x, strict=False)) for x in points] for points in recorder.stages.values()]
