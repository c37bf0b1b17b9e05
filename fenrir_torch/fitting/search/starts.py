"""Where the attempts after the first ones begin."""

import numpy as np

from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.support.arrays import Floats


def random_start(
    variables: Variables,
    coordinates: Coordinates,
    best: Floats | None,
    number: int,
    random: np.random.Generator,
    second: Floats | None = None,
) -> Floats:
    """The `number`-th random start: around the given one, within a factor that grows from 10 to 100.

    Every fourth lies within a factor 3 of the `best` point so far instead. In every second one from
    the third on, a value with two bounds has an even chance of being drawn anywhere between them. If there
    is a `second` guess, that is the first start, and half of all lie around it.
    """
    centre, spread = variables.start, np.log(10.0) * min(2.0, 1 + number / 25)
    if second is not None and number % 4 < 2:
        if number == 0:
            return second
        centre = second
    if best is not None and number % 4 == 3:
        centre, spread = best, np.log(3.0)
    shift = random.uniform(-spread, spread, len(centre))
    initial = np.array([label.startswith(("y0", "dy0")) for label in variables.labels()])
    shift[initial] /= 3  # the first data usually say more about these than any guess does about a rate
    # A value is scaled from its bound, and folds back at the other. One that may have either sign keeps
    # the sign that it has, which is usually the one thing known about it.
    moved = coordinates.natural(coordinates.unconstrained(coordinates.off_bounds(centre, 1.0)) + shift)[0]
    scaled = np.where(centre == 0, coordinates.sizes * np.sinh(shift), centre * np.exp(shift))
    spans_zero = (variables.lower < 0) & (variables.upper > 0)
    moved = np.where(spans_zero & (scaled > variables.lower) & (scaled < variables.upper), scaled, moved)
    if number % 2 == 0 and number > 0:
        anywhere = coordinates.two_sided & (random.random(len(centre)) < 0.5)
        uniform = np.where(anywhere, variables.lower, 0.0) + random.random(len(centre)) * coordinates.width
        moved = np.where(anywhere, uniform, moved)
    return np.where(variables.mask("model"), moved, variables.start)
