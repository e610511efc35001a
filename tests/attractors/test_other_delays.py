"""Lyapunov exponents of models whose delays have a gamma distribution, or vary."""

import numpy as np
import pytest
from equations import model_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import ecoepi_jax as ee
from ecoepi_jax._attractors.stages import stages_of
from ecoepi_jax._model.distributed import Gamma

LOGISTIC = model_of({"N": "r*N*(1 - gamma_delay(N, m, k))"}, {"r": 4.5, "m": 1, "k": 2}, {"N": 0.3})


@given(st.floats(0.2, 30), st.floats(0.1, 10), st.floats(0, 1))
def test_the_stages_have_the_transform_of_the_kernel(shape, mean, frequency):
    stages, z = stages_of("model", Gamma(mean, shape), 1.0), 1j * frequency
    units = np.eye(1 + stages.count)
    output, rates = stages.flow(units[0], list(units[1:]))
    rates = np.array(rates)
    held = np.linalg.solve(z * np.eye(stages.count) - rates[:, 1:], rates[:, 0])
    assert output @ np.append(1, held) == pytest.approx((1 + z * mean / shape) ** -shape, abs=1e-5)


def test_a_whole_shape_has_the_roots_of_its_polynomial_but_none_beyond_its_tail():
    with pytest.warns(ee.ResultWarning, match="only 2 of the 3 exponents above -shape/mean = -2,"):
        found = ee.lyapunov_exponents(LOGISTIC.replace(r=0.7), 3, duration=500)
    exact = np.roots([0.25, 1, 1, 0.7]).real.max()
    assert np.asarray(found) == pytest.approx([exact, exact], abs=1e-4)


def test_a_total_that_is_partly_under_way_keeps_its_size_and_has_no_exponent():
    back = "gamma_delay(I, 4, 2.4)"
    model = model_of(
        {"S": f"{back} - 3*S*I", "I": "3*S*I - I", "R": f"I - {back}"},
        initial={"S": 0.9, "I": 0.01, "R": 0.09},
    )
    infected = (0.9 + 0.01 * (1 + 4) - 1 / 3) / (1 + 4)
    root = optimize.newton(
        lambda z: z + 3 * infected * (1 + (1 - (1 + z * 4 / 2.4) ** -2.4) / z), -0.3 + 0.6j
    )
    found = ee.lyapunov_exponents(model, duration=1500)
    assert abs(found[0] - root.real) <= found.error[0] < 2e-3


def test_without_a_root_above_the_tail_that_rate_is_given():
    with pytest.warns(ee.ResultWarning, match="no exponent above"):
        found = ee.lyapunov_exponents(LOGISTIC.replace(r=0.7, k=0.3), duration=300)
    assert list(found) == [-0.3]


def test_two_delays_that_the_state_sets_give_a_torus():
    # Calleja, Humphries and Krauskopf (2017) find tori here; with frozen delays it has none.
    rate = "-4.75*u - 4.44*u(t - 1.3 - u) - 3*u(t - 6 - u)"
    model = model_of({"u": rate}, initial={"u": 0.1}, signed=["u"])
    found = ee.lyapunov_exponents(model, 3, duration=3000)
    assert np.abs(found[:2]).max() < 1e-4
    assert found[2] < -0.01


def test_a_delay_that_vanishes_with_a_dying_population():
    model = model_of({"N": "N*(1 - N(t - I))", "I": "I*(N - 1.5)"}, initial={"N": 0.5})
    found = ee.lyapunov_exponents(model, 2, duration=300, transient=2000)
    assert np.asarray(found) == pytest.approx([-0.5, -1], abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("1 - N + N(t/2)/2", "still growing"),
        ("N*(1 - gamma_delay(N, 1 + N, 2))", r"cannot take together. sweep\(..., exponent=True\)"),
        ("N*(1 - gamma_delay(N, 1, 500))", "more than 64 stages"),
    ],
)
def test_refusals(rate, message):
    with pytest.raises(ee.InputError, match=message):
        ee.lyapunov_exponents(model_of({"N": rate}, initial={"N": 0.5}))
