"""Seeded property tests: formulas mean what they say, and any other text is a ValueError."""

import random
from pathlib import Path

import numpy as np
import pytest
import torch

from fenrir_torch.io import parse_model
from fenrir_torch.io.model_files.expressions import parse, variables
from fenrir_torch.io.model_files.operations import evaluate

VALUES = {"S": 0.7, "NO": 1.3, "lambda": -0.4, "β": 2.0, "e": 0.9, "exp": 1.1}
BINARY = {  # the operation, and how tightly it binds its result, its left and its right operand
    "<": (np.less, 0, 1, 1),
    "+": (np.add, 1, 1, 2),
    "-": (np.subtract, 1, 1, 2),
    "*": (np.multiply, 2, 2, 3),
    "/": (np.divide, 2, 2, 3),
    "^": (np.power, 4, 5, 3),
    "**": (np.power, 4, 5, 3),
}
CALLS = {"sin": np.sin, "exp": np.exp, "abs": np.abs, "max": np.maximum}
PIECES = [
    *"()[]{},.:;'\"^*/+-<>=#&!|%@\\?_~ \t\n\0²−",
    "**",
    "1e999",
    "1e",
    "0",
    "t",
    "x",
    "max(",
    ": ",
    "\n  - ",
]


def formula(rng, depth, least=0):
    """A random formula with only the brackets that it needs, and its value."""
    kind, space = rng.random() if depth else 0, rng.choice(["", " "])
    if kind < 0.15:
        text, level = rng.choice([*VALUES, "2", "3.", ".5", "1e-1", "2E+0"]), 5
        value = VALUES[text] if text in VALUES else float(text)
    elif kind < 0.3:
        inner, value = formula(rng, depth - 1, 3)
        text, value, level = f"-{space}{inner}", -value, 3
    elif kind < 0.45:
        name = rng.choice(list(CALLS))
        texts, values = zip(*(formula(rng, depth - 1) for _ in range(CALLS[name].nin)), strict=True)
        text, value, level = f"{name}({','.join(texts)})", CALLS[name](*values), 5
    else:
        sign = rng.choice(list(BINARY))
        operation, level, *sides = BINARY[sign]
        (left, a), (right, b) = (formula(rng, depth - 1, side) for side in sides)
        text, value = space.join([left, sign, right]), operation(a, b)
    return (text if level >= least else f"({text})"), float(value)


def damaged(rng, text):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(["", *PIECES]) + text[at + rng.choice([0, 0, 1, 5]) :]
    return text


def test_a_random_formula_has_its_value_on_numbers_and_on_tensors():
    rng, checked = random.Random(0), 0
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in VALUES.items()}
    while checked < 1000:
        try:
            with np.errstate(all="raise"):
                text, wanted = formula(rng, 4)
        except FloatingPointError:
            continue
        checked += 1
        for values in (VALUES, tensors):
            assert float(evaluate(parse(text), values)) == pytest.approx(wanted, rel=1e-6, abs=1e-9), text


def test_a_damaged_formula_is_refused_or_can_be_evaluated():
    rng, refused = random.Random(1), 0
    for _ in range(3000):
        with np.errstate(all="ignore"):
            text = damaged(rng, formula(rng, 3)[0])
        try:
            expression = parse(text)
        except ValueError:
            refused += 1
        else:
            assert isinstance(evaluate(expression, dict.fromkeys(variables(expression), 0.0)), float), text
    assert 1000 < refused < 3000


@pytest.mark.parametrize("name", ["theophylline", "kicked_spring"])
def test_a_damaged_file_is_refused_with_its_line_or_can_be_evaluated(name):
    rng, text = random.Random(2), (Path(__file__).parents[2] / "examples" / f"{name}.yaml").read_text("utf-8")
    for _ in range(300):
        try:
            prior = parse_model(damaged(rng, text))
        except ValueError as error:
            assert str(error).startswith("model, line ")
        else:
            y0 = prior.initial_value()
            assert prior.vector_field(y0.new_zeros(()), y0).shape == y0.shape
            prior.scheduled_doses()
