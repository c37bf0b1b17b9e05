"""Work: about the seconds that something takes on one core. Unlike a clock, it is the same in every run."""


def sweep_work(steps: int, states: int, lanes: int) -> float:
    """Of the limit sweep, with so many derivatives."""
    return 1e-4 + 1e-6 * steps * states * (0.04 + 0.012 * lanes)


def filter_work(steps: int, states: int, order: int) -> float:
    """Of the filter's value and gradient."""
    return 1e-4 + 1e-6 * steps * (1 + 0.3 * states + 1e-3 * states**3 * (order + 1) ** 2)


def kalman_work(steps: int, states: int, width: int) -> float:
    """Of the Kalman filter with duals of that width. Its steps are counted as the limit sweep's."""
    return 1e-4 + 1e-6 * steps * (0.3 + 0.002 * states**3 * (width + 2))
