import jax
import numpy as np
import pytest
from equations import model_of
from stability_models import Harvest, Scalar, Seir, lambert_roots

import ecoepi_jax as ee

TAU0 = 0.8836114563021
GUESS = [50, 80, 100]


@pytest.mark.parametrize(
    ("tau", "upper"),
    [
        (0, [-0.009226206410241 + 0.1518129300752j, -0.1998912342583]),
        (
            0.5,
            [
                -0.003752307862706 + 0.1488359471832j,
                -0.1998980903043,
                -10.03282360457 + 7.616635716644j,
            ],
        ),
        (
            10,
            [
                0.0294167894107 + 0.09466565583186j,
                -0.1588398812765 + 0.4989887082394j,
                -0.1999786177106,
            ],
        ),
        (
            50,
            [
                0.023329892241 + 0.03783365541354j,
                0.00288578464136 + 0.1310486153397j,
                -0.01411583927872 + 0.2428149437943j,
            ],
        ),
    ],
)
def test_zhou_cui_roots_from_a_rough_guess(tau, upper):
    expected = [z for root in upper for z in dict.fromkeys([root, np.conj(root)])]
    roots = ee.roots(ee.models.ZhouCui(tau=tau), GUESS)
    assert len(roots) == (6 if tau else 3)
    np.testing.assert_allclose(roots[: len(expected)], expected, rtol=1e-10)


def test_zhou_cui_sensitivities():
    expected = {
        "r": -0.00121061015528 + 0.2376298996242j,
        "K": 8.891176224265e-06 + 4.184188584205e-06j,
        "beta": 6.631794980302 + 3.656806449803j,
        "alpha": -10.56516246188 - 13.01021090499j,
        "d": -0.01652022247423 + 0.7644444696124j,
        "c": -0.0001056605946574 + 0.005083841589439j,
        "m": 5.398127267527e-06 - 0.0002704753718157j,
        "delta": -0.0001923655061171 - 3.831578151189e-05j,
        "h": 7.113133426107e-05 - 0.0001988538862991j,
        "tau": 0.009285919543753 - 0.006736984714655j,
        "mu1": -0.008789895030662 - 0.004846794108788j,
    }
    found = ee.sensitivities(ee.models.ZhouCui(tau=TAU0), GUESS)
    assert found == pytest.approx(expected, rel=1e-10, abs=0)


def test_grad_is_the_transversality_with_the_equilibrium_moving():
    slope = jax.grad(lambda tau, mu1: ee.roots(ee.models.ZhouCui(tau=tau, mu1=mu1), GUESS)[0].real)
    assert slope(TAU0, 0.0) == pytest.approx(0.009285919543753, rel=1e-10)
    assert slope(0.9135501871245, 0.03) == pytest.approx(0.008889592386714, rel=1e-10)


def test_jit_vmap_and_jacfwd_for_every_root():
    def roots(b):
        return ee.roots(Scalar(a=-0.5, b=b, tau=2), [0.3], count=4)

    bs = np.array([-2.0, -0.01, 0.7])
    values, slopes = jax.jit(jax.vmap(lambda b: (roots(b), jax.jacfwd(roots)(b))))(bs)
    exact = np.array([lambert_roots(-0.5, b, 2)[:4] for b in bs])
    np.testing.assert_allclose(values, exact, rtol=1e-12)
    w = (exact + 0.5) * 2
    np.testing.assert_allclose(slopes, w / (1 + w) / (2 * bs[:, None]), rtol=1e-10)


def test_second_derivatives_follow_the_equilibrium():
    # The root at the upper equilibrium is -sqrt(1 - 0.4 h).
    curvature = jax.hessian(lambda h: ee.roots(Harvest(h=h), [9])[0].real)(1.0)
    assert curvature == pytest.approx(0.04 * 0.6**-1.5, rel=1e-9)


def test_roots_that_do_not_exist_leave_the_gradient_clean():
    def rightmost(tau):
        roots = ee.roots(Scalar(a=-0.5, tau=tau), [0.0], count=4)
        return roots[0].real, roots

    slope, roots = jax.grad(rightmost, has_aux=True)(0.0)
    np.testing.assert_array_equal(roots, [-1.5, -np.inf, -np.inf, -np.inf])
    assert slope == pytest.approx(-1.5, rel=1e-10)  # z = a + b - b z tau + ...


def test_a_failure_under_jit_is_nan_and_otherwise_an_error():
    roots = jax.jit(jax.vmap(lambda h: ee.roots(Harvest(h=h), [9])[0]))(np.array([1.0, 3.0]))
    np.testing.assert_allclose(roots.real, [-(0.6**0.5), np.nan], rtol=1e-12)
    with pytest.raises(ee.NumericalError, match="No equilibrium"):
        ee.roots(Harvest(h=3), [9])


def test_steady_state_at_a_boundary_that_immigration_leaves():
    def state(h):
        return ee.steady_state(Harvest(r=-2, h=h), [0])[0]

    assert jax.value_and_grad(state)(0.0) == (0, -0.5)
    assert state(-1.0) == pytest.approx(5 - np.sqrt(20), rel=1e-13)


def test_a_guess_near_a_boundary_stays_there():
    model = ee.load_model("haque-chattopadhyay:figure-4")
    state = ee.steady_state(model, {"S": 27.1, "I": 1e-9, "P": 24})
    np.testing.assert_allclose(state, [27, 0, 24.3], rtol=1e-13)


def test_a_negative_population_is_pointed_out():
    with pytest.warns(ee.ResultWarning, match="negative population"):
        ee.steady_state(Harvest(h=-0.01), [0])


def test_a_repeated_rightmost_root_moves_as_one():
    with pytest.warns(ee.ResultWarning, match="repeated 2 times"):
        found = ee.sensitivities(Seir(beta=0.1), [1000, 0, 0, 0])
    assert (found["mu"], found["w"], found["beta"]) == pytest.approx((-1, -0.5, 0), abs=1e-9)


def test_sensitivities_are_refused_on_a_continuum():
    model = model_of({"x": "r*x*(1 - x - y)", "y": "y*(1 - x - y)"}, {"r": 2})
    with pytest.raises(ee.NumericalError, match="continuum"):
        ee.sensitivities(model, ee.equilibria(model)[-1].state)


def test_a_singular_point_has_a_position_but_no_roots():
    model = ee.models.ZhouCui()
    slope = jax.jacfwd(lambda K: ee.steady_state(model.replace(K=K), [900, 0, 0]))(1000.0)
    np.testing.assert_allclose(slope, [1, 0, 0], atol=1e-12)
    with pytest.raises(ee.NumericalError, match="0/0"):
        ee.roots(model, [1000, 0, 0])


@pytest.mark.parametrize(
    ("state", "count", "message"),
    [
        ([1, 2], 6, "one for each state"),
        ([np.nan], 6, "not finite"),
        (["many"], 6, "real number"),
        ({}, 6, "no value for N"),
        ([9], 0, "whole number"),
        ([9], 2.5, "whole number"),
    ],
)
def test_bad_input(state, count, message):
    with pytest.raises(ee.InputError, match=message):
        ee.roots(Harvest(), state, count)


def test_sensitivities_under_jit_and_grad():
    def slope(h):
        return ee.sensitivities(Harvest(h=h), [9])["h"].real

    found = jax.jit(jax.value_and_grad(slope))(1.0)
    np.testing.assert_allclose(found, [0.2 * 0.6**-0.5, 0.04 * 0.6**-1.5], rtol=1e-9)


def test_sensitivities_at_a_boundary_with_a_fractional_power():
    class Hill(Scalar):
        signed = ()

        def rates(self, t, y, past):
            return [self.b * past("x", self.tau) / (1 + past("x", self.tau) ** 1.5) - y[0]]

    found = ee.sensitivities(Hill(b=1), [0])
    assert (found["b"], found["tau"]) == pytest.approx((0.5, 0), abs=1e-12)


def test_a_fixed_model_inside_a_callers_jit():
    def scaled(x):
        model = Harvest(h=1)
        return x * ee.roots(model, [9])[0].real * ee.sensitivities(model, [9])["h"].real

    assert jax.jit(scaled)(3.0) == pytest.approx(-0.6, rel=1e-10)


def test_a_model_without_parameters():
    class Logistic(ee.Model):
        states = ("N",)

        def rates(self, t, y, past):
            return [y[0] * (1 - past("N", 1))]

    assert ee.roots(Logistic(), [1.2])[0] == pytest.approx(lambert_roots(0, -1, 1)[0], rel=1e-13)
    assert ee.sensitivities(Logistic(), [1.2]) == {}
