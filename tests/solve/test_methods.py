"""Order of convergence, and the error's response to the tolerance, for every solver."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_models import Linear

import ecoepi_jax as ee
from ecoepi_jax._solve.methods import SOLVERS, method

TS = np.linspace(0, 2 * np.pi, 38)


def sine_error(**options):
    solution = ee.simulate(Linear(tau=np.pi / 2), TS, history=jnp.sin, **options)
    return np.abs(solution["y"] - np.sin(TS)).max()


@pytest.mark.parametrize("solver", SOLVERS)
def test_order_and_tolerance(solver):
    steps = np.pi / 2 / np.array([6, 12])
    coarse, fine = (
        sine_error(solver=solver, rtol=0.1, atol=1e3, max_step=h, first_step=h) for h in steps
    )
    assert np.log2(coarse / fine) > method(solver).error_order - 0.4
    tolerances = 10.0 ** -np.arange(4, 12)
    errors = np.array([sine_error(solver=solver, rtol=x, atol=x) for x in tolerances])
    assert (errors < 50 * tolerances).all()
    assert errors[-1] < 1e-5 * errors[0]


def test_the_default_solver_is_of_fifth_order():
    assert method("tsit5").error_order == 5


def test_a_step_is_the_step_of_diffrax():
    model, h = ee.models.HaqueChattopadhyay(), 0.05
    term, solver, y0 = diffrax.ODETerm(model), diffrax.Tsit5(), jnp.array(model.initial)
    theirs = solver.step(term, 0.0, h, y0, None, solver.init(term, 0.0, h, y0, None), False)[0]
    ours = ee.simulate(model, [0, h], rtol=0.1, first_step=h, solver=solver)
    assert ours.steps == 1
    assert_allclose(ours.ys[-1], theirs, rtol=1e-14)


@pytest.mark.parametrize("solver", ["tsit", diffrax.Euler(), 5])
def test_an_unknown_solver_lists_the_known(solver):
    with pytest.raises(ee.InputError, match="kvaerno5"):
        ee.simulate(Linear(), [0, 1], solver=solver)
