"""Cycles of models with conserved totals, counters, stocks and deep troughs."""

import re

import numpy as np
import pytest
from equations import case, model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ecoepi_jax as ee

PREDATION = {"N": "r*N*(1 - N/K) - a*N*P/(h + N)", "P": "e*a*N*P/(h + N) - d*P"}
RATES = {"r": 1, "K": 3, "a": 1, "h": 0.5, "e": 0.5, "d": 0.2}
PLANKTON = {
    "P": "v*N*P/(0.7 + N) - 0.06*P - 0.9*P*Z/(1 + P)",
    "Z": "0.36*P*Z/(1 + P)/q - 0.15*Z",
    "N": "-v*N*P/(0.7 + N) + 0.06*P + 0.15*q*Z + 0.54*P*Z/(1 + P)",
}


def plankton():
    """N + P + q Z is conserved."""
    return model_of(PLANKTON, {"v": 1.1, "q": 1.0}, {"N": 3, "P": 0.5, "Z": 0.3})


def plankton_by_hand():
    rest = "(rest + 0.3*q - P - q*Z)"
    equations = {state: PLANKTON[state].replace("N", rest) for state in "PZ"}
    return model_of(equations, {"v": 1.1, "q": 1.0, "rest": 3.5}, {"P": 0.5, "Z": 0.3})


def assert_alike(orbit, other, multipliers=2):
    assert orbit.period == pytest.approx(other.period, rel=1e-8)
    assert orbit.multipliers[:multipliers] == pytest.approx(
        other.multipliers[:multipliers], abs=1e-7
    )
    assert orbit.stable is other.stable is True


def test_juveniles_change_nothing_but_to_add_their_decay():
    orbit = ee.periodic_orbit(case("juveniles"))
    assert orbit.period == pytest.approx(60.00454, abs=1e-5)
    assert (orbit.community, orbit.stable) == ("x+y+yj", True)
    assert np.abs(orbit.multipliers - np.exp(-0.1 * orbit.period)).min() < 1e-8
    ages, weights = np.polynomial.legendre.leggauss(60)
    x, y, _ = orbit(orbit.ts[::7, None] - 2.5 * (ages + 1)).T
    born = (2.5 * weights * np.exp(-0.25 * (ages + 1))) @ (5 * x * y)
    assert orbit["yj"][::7] == pytest.approx(born, abs=1e-7)


def test_juveniles_go_with_the_predators_that_bear_them():
    equations = {
        "x": "1.8*x*(1 - x(t - 1)) - x*y",
        "y": "0.1*exp(-0.002)*x(t - 2)*y(t - 2) - y",
        "J": "0.1*x*y - 0.1*exp(-0.002)*x(t - 2)*y(t - 2) - 0.001*J",
    }
    orbit = ee.periodic_orbit(model_of(equations, initial={"x": 0.5}))
    assert (orbit.community, orbit.stable) == ("x", True)
    assert orbit.transverse_multipliers[0] == pytest.approx(np.exp(-0.001 * orbit.period))


def test_a_disease_that_dies_out_leaves_the_cycle_of_the_rest():
    model = case("dying-disease")
    orbit = ee.periodic_orbit(model)
    assert orbit.period == pytest.approx(92.2223384, abs=1e-7)
    assert (orbit.community, orbit.stable) == ("S+P", True)
    other = model.replace(r=0.597, K=1.1, b=0.691, a=0.837, h=0.637, m=0.321, e1=0.758, d=0.0472)
    assert ee.periodic_orbit(other).period == pytest.approx(67.1094135, abs=1e-7)


def test_a_trough_far_below_the_smallest_float():
    r, K, a, h, e, d = values = 0.701, 7.36, 2.7, 0.0686, 0.337, 0.0771
    orbit = ee.periodic_orbit(model_of(PREDATION, dict(zip(RATES, values, strict=True))))

    def rates(t, logs):
        N, P = np.exp(np.minimum(logs, 5))
        return [r * (1 - N / K) - a * P / (h + N), e * a * N / (h + N) - d]

    def outbreak(t, logs):
        return logs[0]

    outbreak.direction = 1
    run = solve_ivp(rates, (0, 9000), [0, 0], "DOP853", rtol=1e-12, atol=1e-12, events=outbreak)
    assert run.y[0].min() < -1500
    assert orbit.period == pytest.approx(np.diff(run.t_events[0])[-1], rel=1e-8)
    assert (orbit.community, orbit.stable, orbit.minimum[0]) == ("N+P", True, 0)


def test_a_weighted_total_gives_the_cycle_of_the_model_reduced_by_hand():
    orbit = ee.periodic_orbit(plankton().replace(q=0.8))
    assert_alike(orbit, ee.periodic_orbit(plankton_by_hand().replace(q=0.8)))
    assert len(orbit.multipliers) == 2
    assert orbit.ys @ [1, 0.8, 1] == pytest.approx(3.74, rel=1e-8)
    assert list(orbit.totals.values()) == pytest.approx([3.74])


def test_the_totals_are_those_of_the_start_that_is_given():
    orbit = ee.periodic_orbit(plankton(), y0={"N": 3.2})
    assert_alike(orbit, ee.periodic_orbit(plankton_by_hand().replace(rest=3.7)))
    assert_alike(ee.periodic_orbit(orbit.model, orbit), orbit)
    assert_alike(ee.periodic_orbit(plankton(), orbit), ee.periodic_orbit(plankton_by_hand()))


def test_a_branch_follows_a_total_that_depends_on_its_parameter():
    branch = ee.cycle_branch(plankton(), "q", (0.8, 1))
    assert_alike(branch.orbits[0], ee.periodic_orbit(plankton_by_hand().replace(q=0.8)))
    assert branch.complete and all(branch.stable) and not branch.points


def test_two_totals_in_very_different_units():
    equations = PLANKTON | {"A": "B - A*P", "B": "A*P - B"}
    start = {"N": 3, "P": 0.5, "Z": 0.3, "A": 1e9, "B": 2e9}
    orbit = ee.periodic_orbit(model_of(equations, {"v": 1.1, "q": 1.0}, start))
    assert_alike(orbit, ee.periodic_orbit(plankton_by_hand()))
    assert orbit["A"] + orbit["B"] == pytest.approx(3e9, rel=1e-8)
    assert len(orbit.multipliers) == 3


def test_staged_immunity_against_scipy():
    model = case("staged-immunity")
    orbit = ee.periodic_orbit(model)

    def rates(t, y):
        flows = np.r_[0.3 * y[0] * y[1] / 1000, 0.2 * y[1], 0.02 * y[2:]]
        return np.roll(flows, 1) - flows

    def after_a_period(y):
        return solve_ivp(rates, (0, orbit.period), y, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]

    start = orbit.ys[0]
    assert start.sum() == pytest.approx(1000, rel=1e-9)
    assert after_a_period(start) == pytest.approx(start, rel=1e-7)
    nudges = 1e-3 * (np.eye(7)[:-1] - np.eye(7)[-1])  # which keep the total
    monodromy = [
        (after_a_period(start + d) - after_a_period(start - d))[:-1] / 2e-3 for d in nudges
    ]
    sizes = np.sort(np.abs(np.linalg.eigvals(monodromy)))[::-1]
    assert np.abs(orbit.multipliers) == pytest.approx(sizes, abs=1e-5)
    assert orbit.stable is True


@pytest.mark.parametrize("history", [None, lambda t: {"I": 0.1 - 0.004 * t}])
def test_a_total_with_an_integral_of_the_past_and_its_counter(history):
    model = case("immunity-delay")
    orbit = ee.periodic_orbit(model, history=history)
    ts = np.append(0, 2000 + np.linspace(0, orbit.period, 16384))
    run = np.asarray(ee.simulate(model, ts, history=history, rtol=1e-11).ys)[1:]
    assert run[-1] == pytest.approx(run[0], rel=1e-6)
    assert orbit.maximum == pytest.approx(run.max(axis=0), rel=1e-6)
    assert orbit.ys.sum(axis=1) == pytest.approx(6.1, rel=1e-7)
    assert (orbit.community, orbit.stable, orbit.growing) == ("S+I+R", True, {})


def test_cycles_from_the_hopf_point_of_a_delayed_total():
    model = case("immunity-delay")
    (hopf,) = ee.hopf_points(model, "tau2", (5, 10))
    branch = ee.cycle_branch(model, "tau2", (5, 10), hopf)
    assert branch.values[0] == pytest.approx(6.3073910329, abs=1e-3)
    assert branch.complete and all(branch.stable) and not branch.points
    assert_alike(branch.orbits[-1], ee.periodic_orbit(model))
    # Beside the point only the pair of roots on the axis gives multipliers near 1.
    first = branch.orbits[0]
    assert first.multipliers[:2] == pytest.approx([1, 1], abs=1e-2)
    assert abs(first.multipliers[2]) < 0.5


def test_a_counter_grows_by_what_scipy_adds_up():
    equations = PREDATION | {
        "kills": "a*N*P/(h + N)",
        "sum": "kills",
        "left": "-a*N*P/(h + N)",
        "net": "e*a*N*P/(h + N) - d*P",
    }
    orbit = ee.periodic_orbit(model_of(equations, RATES, {"kills": 5, "net": 2}, ["left"]))

    def rates(t, y):
        return orbit.model.rates(t, y, None)

    start = np.nan_to_num(orbit.ys[0])
    end = solve_ivp(rates, (0, 1.3 * orbit.period), start, "DOP853", rtol=1e-10, atol=1e-10).y[
        :, -1
    ]
    assert orbit(1.3 * orbit.period)[[0, 1, 2, 4, 5]] == pytest.approx(
        end[[0, 1, 2, 4, 5]], rel=1e-7
    )
    assert orbit["net"] == pytest.approx(orbit["P"] + 1, rel=1e-7)
    assert list(orbit.growing) == ["kills", "sum", "left"]
    assert orbit["kills"] + orbit["left"] == pytest.approx(6, rel=1e-7)
    assert orbit.growing["kills"] == pytest.approx(0.2 * orbit.mean[1] / 0.5, rel=1e-8)
    assert orbit["kills"][0] == pytest.approx(5) and "kills grows by" in str(orbit)


@pytest.fixture(scope="module")
def gestation():
    """A delayed model, and the same with its states permuted, in other units and with a counter."""
    plain = PREDATION | {"P": "e*a*N(t - 1)*P(t - 1)/(h + N(t - 1)) - d*P"}

    def scaled(rate):
        return re.sub(r"([NP])(\(t - 1\))?", r"(\1\2/u\1)", rate)

    other = {"C": "uC*N*P"} | {state: f"u{state}*({scaled(plain[state])})" for state in "PN"}
    units = dict.fromkeys(["uN", "uP", "uC"], 1)
    return model_of(plain, RATES), model_of(other, RATES | units, {"N": "uN", "P": "uP", "C": 0})


@settings(max_examples=5)
@given(
    K=st.floats(1.5, 4),
    d=st.floats(0.1, 0.2),
    units=st.tuples(*[st.sampled_from([1e-9, 1, 1e9])] * 3),
)
def test_a_counter_the_order_and_the_units_change_nothing(gestation, K, d, units):
    plain, other = (model.replace(K=K, d=d) for model in gestation)
    other = other.replace(**dict(zip(["uN", "uP", "uC"], units, strict=True)))
    orbit = ee.periodic_orbit(other)
    assert_alike(orbit, ee.periodic_orbit(plain), multipliers=3)
    assert (orbit.community, list(orbit.growing)) == ("P+N", ["C"])
