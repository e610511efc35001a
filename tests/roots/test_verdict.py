import numpy as np
import pytest
from linear_systems import as_lanes, linear, random_equation
from scipy.special import lambertw

from ecoepi_jax._roots import verdict
from ecoepi_jax._roots.circles import circles, root_slopes


@pytest.mark.parametrize(("states", "delays"), [(2, 0), (2, 1), (3, 2)])
def test_lanes_agree_with_single_equations(states, delays, judge_without_fallback):
    random = np.random.default_rng(states + delays)
    equations = [random_equation(random, states, delays) for _ in range(30)]
    equations = [each._replace(A0=each.A0 + 0.3) for each in equations]
    stable, unstable, roots = zip(*map(verdict.judge, equations), strict=True)
    lanes = judge_without_fallback(equations)
    assert 0 < sum(stable) < len(stable)
    np.testing.assert_array_equal(lanes.stable, stable)
    np.testing.assert_array_equal(lanes.unstable_roots, unstable)
    np.testing.assert_allclose(lanes.rightmost, roots, rtol=1e-9)


def test_a_lane_that_cannot_be_verified_spoils_no_other():
    lanes = verdict.judge(as_lanes([linear(-0.5, -1, [1e8]), linear(0, -1, [1])]))
    assert lanes.stable.tolist() == [False, True]
    assert np.isnan(lanes.rightmost[0])
    assert lanes.rightmost[1] == pytest.approx(lambertw(-1), rel=1e-12)


def test_blocks_add_their_counts(judge):
    result = judge(linear([[0, 0], [7, 0.01]], [[-2, 0], [1, 0]], [1]))
    assert result[:2] == (False, 3)
    assert result.rightmost == pytest.approx(lambertw(-2), rel=1e-12)


def test_a_roots_slopes_are_those_of_lamberts_function():
    equation = linear(0, -1, [1])  # z = b exp(-z tau)
    found = circles(equation, 3)
    changes = [linear(0, 1, [0]), linear(0, 0, [1])]
    by_gain, by_delay = root_slopes(equation, changes, found.root, found.radius)
    np.testing.assert_allclose(by_gain, -found.root / (1 + found.root), rtol=1e-12)
    np.testing.assert_allclose(by_delay, -(found.root**2) / (1 + found.root), rtol=1e-12)
