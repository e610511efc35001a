"""The past as numbers, a function, points, or an earlier run."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from small_models import Linear, kicked

import ecoepi_jax as ee


def test_the_history_is_constant_at_y0_and_y0_is_the_end_of_the_history():
    for given_as in ({"y0": [3]}, {"history": 3}, {"history": {"y": 3}}):
        assert_allclose(ee.simulate(Linear(), [0, 2], **given_as)["y"], [3, -1.5], atol=1e-11)


def test_a_state_left_out_keeps_the_models_value():
    solution = ee.simulate(ee.models.ZhouCui(), [0, 1], y0={"I": 7})
    assert solution.ys[0].tolist() == [50, 7, 100]


def test_a_models_own_history():
    class Sine(Linear):
        initial = {}

        def history(self, t):
            return {"y": jnp.sin(t)}

    assert_allclose(ee.simulate(Sine(tau=np.pi / 2), [1, 9])["y"], np.sin([1, 9]), atol=1e-7)


def test_measured_points_are_joined_by_lines():
    points = [-1, -0.7, -0.2, 0], [0, 3, 1, 2]
    area = np.trapezoid(points[1], points[0])
    assert_allclose(ee.simulate(Linear(), [0, 1], history=points)["y"], [2, 2 - area], atol=1e-12)
    with pytest.raises(ee.InputError, match="cover t = -1 to 0, but the run reads t = -2"):
        ee.simulate(Linear(tau=2), [0, 1], history=points)


def test_a_function_that_changes_is_read_again():
    level = np.zeros(1)
    for level[0] in (1.0, 2.0):
        solution = ee.simulate(Linear(), [0, 2], history=lambda t: float(level[0]))
        assert_allclose(solution["y"][-1], -level[0] / 2)


def test_a_function_outside_jax_is_explained():
    with pytest.raises(ee.InputError, match=r"jax\.numpy"):
        ee.simulate(Linear(), [0, 1], history=math.sin)


@given(st.lists(st.sampled_from([0.25, 0.3, 0.5, 1.0, 1.7]), min_size=2, max_size=7))
def test_a_continued_run_equals_an_unbroken_one(lengths):
    ends = np.cumsum(lengths)
    solution = ee.simulate(Linear(), [0, ends[0]], y0=[1], history=[0])
    for ts in zip(ends[:-1], ends[1:], strict=True):  # noqa: RUF007
        solution = ee.simulate(Linear(), ts, history=solution)
    assert_allclose(solution["y"][-1], kicked(ends[-1]), atol=1e-8)


def test_a_run_continues_with_a_jump_and_its_derivative():
    def final(tau):
        model = Linear(tau=tau)
        first = ee.simulate(model, [0, 1.0], y0=[1], history=[0])
        return ee.simulate(model, [1, 3.5], y0=first.ys[-1] + 2, history=first)["y"][-1]

    def exact(tau):
        return kicked(3.5, tau) + 2 * kicked(2.5, tau)

    assert_allclose(final(1.0), exact(1.0), atol=1e-11)
    slope = jax.jvp(final, (1.0,), (1.0,))[1]
    assert_allclose(slope, (exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6, atol=1e-7)


def test_a_run_continues_only_from_its_end_and_its_kept_past():
    first = ee.simulate(Linear(), [0, 50], ring_size=64)
    with pytest.raises(ee.InputError, match=r"ended at t = 50\.0"):
        ee.simulate(Linear(), [49, 60], history=first)
    with pytest.raises(ee.InputError, match="ring_size"):
        ee.simulate(Linear(tau=45), [50, 60], history=first)
    assert_allclose(ee.simulate(Linear(), [50, 51], history=first, atol=0)["y"][-1], 0, atol=1e-6)
