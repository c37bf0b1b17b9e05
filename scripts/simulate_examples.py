"""Write the data in examples/. They come from SciPy or closed forms, so they owe nothing to our solver."""

import datetime
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

FOLDER = Path(__file__).parents[1] / "examples"
Rows = Iterator[Sequence[Any]]


def solved(slopes: Callable[..., Any], y0: Sequence[float], t: np.ndarray) -> np.ndarray:
    return solve_ivp(slopes, (t[0], t[-1]), y0, t_eval=t, rtol=1e-10, atol=1e-12, max_step=1).y.T


def pelts(random: np.random.Generator) -> Rows:
    """alpha = 0.55, beta = 0.028, gamma = 0.8, delta = 0.024"""
    t = np.arange(21)
    y = solved(lambda _, y: [y[0] * (0.55 - 0.028 * y[1]), y[1] * (0.024 * y[0] - 0.8)], [33, 8], t)
    yield "year", "hare", "lynx"
    yield from zip(2000 + t, *(y + random.normal(0, 2, y.shape)).round(1).T, strict=True)


def reaction(random: np.random.Generator) -> Rows:
    """k1 = 0.12, k2 = 0.045, A0 = 2.5"""
    t = np.array([0, 2, 5, 10, 15, 20, 30, 45, 60, 90])
    y = solved(lambda _, y: [-0.12 * y[0], 0.12 * y[0] - 0.045 * y[1]], [2.5, 0], t).repeat(3, 1)
    yield "Time (min)", "Ester (mM)", "", "", "Acid (mM)", "", ""
    yield from zip(t, *(y + random.normal(0, 0.05, y.shape)).round(3).T, strict=True)


def _cases(beta: Callable[[float], float], gamma: float, y0: Sequence[float], t: np.ndarray) -> np.ndarray:
    def slopes(t: float, y: np.ndarray) -> list[float]:
        return [-(new := beta(t) * y[0] * y[1] / sum(y0)), new - gamma * y[1]]

    return -np.diff(solved(slopes, y0, t)[:, 0])


def outbreak(random: np.random.Generator) -> Rows:
    """beta = 0.5, gamma = 0.25, I0 = 5"""
    yield "date", "cases"
    for day, count in enumerate(random.poisson(_cases(lambda _: 0.5, 0.25, [4995, 5], np.arange(-1, 30)))):
        yield datetime.date(2025, 1, 6) + datetime.timedelta(day), count


def waves(random: np.random.Generator) -> Rows:
    """beta = 0.16 + 0.06 cos(2π t / 140), I0 = 100"""
    t = np.arange(0, 253, 7)
    cases = _cases(lambda t: 0.16 + 0.06 * np.cos(2 * np.pi * t / 140), 1 / 7, [1e6 - 100, 100], t)
    yield "day", "cases"
    yield from zip(t[1:], random.poisson(cases), strict=True)


def oral(random: np.random.Generator) -> Rows:
    """ka = 1.1, CL = 4, V = 35; three doses, 12 hours apart"""
    yield "ID", "TIME", "AMT", "II", "ADDL", "DV", "EVID"
    for subject, amount in enumerate((50, 50, 100, 100), 1):
        yield subject, 0, amount, 12, 2, ".", 1
        for t in (0.5, 1, 2, 4, 8, 12, 25, 28, 36, 48, 72):
            since, ke = (t - np.array([0, 12, 24])).clip(min=0), 4 / 35
            level = amount * 1.1 / 35 / (1.1 - ke) * (np.exp(-ke * since) - np.exp(-1.1 * since)).sum()
            level *= random.lognormal(0, 0.1)
            yield subject, t, ".", ".", ".", round(level, 3) if level > 0.02 else "<0.02", 0


def room(random: np.random.Generator) -> Rows:
    """tau = 8, heating = 2, outside = 8, process noise 0.25, noise variance 0.04"""
    temp, kept = 14.0, np.exp(-0.5 / 8)
    yield "hour", "temp"
    for t in np.arange(0, 72.1, 0.5):
        yield t, round(temp + random.normal(0, 0.2), 2)
        level = 8 + 8 * 2 * (6 <= t % 24 < 18)
        temp = level + kept * (temp - level) + random.normal(0, np.sqrt(0.25 * 8 / 2 * (1 - kept**2)))


def enzyme(random: np.random.Generator) -> Rows:
    """Vmax = 0.6, Km = 1.5, sigma = 0.08"""
    t = np.array([0, 1, 2, 4, 6, 9, 12, 16, 20])
    yield "observableId", "simulationConditionId", "time", "measurement", "noiseParameters"
    for name, start in {"low": 0.5, "middle": 2, "high": 8}.items():
        made = start - solved(lambda _, y: -0.6 * y / (1.5 + y), [start], t)[:, 0]
        for time, value in zip(t[1:], made[1:], strict=True):
            yield "product", name, time, round(value + random.normal(0, 0.08), 3), "sigma"


def write(name: str, rows: Iterable[Sequence[Any]]) -> None:
    mark = "\t" if name.endswith(".tsv") else ","
    text = "".join(mark.join(map(str, row)) + "\n" for row in rows)
    (FOLDER / name).write_text(text, "utf-8", newline="\n")


if __name__ == "__main__":
    for make in (pelts, reaction, outbreak, waves, oral, room):
        write(f"{make.__name__}.csv", make(np.random.default_rng(0)))
    write("petab/measurements.tsv", enzyme(np.random.default_rng(0)))
