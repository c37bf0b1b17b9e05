"""Where the attempts after the first ones begin."""

import numpy as np

from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.support.arrays import Floats


def is_near_best(number: int) -> bool:
    return number % 4 == 3


def is_boxed(variables: Variables, coordinates: Coordinates) -> bool:
    """Whether most values have bounds that span decades."""
    return bool(2 * coordinates.decades.sum() > variables.mask("model").sum())


def within_bounds(coordinates: Coordinates, shares: Floats) -> Floats:
    """So far from each lower bound to the upper, in logarithms where they span decades."""
    lower, wide = np.where(coordinates.two_sided, coordinates.lower, 0.0), coordinates.decades
    ratios = np.where(wide, coordinates.upper, 1.0) / np.where(wide, lower, 1.0)
    return np.where(wide, lower * ratios**shares, lower + shares * coordinates.width)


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
    if best is not None and is_near_best(number):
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
        moved = np.where(anywhere, within_bounds(coordinates, random.random(len(centre))), moved)
    return np.where(variables.mask("model"), moved, variables.start)


def drawn_start(variables: Variables, coordinates: Coordinates, random: np.random.Generator) -> Floats:
    """For a survey: anywhere within bounds that span decades, and else as a random start is.

    Bounds are mostly set around what is plausible, and a value near one has often no effect. So most draws
    keep to the middle.
    """
    x = random_start(variables, coordinates, None, 2 * int(random.integers(25)), random)
    shares = 0.5 + random.choice([0.3, 0.45, 0.7, 1.0]) * (random.random(len(x)) - 0.5)
    boxed = is_boxed(variables, coordinates)
    return np.where(
        coordinates.two_sided if boxed else coordinates.decades, within_bounds(coordinates, shares), x
    )


def recombined(
    variables: Variables, coordinates: Coordinates, first: Floats, second: Floats, random: np.random.Generator
) -> Floats:
    """The first: crossed with the second, with its strays or any few values drawn anew, or jolted."""
    fresh, model = drawn_start(variables, coordinates, random), variables.mask("model")
    way, chances = int(random.integers(4)), random.random(len(first))
    if way == 0 and first is not second:
        return np.where(chances < random.uniform(0.2, 0.6), second, first)
    if way == 1:
        low, high = (within_bounds(coordinates, np.full(len(first), share)) for share in (0.15, 0.85))
        far = np.abs(coordinates.unconstrained(first) - coordinates.unconstrained(variables.start)) > 5
        if (astray := model & np.where(coordinates.decades, (first < low) | (first > high), far)).any():
            return np.where(
                astray & (chances <= max(random.uniform(0.3, 1.2), chances[astray].min())), fresh, first
            )
    if way == 2:
        return np.where(
            model & (chances <= max(random.uniform(0.05, 0.35), chances[model].min())), fresh, first
        )
    moves = random.choice([0.2, 0.5, 1.2]) * random.standard_normal(len(first))
    return np.where(model, coordinates.natural(coordinates.unconstrained(first) + moves)[0], first)
