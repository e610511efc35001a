import pickle

import numpy as np
import pytest
from cycle_systems import Lorenz, MackeyGlass, Seasonal
from equations import case, model_of
from scipy.special import lambertw

import ecoepi_jax as ee


def assert_within_errors(exponents, exact, largest_error):
    assert (np.abs(exponents - np.array(exact)) <= 2 * exponents.error).all(), exponents
    assert exponents.error.max() < largest_error


@pytest.fixture(scope="module")
def lorenz():
    return ee.lyapunov_exponents(Lorenz(), 3, duration=2000)


def test_mackey_glass():
    exponents = ee.lyapunov_exponents(MackeyGlass())
    assert exponents[0] == pytest.approx(0.0051, abs=3e-4)
    assert 1e-5 < exponents.error[0] < 3e-4
    assert float(exponents) == exponents[0]


def test_lorenz_has_the_published_spectrum_and_the_sum_of_its_divergence(lorenz):
    assert_within_errors(lorenz, [0.9056, 0, -14.5723], 0.03)
    assert lorenz.sum() == pytest.approx(-(10 + 1 + 8 / 3), abs=1e-4)


def test_at_a_steady_state_they_are_the_real_parts_of_the_eigenvalues():
    exponents = ee.lyapunov_exponents(Lorenz(rho=0.5), 3)
    root = np.sqrt(11**2 - 4 * 10 * 0.5)
    assert_within_errors(exponents, [(root - 11) / 2, -8 / 3, (-root - 11) / 2], 1e-3)


def test_on_a_cycle_they_are_the_floquet_exponents():
    # The period and the second multiplier are from DDE-BIFTOOL.
    exponents = ee.lyapunov_exponents(ee.models.ZhouCui(tau=3.0), 2, duration=50_000)
    assert_within_errors(exponents, [0, np.log(0.2220581692) / 98.02545259], 3e-4)


def test_a_forced_delay_equation_has_more_exponents_than_states():
    model = Seasonal()
    scaled = model.b * model.tau * np.exp(-model.a * model.tau)
    exact = model.a + lambertw(scaled, [0, 1, -1]).real / model.tau
    assert_within_errors(ee.lyapunov_exponents(model, 3, duration=3000), exact, 3e-3)


def test_a_forced_equation_whose_delay_is_zero():
    assert_within_errors(ee.lyapunov_exponents(Seasonal(tau=0.0)), [-0.3 + 0.1], 1e-3)


def test_the_result_is_an_array_that_carries_its_errors(lorenz):
    assert len(lorenz) == 3 and lorenz.error.shape == np.asarray(lorenz).shape == (3,)
    assert lorenz.duration == pytest.approx(2000)
    assert type(lorenz[:2]) is type(2 * lorenz) is np.ndarray
    assert (pickle.loads(pickle.dumps(lorenz)).error == lorenz.error).all()
    assert repr(lorenz).count("±") == 3
    assert "±" not in repr(np.sort(lorenz))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count is 0"),
        ({"count": 1.5}, "whole number"),
        ({"count": 4}, "at most 3"),
        ({"duration": -1}, "duration is -1"),
        ({"transient": np.inf}, "transient is inf"),
        ({"rtol": 1}, "rtol is 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ee.InputError, match=message):
        ee.lyapunov_exponents(Lorenz(), **options)


@pytest.mark.parametrize(
    ("name", "duration"), [("dying-disease", 20_000), ("immunity-delay", 12_000)]
)
def test_with_an_extinction_or_a_total_they_are_still_the_floquet_exponents(name, duration):
    orbit = ee.periodic_orbit(case(name))
    exact = np.log(np.abs(orbit.multipliers[:2])) / orbit.period
    assert_within_errors(ee.lyapunov_exponents(case(name), 2, duration=duration), exact, 2e-3)


def test_a_population_that_dies_out_has_its_rate_of_decline_at_any_depth():
    model = model_of({"N": "N*(1 - N)", "I": "N*I(t - 1) - 3*I"})
    exact = -3 + lambertw(np.exp(3)).real
    assert_within_errors(ee.lyapunov_exponents(model, 2, duration=3000), [exact, -1], 1e-3)


def test_totals_and_counters_have_no_exponent():
    model = model_of({"S": "I - 3*S*I", "I": "3*S*I - I", "cases": "3*S*I"}, initial={"S": 0.5})
    with pytest.warns(ee.ResultWarning, match="only 1 of the 3"):
        exponents = ee.lyapunov_exponents(model, 3)
    assert_within_errors(exponents, [1 - 3 * 1.5], 1e-3)
