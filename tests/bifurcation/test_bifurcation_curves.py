import numpy as np
import pytest
from bifurcation_models import BogdanovTakens, Oscillators, Pair, Polynomial
from equations import case, model_of

import ecoepi_jax as ee

SQUARE = {"p": (-1, 1), "q": (-1, 1)}


def assert_special(curve, expected):
    assert sorted(point.kind for point in curve.points) == sorted(expected)
    for point in curve.points:
        found = *point.values.values(), *point.omegas
        assert found == pytest.approx(expected[point.kind], abs=1e-9)


@pytest.fixture(scope="module")
def zhou_cui():
    model = ee.models.ZhouCui(beta=0.002)
    return model, ee.hopf_points(model, "tau", (0, 3), "S+I+P")[0]


@pytest.mark.parametrize(
    "delays",
    [
        {0.001: 1.481389473235, 0.003: 0.3984967868452},
        {0.002: 0.6290410649546, 0.005: 0.2291958826281},
    ],
)
def test_the_hopf_curve_matches_its_reference(zhou_cui, delays):
    curve = ee.bifurcation_curve(*zhou_cui, {"tau": (0, 3), "beta": tuple(delays)})
    ends = dict(zip(curve["beta"][[0, -1]], curve["tau"][[0, -1]], strict=True))
    assert ends == pytest.approx(delays, rel=1e-10)


def test_the_bautin_point_matches_its_reference(zhou_cui):
    curve = ee.bifurcation_curve(*zhou_cui, {"beta": (0.001, 0.02), "tau": (0, 3)})
    (point,) = curve.points
    assert point.kind == "bautin"
    found = *point.values.values(), *point.omegas
    assert found == pytest.approx((0.011914129865, 0.09159455634, 0.156636979933), rel=1e-9)
    assert (curve.l1[curve["beta"] < 0.0119] < 0).all()
    assert (curve.l1[curve["beta"] > 0.012] > 0).all()


def test_three_kinds_of_point_on_one_hopf_curve():
    model = Oscillators(a0=-0.1, a1=1, b0=-0.5, bq=1, c0=-0.7, cq=1, cubic=0.2, cubic_q=1)
    curve = ee.bifurcation_curve(model, ee.hopf_points(model, "p", (-1, 1))[0], SQUARE)
    expected = {"bautin": (0.1, -0.2, 1), "double-hopf": (0.1, 0.5, 1, 1.7)}
    assert_special(curve, {**expected, "zero-hopf": (0.1, 0.7, 1)})
    assert set(curve.unstable_roots[curve["q"] < 0.49]) == {0}
    assert set(curve.unstable_roots[curve["q"] > 0.71]) == {3}


def test_a_hopf_curve_ends_on_a_fold_curve_at_a_bogdanov_takens_point():
    found = ee.bifurcation_curves(BogdanovTakens(), {"b1": (-1, 1), "b2": (-1, 1)})
    fold, hopf = sorted(found, key=lambda curve: curve.kind)
    np.testing.assert_allclose(4 * fold["b1"], fold["b2"] ** 2, atol=1e-12)
    np.testing.assert_allclose(hopf.omega**2, -hopf["b2"], atol=1e-12)
    for curve in found:
        assert_special(curve, {"bogdanov-takens": (0, 0)})


def test_a_fold_curve_passes_its_cusp():
    model = Polynomial(c01=1, c10=0.5, c30=-1)
    fold = ee.branches(model, "p", (-1, 1)).points[0]
    curve = ee.bifurcation_curve(model, fold, {"p": (-1, 1), "c10": (-1, 1)})
    np.testing.assert_allclose(27 * curve["p"] ** 2, 4 * curve["c10"] ** 3, atol=1e-12)
    assert_special(curve, {"cusp": (0, 0)})


@pytest.mark.parametrize(("term", "kind"), [("c20", "transcritical"), ("c30", "pitchfork")])
def test_crossing_branches_are_followed_while_they_cross(term, kind):
    model = Polynomial(c11=1, **{term: -1})
    (point,) = ee.branches(model, "p", (-1, 1)).points
    curve = ee.bifurcation_curve(model, point, {"c10": (-0.5, 0.5), "p": (-1, 1)})
    assert (curve.kind, np.ptp(curve["p"])) == (kind, pytest.approx(1))
    np.testing.assert_allclose(curve["p"], -curve["c10"], atol=1e-12)
    with pytest.raises(ee.NumericalError, match="curve"):
        ee.bifurcation_curve(model, point, {"p": (-1, 1), "c00": (-1, 1)})


def test_an_invasion_threshold_meets_a_hopf_curve():
    # The disease invades x+S where beta S = d, and the Hopf point there does not depend on beta.
    model = ee.load_model("predator-disease:oscillating")
    (point,) = ee.branches(model.replace(tau=0.5), "beta", (0, 1), "x+S").points
    ranges = {"beta": (0, 1), "tau": (0, 3)}
    curve = ee.bifurcation_curve(model.replace(tau=0.5), point, ranges)
    assert_special(curve, {"zero-hopf": (0.3 / 0.9375, 1.102985877726, 0.5194309390334)})


def test_a_fold_meets_an_invasion_threshold():
    model = Pair(r=-0.1, s=-1, xx=1, xxx=-1, yx=1, yy=-1)
    fold = ee.branches(model, "r", (-1, -0.1), "x").points[0]
    curve = ee.bifurcation_curve(model, fold, {"r": (-1, 0), "s": (-1, 0)})
    assert_special(curve, {"double-zero": (-0.25, -0.5)})


def test_bad_arguments(zhou_cui):
    model, point = zhou_cui
    ranges = {"beta": (0.001, 0.005), "tau": (0, 3)}
    for start, plane, message in [
        (point, {"tau": (0, 3)}, "two parameters"),
        ([point], ranges, "Start from a point"),
        (point, {"beta": (0.001, 0.005), "K": (1, 2000)}, "found in tau"),
        (point, {**ranges, "beta": (0.003, 0.005)}, "outside the range"),
    ]:
        with pytest.raises(ee.InputError, match=message):
            ee.bifurcation_curve(model, start, plane)
    with pytest.raises(ee.NumericalError, match="other parameters"):
        ee.bifurcation_curve(model.replace(K=900), point, ranges)


def test_a_hopf_curve_passes_a_zero_hopf_point_where_two_branches_cross():
    model = case("two-units")
    (point,) = ee.hopf_points(model, "a", (0.33, 0.36))
    curve = ee.bifurcation_curve(model, point, {"a": (0, 0.4), "c": (0, 1)})
    (found,) = [each for each in curve.points if each.kind == "zero-hopf"]
    assert found.values == pytest.approx({"a": 0.00380017, "c": 0.83966695}, abs=1e-8)
    assert curve.complete


def test_lines_that_differ_only_in_a_delay_share_their_equilibria():
    """x' = x (r - 1 - x(t - tau)) appears at r = 1, and oscillates from (r - 1) tau = pi / 2."""
    model = model_of({"x": "x*(r - 1 - x(t - tau))"}, {"r": 2, "tau": 1})
    curves = ee.bifurcation_curves(model, {"r": (0.5, 3), "tau": (0.1, 2)}, "x")
    hopf, threshold = sorted(curves, key=lambda curve: curve.kind)
    np.testing.assert_allclose((hopf["r"] - 1) * hopf["tau"], np.pi / 2, rtol=1e-9)
    np.testing.assert_allclose(threshold["r"], 1, rtol=1e-9)
    assert np.ptp(threshold["tau"]) == pytest.approx(1.9)
