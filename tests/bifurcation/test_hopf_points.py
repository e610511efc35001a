"""The reference numbers come from 30-digit arithmetic with symbolic derivatives."""

import jax
import numpy as np
import pytest
from bifurcation_models import Feedback, Oscillators, Pair
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import ecoepi_jax as ee
from ecoepi_jax._roots.linear import Linearisation
from ecoepi_jax._roots.rightmost import rightmost_roots

FULL, OSCILLATING = "S+I+P", "predator-disease:oscillating"

# The model, its changes, the parameter, its range, the community; then for each point its value,
# omega, transversality and l1.
REFERENCES = {
    "zhou-cui": (
        ("zhou-cui", {}, "tau", (0, 60), FULL),
        (0.8836114563021, 0.1463234600843, 0.009285919543753, -2.544072501619e-07),
        (43.82399369957, 0.1463234600843, 0.0005700799646125, -9.197208369844e-07),
    ),
    "moving equilibrium": (
        ("zhou-cui", {"mu1": 0.03}, "tau", (0, 120), FULL),
        (0.9135501871245, 0.1459696340535, 0.008889592386714, -2.550712242436e-07),
        (55.11888288607, 0.03688321086389, -0.00087411699814, -6.169885867577e-07),
    ),
    "vanishing equilibrium": (
        ("zhou-cui", {"mu1": 0.1}, "tau", (0, 600), FULL),
        (0.9986273255249, 0.1449767003173, 0.007842506141596, -2.568140341879e-07),
        (14.98938356576, 0.07614858453305, -0.003599541873308, -3.77290477572e-07),
    ),
    "predator-disease": (
        (OSCILLATING, {}, "tau", (0, 3), "x+S+I"),
        (0.9301840259796, 0.6676136900577, 0.1144235308795, -0.3975205838679),
    ),
    "predator-disease, no disease": (
        (OSCILLATING, {"beta": 0.1}, "tau", (0, 3), "x+S"),
        (1.102985877726, 0.5194309390334, 0.08714766698729, -0.6282495589383),
    ),
    "haque-chattopadhyay": (
        ("haque-chattopadhyay:figure-3", {}, "f1", (0, 4), "S+P"),
        (2.1, 1.564608577249, 0.1613445378151, -0.002962119401831),
    ),
    "reduced": (
        ("chattopadhyay-arino-reduced", {}, "k", (1, 12), None),
        (8.0, 0.2449489742783, 0.025, -0.08230812307739),
    ),
    "r=10": (
        ("chattopadhyay-arino", {}, "k", (1, 12), None),
        (8.290832134344, 0.252641138809, 0.02402752753865, -0.04300411093415),
    ),
    "r=100": (
        ("chattopadhyay-arino", {"r": 100}, "k", (1, 12), None),
        (8.02810624575, 0.245687140891, 0.02490025803148, -0.04530053129872),
    ),
    "r=1000": (
        ("chattopadhyay-arino", {"r": 1000}, "k", (1, 12), None),
        (8.002801060247, 0.2450224920516, 0.02499000256427, -0.0455370707647),
    ),
}


def assert_matches(point, value, omega, transversality, l1):
    assert (point.value, point.omega) == pytest.approx((value, omega), rel=1e-10, abs=0)
    assert point.transversality == pytest.approx(transversality, rel=1e-9, abs=0)
    assert point.l1 == pytest.approx(l1, rel=1e-8, abs=0)
    assert point.criticality == "supercritical"
    assert point.direction == ("destabilising" if transversality > 0 else "stabilising")


@pytest.mark.parametrize("case", REFERENCES)
def test_the_built_in_models_match_their_references(case):
    (name, changes, *search), *expected = REFERENCES[case]
    points = ee.hopf_points(ee.load_model(name).replace(**changes), *search)
    for point, numbers in zip(points, expected, strict=True):
        assert_matches(point, *numbers)


def test_wrights_equation():
    (point,) = ee.hopf_points(Feedback(gain=0, decay=0), "a", (0, 3))
    assert_matches(point, np.pi / 2, np.pi / 2, 0.4530183504503, -0.2141309224418)


def test_mackey_glass_at_both_signs_although_the_exponent_is_a_parameter():
    points = ee.hopf_points(Feedback(), "tau", (0, 1))
    assert sorted(point.state[0] for point in points) == pytest.approx([-1, 1])
    for point in points:
        assert_matches(point, 0.4708196289361, 3.872983346207, 2.733048291517, -13.34251655014)


def test_pairs_cross_while_others_are_unstable():
    points = ee.hopf_points(ee.load_model(OSCILLATING), "tau", (0, 30), "x+S+I")
    delays = 0.9301840259796 + 2 * np.pi / 0.6676136900577 * np.arange(4)
    assert [point.value for point in points] == pytest.approx(delays, rel=1e-10)
    assert [point.unstable_roots for point in points] == [0, 2, 4, 6]


def test_a_pair_crosses_in_the_direction_of_an_absent_population():
    # Without predators theirs is the equation S' = b K S(t - tau), and b K = 0.6.
    model = ee.load_model("predator-disease")
    points = ee.hopf_points(model, "tau", (0, 30))
    assert [(point.community, point.invaders) for point in points] == [("x", ("S",))] * 3
    delays = (1.5 + 2 * np.arange(3)) * np.pi / 0.6
    assert [point.value for point in points] == pytest.approx(delays, rel=1e-10)
    assert ee.branches(model, "tau", (0, 9), "x").points == []


@settings(max_examples=8)
@given(st.floats(-0.9, 0.9), st.floats(-4.5, -1.5))
def test_a_pair_that_crosses_and_returns_within_a_step(centre, decades):
    half = 10**decades
    model = Oscillators(a0=half**2 - centre**2, a1=2 * centre, a2=-1)
    points = ee.hopf_points(model, "p", (-1, 1))
    assert [p.value - centre for p in points] == pytest.approx([-half, half], rel=1e-5)
    assert [p.direction for p in points] == ["destabilising", "stabilising"]


@pytest.mark.parametrize("gap", [0, 1e-7, 1e-2])
def test_opposite_crossings_that_leave_the_count_unchanged(gap):
    model = Oscillators(a0=-0.3, a1=1, b0=0.3 + gap, b1=-1, cubic=1)
    first, second = sorted(ee.hopf_points(model, "p", (0, 1)), key=lambda point: point.omega)
    assert (first.value, second.value) == pytest.approx((0.3, 0.3 + gap), abs=1e-13)
    assert (first.l1, first.criticality) == (pytest.approx(2), "subcritical")
    assert (second.direction, second.criticality) == ("stabilising", "degenerate")


@pytest.mark.parametrize("span", [(-1, 0), (0, 1)])
def test_a_point_at_an_end_of_the_range_is_found_once(span):
    assert [p.value for p in ee.hopf_points(Oscillators(a0=0, a1=1), "p", span)] == [0]


def test_a_repeated_pair_has_no_lyapunov_coefficient():
    model = Oscillators(a0=0, a1=1, b0=0, b1=1, omega=1, cubic=-1)
    points = ee.hopf_points(model, "p", (-1, 1))
    assert [point.criticality for point in points] == ["degenerate"] * 2
    assert np.isnan([point.l1 for point in points]).all()


def test_a_pair_that_only_touches_the_axis_is_no_hopf_point():
    assert ee.hopf_points(Oscillators(a0=0, a2=-1), "p", (-1, 1)) == []


def test_a_crossing_without_speed_is_reported():
    with pytest.warns(ee.ResultWarning, match="from 0 to 2 without a regular crossing"):
        assert ee.hopf_points(Oscillators(a0=0, a3=1), "p", (-1, 1)) == []


def test_a_centre_is_reported():
    with pytest.warns(ee.ResultWarning, match="centre"):
        assert ee.hopf_points(Pair(xy=-1, yx=1), "r", (0.5, 2)) == []


def test_the_predicted_amplitude_matches_a_simulation():
    model = ee.load_model(OSCILLATING)
    (point,) = ee.hopf_points(model, "tau", (0, 3), "x+S+I")
    ts = np.append(0, 20_000 + np.linspace(0, 2 * point.period, 400))
    tau = point.value + 0.004
    ys = np.asarray(ee.simulate(model.replace(tau=tau), ts, y0=1.1 * point.state).ys)[1:]
    np.testing.assert_allclose(np.ptp(ys, axis=0) / 2, point.amplitude(tau), rtol=0.01)
    assert np.isnan(point.amplitude(point.value - 0.004)).all()


def test_derivatives_match_the_closed_form_to_second_order():
    def exact(gain):
        slope = 10 * (1 - 1 / gain) - 1
        omega = jax.numpy.sqrt(slope**2 - 1)
        return jax.numpy.array([jax.numpy.arccos(-1 / slope) / omega, omega, (gain - 1) ** 0.1])

    def found(gain):
        point = ee.hopf_points(Feedback(gain=gain), "tau", (0, 1))[0]
        return jax.numpy.array([point.value, point.omega, abs(point.state[0])])

    slope = jax.grad(lambda gain: found(gain)[0])(2.0)
    assert float(slope) == pytest.approx(float(jax.jit(jax.jacfwd(exact))(2.0)[0]), rel=1e-10)
    curvature = jax.jacfwd(jax.jacfwd(found))(2.0)
    np.testing.assert_allclose(curvature, jax.jit(jax.hessian(exact))(2.0), rtol=1e-9)


def test_l1_has_no_false_derivative():
    assert np.isnan(jax.grad(lambda g: ee.hopf_points(Feedback(gain=g), "tau", (0, 1))[0].l1)(2.0))


def test_jit_is_refused_with_the_remedy():
    with pytest.raises(ee.InputError, match="under jit or vmap"):
        jax.jit(lambda gain: ee.hopf_points(Feedback(gain=gain), "tau", (0, 1)))(2.0)


def test_a_constant_model_works_inside_jit():
    scaled = jax.jit(lambda factor: factor * ee.hopf_points(Feedback(), "tau", (0, 1))[0].value)
    assert float(scaled(2.0)) == pytest.approx(2 * 0.4708196289361)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("Tau", (0, 1)), "Did you mean 'tau'"),
        ((["tau"], (0, 1)), "Name the parameter"),
        (("tau", (1, 0)), "lower end first"),
        (("tau", (0, np.inf)), "finite"),
        (("tau", (0, np.nan)), "finite"),
        (("tau", np.linspace(0, 1, 5)), "two numbers"),
        (("tau", "01"), "two numbers"),
        (("tau", (-1, 1)), "cannot read the future"),
        (("tau", (0, 1), "y"), "Unknown state 'y'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ee.InputError, match=message):
        ee.hopf_points(Feedback(), *arguments)


def test_roots_that_start_from_a_neighbours_are_the_same_roots():
    """x' = -x(t - tau) has the roots W_k(-tau) / tau; two real ones meet at tau = 1/e."""
    memory = {}
    for tau in [0.01, 0.02, 0.3, 0.36, 0.37, 0.4, 1, 1.1, 30, 0.1]:
        linear = Linearisation(np.zeros((1, 1)), -np.ones((1, 1, 1)), np.array([tau], float))
        expected = lambertw(-tau, [0, -1, 1, -2]) / tau
        np.testing.assert_allclose(rightmost_roots(linear, 4, memory), expected, rtol=1e-10)
