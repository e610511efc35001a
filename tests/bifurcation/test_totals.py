"""Bifurcations of models with conserved totals and counters."""

import jax
import numpy as np
import pytest
from equations import case, model_of
from scipy.optimize import brentq, fsolve

import ecoepi_jax as ee

pytestmark = pytest.mark.filterwarnings("error::ecoepi_jax.ResultWarning")


def backward(**changes):
    """SIS with saturating treatment. On S + I = n: beta (n - I) = 1 + c / (1 + I)."""
    flow = "(beta*S*I - I - c*I/(1 + I))"
    values = {"beta": 1, "c": 4, "n": 4}
    return model_of({"S": f"-{flow}", "I": flow}, values, {"S": "n - 1"}).replace(**changes)


def latent(**changes):
    """A total with a nonlinear integral and a weight: S + I/e + the infections still latent."""
    equations = {"S": "-b*S*I + I(t - imm)/e", "I": "e*b*S(t - lat)*I(t - lat) - I"}
    values = {"b": 1, "e": 1, "lat": 0.5, "imm": 8}
    return model_of(equations, values, {"S": 4, "I": 0.1}).replace(**changes)


def simulated_amplitude(model, hopf, value, until):
    ts = np.append(0, until + np.linspace(0, 2 * hopf.period, 800))
    run = ee.simulate(model.replace(**{hopf.parameter: value}), ts, rtol=1e-9, max_steps=10**7)
    return np.ptp(np.asarray(run.ys)[1:], axis=0) / 2


def test_a_closed_sirs_model_has_its_threshold_at_its_own_population_size():
    diagram = ee.branches(case("closed-sirs"), "beta", (0, 1))
    (point,) = diagram.points
    assert (point.kind, point.community, point.invaders) == ("transcritical", "S", ("I", "R"))
    assert point.value == pytest.approx(0.1, rel=1e-10)
    free, endemic = diagram
    assert [interval.stable for interval in free.intervals] == [True, False]
    assert [interval.stable for interval in endemic.intervals] == [True]
    S = 100 / endemic.values
    expected = np.column_stack([S, (1000 - S) / 6, 5 * (1000 - S) / 6])
    np.testing.assert_allclose(endemic.states, expected, atol=1e-7)
    assert endemic.ends == ('it joins the "S" branch', "the range ends")


def test_staged_immunity_agrees_with_the_model_reduced_by_hand():
    (hopf,) = ee.hopf_points(case("staged-immunity"), "w", (0.02, 0.1))
    assert hopf.value == pytest.approx(0.0257698051, abs=1e-10)
    assert hopf.state.sum() == pytest.approx(1000, rel=1e-12)
    stages = {f"R{k}": f"w*R{k - 1} - w*R{k}" for k in range(2, 6)}
    equations = {"I": "0.0003*(1000 - I - R1 - R2 - R3 - R4 - R5)*I - 0.2*I", "R1": "0.2*I - w*R1"}
    (by_hand,) = ee.hopf_points(model_of(equations | stages, {"w": 0.02}), "w", (0.02, 0.1))
    assert hopf.transversality == pytest.approx(by_hand.transversality, rel=1e-8)
    nearby = hopf.value - 1e-4
    np.testing.assert_allclose(hopf.amplitude(nearby)[1:], by_hand.amplitude(nearby), rtol=1e-7)
    assert np.isfinite(hopf.amplitude(nearby)).all()


def test_temporary_immunity_has_its_hopf_point_and_the_simulated_amplitudes():
    model = case("immunity-delay")
    (hopf,) = ee.hopf_points(model, "tau2", (1, 8))
    assert hopf.value == pytest.approx(6.3073910329, abs=1e-9)
    I = (4.1 + 0.1 * hopf.value) / (1 + hopf.value)
    np.testing.assert_allclose(hopf.state, [1, I, 1 + hopf.value * (I - 0.1)], rtol=1e-10)
    value = hopf.value + 0.02
    simulated = simulated_amplitude(model, hopf, value, 40_000)
    np.testing.assert_allclose(hopf.amplitude(value), simulated, rtol=0.01)


def test_l1_holds_the_second_order_term_of_a_nonlinear_integral():
    model = latent(lat=1.5)
    hopf = ee.hopf_points(model, "imm", (1, 30))[0]
    value = hopf.value + 0.02
    simulated = simulated_amplitude(model, hopf, value, 80_000)
    np.testing.assert_allclose(hopf.amplitude(value), simulated, rtol=0.01)


def latent_hopf_residual(b, e, lat, imm, omega, S0=4.0):
    """The characteristic determinant at the endemic state, written out by hand."""
    total = S0 + 0.1 / e + lat * b * S0 * 0.1 + imm * 0.1 / e
    S, z = 1 / (e * b), 1j * omega
    I = (total - S) * e / (1 + lat + imm)
    late, lost = np.exp(-z * lat), np.exp(-z * imm)
    return (z + b * I) * (z + 1 - late) + (1 - lost) * b * I * late


@pytest.fixture(scope="module")
def latent_hopf():
    return ee.hopf_points(latent(), "imm", (1, 30))[0]


def test_a_hopf_curve_follows_a_total_whose_weights_vary(latent_hopf):
    curve = ee.bifurcation_curve(latent(), latent_hopf, {"imm": (1, 30), "e": (0.6, 3)})
    assert curve.complete and np.ptp(curve["e"]) == pytest.approx(2.4)
    residual = latent_hopf_residual(1, curve["e"], 0.5, curve["imm"], curve.omega)
    assert np.abs(residual).max() < 1e-9


def test_a_hopf_point_moves_with_the_initial_values_and_the_weights(latent_hopf):
    def first(changes):
        return ee.hopf_points(latent(**changes), "imm", (1, 30))[0]

    def by_hand(e, S0):
        def parts(x):
            residual = latent_hopf_residual(1, e, 0.5, *x, S0)
            return residual.real, residual.imag

        return fsolve(parts, [here.value, here.omega], xtol=1e-13)[0]

    here, h = latent_hopf, 1e-5
    slopes = jax.grad(lambda changes: first(changes).value)({"e": 1.0, "S(0)": 4.0})
    assert slopes["e"] == pytest.approx((by_hand(1 + h, 4) - by_hand(1 - h, 4)) / (2 * h), rel=1e-6)
    expected = (by_hand(1, 4 + h) - by_hand(1, 4 - h)) / (2 * h)
    assert slopes["S(0)"] == pytest.approx(expected, rel=1e-6)


def test_a_backward_bifurcation_has_its_fold_and_both_their_curves():
    diagram = ee.branches(backward(), "beta", (0.2, 3))
    fold, threshold = diagram.points
    assert (fold.kind, threshold.kind) == ("fold", "transcritical")
    assert threshold.value == pytest.approx(5 / 4, rel=1e-10)
    I = brentq(lambda I: (1 + 4 / (1 + I)) - 4 * (4 - I) / (1 + I) ** 2, 0, 4, xtol=1e-14)
    np.testing.assert_allclose(fold.state, [4 - I, I], rtol=1e-8)
    ranges = {"beta": (0.2, 3), "n": (2, 8)}
    curve = ee.bifurcation_curve(backward(), threshold, ranges)
    np.testing.assert_allclose(curve["beta"] * curve["n"], 5, rtol=1e-9)
    assert curve.complete and not curve.points
    curve = ee.bifurcation_curve(backward(), fold, ranges)
    np.testing.assert_allclose(curve.states.sum(axis=1), curve["n"], rtol=1e-10)
    np.testing.assert_allclose(curve["beta"] * (1 + curve.states[:, 1]) ** 2, 4, rtol=1e-8)
    assert curve.complete and not curve.points and not curve.unstable_roots.any()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_two_totals_in_any_units(unit):
    equations = {
        "S": "-a*S*V/u + I",
        "I": "a*S*V/u - I",
        "M": "-M*I + 2*V",
        "V": "M*I - 2*V",
    }
    start = {"S": 2, "I": 1, "M": "4*u", "V": "u"}
    diagram = ee.branches(model_of(equations, {"a": 1, "u": unit}, start), "a", (0, 2))
    (point,) = diagram.points
    assert (point.value, point.invaders) == (pytest.approx(2 / 15, rel=1e-9), ("I", "V"))
    a, I = diagram[1].values, diagram[1].states[:, 1]
    np.testing.assert_allclose(I, (15 * a - 2) / (5 * a + 1), atol=1e-8)
    assert [interval.stable for interval in diagram.intervals] == [True, False, True]


def test_a_total_that_holds_only_at_the_present_values():
    equations = {"S": "nu*(S + I) - mu*S - b*S*I", "I": "b*S*I - mu*I"}
    model = model_of(equations, {"nu": 0.3, "mu": 0.1 + 0.2, "b": 1}, {"S": 2})
    (point,) = ee.branches(model, "b", (0.01, 1)).points
    assert point.value == pytest.approx(0.1, rel=1e-10)
    with pytest.raises(ee.InputError, match="only at the present value of nu"):
        ee.bifurcation_curve(model, point, {"b": (0.01, 1), "nu": (0.1, 0.5)})


def test_a_counter_changes_nothing():
    equations = {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "2*x*y/(1 + x) - y"}
    (plain,) = ee.hopf_points(model_of(equations, {"K": 2}), "K", (0.5, 5))
    counting = model_of({"eaten": "x*y/(1 + x)"} | equations, {"K": 2}, {"eaten": 7})
    diagram = ee.branches(counting, "K", (0.5, 5))
    threshold, hopf = diagram.points
    assert (threshold.value, hopf.value) == pytest.approx((1, 3), rel=1e-10)
    assert (hopf.community, hopf.l1) == ("x+y", pytest.approx(plain.l1, rel=1e-9))
    np.testing.assert_allclose(hopf.state, [7, *plain.state], rtol=1e-10)
    assert all(branch.states.shape[1] == 3 for branch in diagram)
    _, x, y = hopf.eigenvector
    assert hopf.eigenvector[0] == pytest.approx((x / 3 + y / 2) / (1j * hopf.omega))


def test_a_branch_stops_where_an_absent_population_begins_to_be_fed():
    model = model_of({"x": "p - x", "y": "max(0, x - 1) - y"}, {"p": 0.5})
    with pytest.warns(ee.ResultWarning, match="stopped"):
        diagram = ee.branches(model, "p", (0.1, 2))
    alone = next(branch for branch in diagram if branch.community == "x")
    assert alone.values.max() == pytest.approx(1, abs=1e-6)
