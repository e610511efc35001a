import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_models import Linear, LinearPopulation, Power

import ecoepi_jax as ee


def test_a_blow_up_names_the_time_and_the_state():
    with pytest.raises(ee.NumericalError, match=r"t = (1|0\.9999\d+|1\.0000\d+),.*y blows up"):
        ee.simulate(Power(), [0, 2])


def test_one_member_of_a_batch_blows_up():
    batch = jax.vmap(lambda p: ee.simulate(Power(p=p), [0, 2]))(np.array([-1.0, 1.0]))
    assert batch.status.tolist() == [ee.Status.OK, ee.Status.BLOW_UP]
    assert_allclose(batch["y"][:, -1], [1 / 3, np.nan], rtol=1e-7)


def test_nan_in_the_field():
    with pytest.raises(ee.NumericalError, match=r"t = 0, with S = 50, I = 0.*rate of I, P"):
        ee.simulate(ee.models.ZhouCui(), [0, 1], y0=[50, 0, 0])


def test_a_stall_on_stiffness_says_what_to_choose():
    with pytest.raises(ee.NumericalError, match=r"because the equations are stiff.*kvaerno5"):
        ee.simulate(ee.models.ChattopadhyayArino(r=1e5), [0, 200], max_steps=10_000)


def test_the_step_limit():
    with pytest.raises(ee.NumericalError, match=r"t = .*S = .*Raise max_steps"):
        ee.simulate(ee.models.ZhouCui(), [0, 500], max_steps=50)


def test_a_population_that_goes_negative_is_reported_and_not_clipped():
    with pytest.warns(ee.ResultWarning, match=r"y below zero at t = 0\.4\. "):
        solution = ee.simulate(LinearPopulation(b=-2.5), [0, 1])
    assert solution.status == ee.Status.NEGATIVE
    assert_allclose(solution["y"][-1], -1.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": Linear(tau=-1)}, "tau = -1"),
        ({"model": "zhou-cui"}, "load_model"),
        ({"model": LinearPopulation(), "y0": [-1]}, "y starts at -1"),
        ({"ts": [0, 2, 1]}, "backwards, from 2 to 1"),
        ({"ts": 500}, "linspace"),
        ({"ts": [0, np.nan]}, "not finite"),
        ({"y0": [1, 2]}, "one for each state: y"),
        ({"y0": {"Y": 1}}, "Did you mean 'y'"),
        ({"y0": ["one"]}, "real numbers"),
        ({"history": ([0, -1], [1, 1])}, "do not increase"),
        ({"rtol": 0}, "rtol is 0"),
        ({"max_steps": 2.5}, "whole number"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ee.InputError, match=message):
        ee.simulate(**{"model": Linear(), "ts": [0, 1], **arguments})


def test_bad_input_under_jit_is_a_status():
    solution = jax.jit(lambda tau: ee.simulate(Linear(tau=tau), [0, 1]))(-1.0)
    assert solution.status == ee.Status.BAD_INPUT
    assert np.isnan(solution.ys).all()
