"""Fit ODEs to data with Fenrir (Tronarp, Bosch and Hennig, ICML 2022)."""

from typing import TYPE_CHECKING, Any

from fenrir_torch.errors import AccuracyWarning, FallbackWarning, FitError
from fenrir_torch.events import Dose, Event, Input, SteadyState
from fenrir_torch.fitting import fit
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.functions import x_over_expm1
from fenrir_torch.joint import JointLikelihood
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.noise import NoiseModel
from fenrir_torch.objective import Objective
from fenrir_torch.parameters import Param
from fenrir_torch.posterior import Posterior
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.second_order import SecondOrderPrior

if TYPE_CHECKING:
    from fenrir_torch.fitting.module import FenrirModule

__all__ = [
    "AccuracyWarning",
    "Dose",
    "Event",
    "FallbackWarning",
    "FenrirLikelihood",
    "FenrirModule",
    "FitError",
    "FitResult",
    "Input",
    "JointLikelihood",
    "NoiseModel",
    "Objective",
    "Param",
    "PhysicsPrior",
    "Posterior",
    "SecondOrderPrior",
    "SteadyState",
    "fit",
    "x_over_expm1",
]


def __getattr__(name: str) -> Any:
    if name == "FenrirModule":  # on demand, as it imports Lightning
        from fenrir_torch.fitting.module import FenrirModule

        return FenrirModule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
