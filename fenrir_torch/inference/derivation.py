"""Functions of the estimates, such as R₀ or a half-life, with their errors."""

from collections.abc import Callable, Mapping
from typing import Any

from fenrir_torch.evaluation.target import bindable
from fenrir_torch.evaluation.variables import Variables, named_quantities
from fenrir_torch.fitting.intervals import as_level
from fenrir_torch.fitting.propagation import Estimates, derived_in
from fenrir_torch.fitting.record import Derived
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.support.checks import brief


def derive(
    likelihood: Likelihood,
    result: FitResult,
    functions: Mapping[str, Callable[[Any], Any]] | None = None,
    *,
    level: float = 0.95,
) -> dict[str, Derived]:
    """Estimates, errors and intervals of functions of the parameters. The likelihood is left as it was.

    The errors are to first order. A function of undetermined values has one if it is itself determined.

    Args:
        likelihood: the fitted model.
        result: what `fit` returned.
        functions: by name, each of the prior and in torch operations: `{"R0": lambda m: m.beta / m.gamma}`.
            None takes the model's own `derived_quantities`.
        level: the intervals' confidence level.
    """
    if functions is not None and not (
        isinstance(functions, Mapping) and all(map(callable, functions.values()))
    ):
        raise TypeError(
            f"functions must be a dict from names to functions of the prior, got {brief(functions)}"
        )
    if not isinstance(result, FitResult):
        raise TypeError(f"result must be the FitResult that fit returned, got {brief(result)}")

    def quantities(prior: Any) -> Mapping[str, Any]:
        return (
            prior.derived_quantities()
            if functions is None
            else {x: own(prior) for x, own in functions.items()}
        )

    runs = runs_in(likelihood)
    with bindable(likelihood):
        variables = Variables(likelihood, named_quantities(runs, likelihood))
    priors, given = {name: run.prior for name, run in runs.items()}, functions is not None
    found = derived_in(Estimates(variables, result), priors, quantities, as_level(level), given)
    return {own.name: own for own in found}
