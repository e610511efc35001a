import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from ecoepi_jax._support.newton import Stopping, newton, newton_in_lanes, solve_linear


def stepping(quotient):
    return lambda x: (x - quotient(x), abs(quotient(x)))


def test_it_converges_or_gives_none():
    root_of_two = stepping(lambda x: (x * x - 2) / (2 * x))
    assert newton(root_of_two, 1.0, Stopping(1e-12, 10)) == pytest.approx(math.sqrt(2), abs=1e-15)
    assert newton(root_of_two, 1e6, Stopping(1e-12, 10)) is None
    assert newton(lambda x: None, 1.0, Stopping(1e-12, 10)) is None
    assert newton(stepping(lambda x: math.nan), 1.0, Stopping(1e-12, 10)) is None


def test_growing_steps_end_it_at_once():
    seen = []
    cube_root = stepping(lambda x: seen.append(x) or 3 * x)
    assert newton(cube_root, 1.0, Stopping(1e-12, 100, growth=1.5)) is None
    assert set(seen) == {1.0, -2.0}


def test_steps_that_stop_shrinking_converge_only_at_the_size_of_rounding():
    noisy = stepping(lambda x: x + math.copysign(1e-9, x))
    assert abs(newton(noisy, 1.0, Stopping(1e-12, 10, rounding=1e-8))) < 2e-9
    assert newton(noisy, 1.0, Stopping(1e-12, 10, rounding=1e-10)) is None


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_settled_lane_does_not_depend_on_its_neighbours(xp):
    def step(point):
        change = (point[0] ** 2 - 2) / (2 * point[0])
        return [point[0] - change], abs(change) > 1e-2

    (alone,), _ = newton_in_lanes(step, [xp.array([1.0])], 8)
    (both,), moving = newton_in_lanes(step, [xp.array([1.0, 1e6])], 8)
    assert both[0] == alone[0] == pytest.approx(577 / 408)
    assert moving.tolist() == [False, True]


@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
def test_a_linear_system_is_solved_or_refused(kind):
    right = np.array([3.0, 2.0])
    assert solve_linear(kind([[1.0, 1.0], [0.0, 2.0]]), right).tolist() == [2, 1]
    assert solve_linear(kind([[1.0, 1.0], [2.0, 2.0]]), right) is None
    assert solve_linear(kind([[1.0, np.nan], [0.0, 2.0]]), right) is None
