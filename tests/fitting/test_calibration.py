import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import ecoepi_jax as ee
from ecoepi_jax._fitting.descent import Quadratic, trust_region

RANGES = ee.models.BELTRAMI_CARROLL
PLANKTON = ee.load_model(RANGES.model).replace(**RANGES.fixed, lam=0.05)


def test_equilibrium_densities():
    # Without predators, S = gamma/lam and I = a (1 - S/K)/lam.
    found = ee.calibrate(
        PLANKTON, lambda m: ee.steady_state(m, [10, 100, 0])[:2], [9, 126], RANGES.free
    )
    assert found.reached
    assert_allclose([found.parameters["K"], found.model.gamma], [30, 0.45], rtol=1e-9)


def test_a_stability_margin_of_zero_is_the_hopf_point():
    found = ee.calibrate(
        ee.load_model("zhou-cui"), lambda m: ee.roots(m, [56, 192, 384])[0].real, 0, {"tau": (0, 5)}
    )
    assert_allclose(found.parameters["tau"], 0.8836114563021, rtol=1e-9)


def test_other_starts_are_tried_where_the_first_is_trapped():
    def ripples(model):
        return model.K + 3 * jnp.sin(3 * model.K)

    found = ee.calibrate(PLANKTON, ripples, 36, {"K": (25, 35)})
    assert found.reached and found.value == pytest.approx(36)


def test_a_target_out_of_reach_gives_the_nearest_with_a_warning():
    with pytest.warns(ee.ResultWarning, match="not reached"):
        found = ee.calibrate(PLANKTON, lambda m: m.lam * m.K / m.gamma, 100, RANGES.free)
    assert (found.reached, found.parameters) == (False, {"K": 35, "gamma": 0.1})


@pytest.mark.parametrize(
    ("quantity", "target", "error", "message"),
    [
        (lambda m: float(m.K), 30, ee.InputError, "differentiable"),
        (lambda m: 1j * m.K, 30, ee.InputError, r"\.real"),
        (lambda m: m.K, [1, 2], ee.InputError, "target has 2"),
        (lambda m: m.K, np.nan, ee.InputError, "target must be"),
        (lambda m: jnp.log(-m.K), 1, ee.NumericalError, "not finite anywhere"),
    ],
)
def test_bad_input_is_refused(quantity, target, error, message):
    with pytest.raises(error, match=message):
        ee.calibrate(PLANKTON, quantity, target, RANGES.free)


@given(st.integers(0, 10**6), st.integers(1, 8))
def test_descent_solves_bounded_least_squares(seed, size):
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((size + 2, size)) * 10 ** random.uniform(-2, 2, size)
    goal = matrix @ random.uniform(-1, 2, size)

    def loss(points):
        misses = points @ matrix.T - goal
        curvature = np.tile(matrix.T @ matrix, (len(points), 1, 1))
        return Quadratic(points, 0.5 * (misses**2).sum(1), misses @ matrix, curvature)

    found, settled = trust_region(loss, loss(random.random((4, size))), 100, 1e-14)
    assert settled.all()
    best = lsq_linear(matrix, goal, (0, 1), method="bvls", tol=1e-14)
    assert_allclose(found.loss, best.cost, rtol=1e-8, atol=1e-11)
