"""Whether data are on the scale that a ready-made model has. Each check takes a state's values."""

import math

import numpy as np

from fenrir_torch.errors import DataWarning, warn_once
from fenrir_torch.support.arrays import Floats

_NOISY = 1.5  # times a largest possible value, which noise may still account for


def within_population(prior: object, population: float, name: str, values: Floats) -> None:
    if (top := np.quantile(values, 0.9)) > _NOISY * population:
        size = 10 ** math.ceil(math.log10(values.max()))
        raise ValueError(
            f"{name} reaches {values.max():g} in the data, but the whole population is {population:g}; give "
            f"its size in the data's units, as in population={size}"
        )
    if population >= 100 and 0 < top < 1 and values.max() < 1:
        text = f"{name} stays below 1 in a population of {population:g}"
        warn_once(prior, f"{text}; if these are fractions, pass population=1.", DataWarning)


def positive(prior: object, name: str, values: Floats) -> None:
    if values.min() < 0 and -np.quantile(values, 0.25) > 0.25 * values.max():
        text = f"{name} is a population, but well below 0 in the data; if those are logarithms, undo that."
        warn_once(prior, text, DataWarning)


def at_most(prior: object, most: float, name: str, values: Floats, remedy: str) -> None:
    if values.min() < -most and (values.max() > most or np.median(values) < -most):
        warn_once(
            prior,
            f"{name} goes from {values.min():g} to {values.max():g} in the data; {remedy}.",
            DataWarning,
        )
