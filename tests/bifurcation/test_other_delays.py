"""Hopf points, branches and curves for delays that depend on the state, and distributed ones."""

import numpy as np
import pytest
from equations import model_of

import ecoepi_jax as ee

GAMMA = model_of({"N": "r*N*(1 - gamma_delay(N, m, k))"}, {"r": 1, "m": 1, "k": 2.5})
WINDOW = model_of({"N": "r*N*(1 - integral(N(t - s), s, 0, tau)/tau)"}, {"r": 1, "tau": 1})
TWO_MOVING = model_of(
    {"u": "-4.75*u - k1*u(t - 1.3 - u) - k2*u(t - 6 - u)"},
    {"k1": 2.0, "k2": 3.0},
    {"u": 0.01},
    signed=["u"],
)
# The equilibrium is N = K, and there the delay is tau - c K.
SHORTENED = model_of(
    {"N": "r*N*(1 - N(t - tau + c*N)/K)"}, {"r": 1, "K": 1, "tau": 2, "c": 0.25}, {"N": 1}
)


def gamma_threshold(k):
    return k * np.tan(np.pi / (2 * k)) / np.cos(np.pi / (2 * k)) ** k


@pytest.mark.parametrize(("k", "expected"), [(2, 4), (2.5, 3.0853677656), (1000, None)])
def test_the_hopf_point_of_a_gamma_delay(k, expected):
    (point,) = ee.hopf_points(GAMMA.replace(k=k), "m", (0, 6), "N")
    assert point.value == pytest.approx(expected or gamma_threshold(k), rel=1e-10)
    assert point.omega * point.value == pytest.approx(k * np.tan(np.pi / (2 * k)))


def test_the_shape_can_be_varied():
    (point,) = ee.hopf_points(GAMMA.replace(m=3.0853677656), "k", (0.1, 20), "N")
    assert point.value == pytest.approx(2.5, rel=1e-9)
    curve = ee.bifurcation_curve(
        GAMMA.replace(m=3.0853677656), point, {"k": (1.5, 20), "m": (1, 9)}
    )
    assert curve.complete and np.ptp(curve.values["k"]) > 18
    np.testing.assert_allclose(curve.values["m"], gamma_threshold(curve.values["k"]), rtol=1e-9)


def test_the_hopf_point_of_a_window():
    (point,) = ee.hopf_points(WINDOW, "tau", (0.1, 8), "N")
    assert point.value == pytest.approx(np.pi**2 / 2, rel=1e-10)
    assert point.omega == pytest.approx(np.pi / point.value, rel=1e-10)


def test_the_double_hopf_point_of_two_delays_that_move():
    model = TWO_MOVING.replace(k1=1.9)
    points = ee.hopf_points(model, "k2", (3, 4.2))
    curve = ee.bifurcation_curve(model, points[0], {"k1": (1.8, 2.3), "k2": (3, 4.2)})
    found = [list(x.values.values()) for x in curve.points if x.kind == "double-hopf"]
    assert any(x == pytest.approx([2.0809202271, 3.7868009234], abs=1e-9) for x in found)


def test_a_delay_moves_with_the_equilibrium():
    (point,) = ee.hopf_points(SHORTENED, "K", (0.5, 4), "N")
    assert point.value == pytest.approx((2 - np.pi / 2) / 0.25)
    # z + exp(-z delay) = 0, so at z = i the root moves by 1/(1 + i delay) with the delay.
    assert point.transversality == pytest.approx(-0.25 / (1 + np.pi**2 / 4))


def test_a_branch_stops_where_its_delay_vanishes():
    (branch,) = ee.branches(SHORTENED, "K", (3, 12), "N")
    assert branch.values.max() == pytest.approx(8, rel=1e-7)
    assert branch.complete and branch.ends[1] == "a delay falls to zero"


def scaled_l1(point, state=0):
    """l1 for an eigenvector whose entry in `state` has size one."""
    return point.l1 / abs(point.eigenvector[state]) ** 2


def test_a_total_with_a_nonlinear_gamma_delay_behaves_as_its_chain():
    values, loss = {"b": 9, "m": 200}, "I*(1 + I)"
    sick = {"I": f"b*S*I - {loss}"}
    spread = model_of(
        {"S": f"gamma_delay({loss}, m, 4) - b*S*I"} | sick, values, {"S": 0.79, "I": 1e-4}
    )
    stages = {"R1": loss, "R2": "4/m*R1", "R3": "4/m*R2", "R4": "4/m*R3"}
    chain = model_of(
        {"S": "4/m*R4 - b*S*I"} | sick | {x: f"{y} - 4/m*{x}" for x, y in stages.items()},
        values,
        {"S": 0.79, "I": 1e-4} | dict.fromkeys(stages, 50 * 1.0001e-4),
    )
    ours = ee.hopf_points(spread, "b", (1.05, 9), "S+I")
    theirs = ee.hopf_points(chain, "b", (1.05, 9), "S+I+R1+R2+R3+R4")
    assert len(ours) == len(theirs) > 0
    for one, other in zip(ours, theirs, strict=True):
        assert one.value == pytest.approx(other.value, rel=1e-9)
        assert one.transversality == pytest.approx(other.transversality, rel=1e-7)
        assert scaled_l1(one) == pytest.approx(scaled_l1(other), rel=1e-7)


NESTED = model_of(
    {"u": "-k*u(t - 1 - 0.5*u(t - 0.5 - u)) - 0.3*u^2"}, {"k": 1.0}, {"u": 0.01}, signed=["u"]
)


@pytest.mark.parametrize(
    ("model", "name", "span"), [(TWO_MOVING.replace(k1=0.5), "k2", (3, 6)), (NESTED, "k", (1, 2))]
)
def test_l1_gives_the_simulated_amplitude_where_delays_move(model, name, span):
    point = ee.hopf_points(model, name, span)[0]
    assert point.criticality == "supercritical"
    beyond = point.value + 0.02
    (predicted,) = point.amplitude(beyond)
    settled = 2.5 / (point.transversality * 0.02)  # under 1% of an error in the start is then left
    ts = np.append(0, settled + np.linspace(0, point.period, 200))
    u = ee.simulate(model.replace(**{name: beyond}), ts, y0=[predicted], rtol=1e-7)["u"][1:]
    # The next order is about the relative distance from the point.
    assert np.ptp(np.asarray(u)) / 2 == pytest.approx(predicted, rel=0.02)
