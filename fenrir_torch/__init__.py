"""Fit ODEs to data with Fenrir (Tronarp, Bosch and Hennig, ICML 2022)."""

from importlib import import_module, util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fenrir_torch.errors import AccuracyWarning, DataWarning, FallbackWarning, FitError
    from fenrir_torch.events import Dose, Event, Input, SteadyState
    from fenrir_torch.fitting import fit
    from fenrir_torch.fitting.module import FenrirModule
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

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "DataWarning",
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

# Each is imported on demand, so that the command can answer without torch.
_HOMES = {
    "errors": ("AccuracyWarning", "DataWarning", "FallbackWarning", "FitError"),
    "events": ("Dose", "Event", "Input", "SteadyState"),
    "fitting": ("fit",),
    "fitting.module": ("FenrirModule",),
    "fitting.result": ("FitResult",),
    "functions": ("x_over_expm1",),
    "joint": ("JointLikelihood",),
    "likelihood": ("FenrirLikelihood",),
    "noise": ("NoiseModel",),
    "objective": ("Objective",),
    "parameters": ("Param",),
    "posterior": ("Posterior",),
    "prior": ("PhysicsPrior",),
    "second_order": ("SecondOrderPrior",),
}


def __getattr__(name: str) -> Any:
    for home in (home for home, names in _HOMES.items() if name in names):
        return globals().setdefault(name, getattr(import_module(f"{__name__}.{home}"), name))
    if name.isidentifier() and util.find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
