import numpy as np
import pytest

from fenrir_torch.problem.grid import build_grid, distinct, locate, with_outputs


@pytest.mark.parametrize("seed", range(20))
def test_each_gap_gets_its_equal_steps(seed):
    random = np.random.default_rng(seed)
    times, step = random.uniform(0, 10, 8), random.uniform(0.05, 2)
    knots = distinct(0.0, times)
    grid = build_grid(knots, step, 3)
    ends = locate(grid, knots)
    assert grid.times[ends].tolist() == [0, *sorted(times)]
    assert np.diff(ends).tolist() == np.ceil(np.diff(knots) / step - 1e-9).tolist()
    assert np.diff(grid.times) == pytest.approx(np.repeat(np.diff(knots) / np.diff(ends), np.diff(ends)))


def test_times_that_differ_by_rounding_are_one_knot():
    assert distinct(0.0, np.array([0.0, 0.3, 0.1 + 0.2, 1.0, 1 + 1e-7])).tolist() == [0, 0.3, 1, 1 + 1e-7]


def test_a_node_right_after_another_has_no_ode_update():
    grid = build_grid(np.array([0, 1, 1 + 1e-7, 2]), 0.5, 5)
    assert grid.enforced.tolist() == [False, True, True, False, True, True]


def test_outputs_are_passive_nodes():
    grid = with_outputs(build_grid(np.array([0.0, 1.0]), 0.5, 5), np.array([0.75, 0.5, 0.75, 0.0]))
    assert (grid.times.tolist(), grid.enforced.tolist()) == ([0, 0.5, 0.75, 1], [False, True, False, True])
