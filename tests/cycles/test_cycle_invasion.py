"""Invasion rates and R0 on cycles and irregular runs, and the cycles that an invader joins."""

import functools

import jax
import numpy as np
import pytest
from equations import case, model_of
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ecoepi_jax as ee
from ecoepi_jax._cycles.invasion import growth_rates
from ecoepi_jax._cycles.trajectory import Trajectory

THRESHOLD = 42.6528929
HOSTS = {"N": "N*(1 - N/3) - N*P/(0.5 + N)", "P": "0.5*N*P/(0.5 + N) - 0.2*P - P*(I + J)"}
INVADERS = {
    "E": "b*P*I - (a + 0.1)*E",
    "I": "a*E - g*I",
    "J": "c*P(t - tau)*J(t - tau) - d*J",
    "R": "g*I - 0.3*R",
}
RATES = {"b": 2.0, "a": 0.4, "g": 1.0, "c": 1.0, "d": 0.8, "tau": 3.0}


@functools.cache
def hosts():
    return ee.periodic_orbit(case("predator-infection"), y0=[0.1, 0.2, 0])


@functools.cache
def two_diseases():
    """A cycle of the hosts alone. One invader has a latent class, and the other a delay."""
    incidence = {"E": "b*P*I", "J": "c*P(t - tau)*J(t - tau)"}
    model = model_of(HOSTS | INVADERS, RATES, dict.fromkeys(INVADERS, 0), incidence=incidence)
    return ee.periodic_orbit(model)


def latent_growth(orbit, b, a=0.4, g=1.0):
    """By SciPy, for the share of I in the group and the logarithm of its size."""

    def rates(t, y):
        exposed, infectious = 1 - y[0], y[0]
        total = b * orbit(t)[1] * infectious - 0.1 * exposed - g * infectious
        return [a * exposed - g * infectious - infectious * total, total]

    ends = orbit.period * np.array([1, 2])
    run = solve_ivp(rates, (0, ends[1]), [0.5, 0], "LSODA", ends, rtol=1e-11, atol=1e-12)
    return np.diff(run.y[1])[0] / orbit.period


def delayed_growth(orbit, c, steps=2000):
    """By the trapezoidal rule, for a delay of a tenth of the period."""
    h, lag = orbit.period / steps, steps // 10
    gain, v = c * orbit(h * np.arange(steps))[:, 1], [1.0] * (lag + 1)
    for n in range(lag, lag + 12 * steps):
        births = sum(gain[k % steps] * v[k] for k in (n - lag, n + 1 - lag))
        v.append((v[n] * (1 - 0.4 * h) + h * births / 2) / (1 + 0.4 * h))
    return np.log(v[-1] / v[-1 - steps]) / orbit.period


def test_the_disease_invades_the_hosts_cycle_and_not_their_equilibrium():
    orbit = hosts()
    assert orbit.period == pytest.approx(131.40428, abs=1e-5)
    for beta in 27.4, THRESHOLD, 1000:
        model = orbit.model.replace(beta=beta)
        assert ee.reproduction_number(model, orbit) == pytest.approx(beta / THRESHOLD, rel=1e-8)
        rate = 2.2 * (beta / THRESHOLD - 1)
        assert ee.invasion_rates(model, orbit) == {"I": pytest.approx(rate, rel=1e-8, abs=1e-8)}


def test_a_branch_names_the_invader_and_switches_to_its_cycles():
    model = hosts().model
    residents = ee.cycle_branch(model, "beta", (20, 60), hosts())
    (point,) = residents.points
    assert (point.kind, point.invaders) == ("transcritical", ("I",))
    assert point.value == pytest.approx(THRESHOLD, abs=1e-6)
    assert "the threshold for I" in str(residents)
    assert [label.get_text() for label in ee.plot.diagram(residents).axes[0].texts] == ["In: I"]
    branch = ee.cycle_branch(model, "beta", (20, 60), point, max_points=6)
    assert branch.community == "N+S+I"
    assert branch.values[0] == pytest.approx(THRESHOLD, rel=1e-3)
    last = branch.orbits[-1]  # on it the infected neither grow nor decline
    assert last.mean[1] * branch.values[-1] == pytest.approx(2.2, rel=1e-6)
    assert last.maximum[2] > 1.5 * branch.orbits[0].maximum[2]
    assert 0 < last.minimum[2] < 1e-80


@pytest.mark.parametrize(("b", "a", "g"), [(2, 0.4, 1), (0.01, 40, 30), (3000, 40, 30)])
def test_a_group_grows_by_its_floquet_multiplier_however_far_that_is_from_one(b, a, g):
    orbit = two_diseases()
    rates = ee.invasion_rates(orbit.model.replace(b=b, a=a, g=g), orbit)
    assert rates["E"] == rates["I"] == pytest.approx(latent_growth(orbit, b, a, g), rel=1e-7)
    assert rates["R"] == pytest.approx(-0.3)


def test_an_invader_with_a_delay():
    orbit = two_diseases()
    rate = ee.invasion_rates(orbit.model.replace(tau=orbit.period / 10), orbit)["J"]
    rough, fine = (delayed_growth(orbit, 1.0, steps) for steps in (1000, 2000))
    assert rate == pytest.approx((4 * fine - rough) / 3, abs=1e-7)


def test_r0_is_the_divisor_that_stops_the_faster_disease():
    orbit = two_diseases()
    latent = brentq(lambda b: latent_growth(orbit, b), 0.5, 10, xtol=1e-9)
    assert ee.reproduction_number(orbit.model.replace(c=0.1), orbit) == pytest.approx(2 / latent)
    model = orbit.model.replace(b=0.1, tau=orbit.period / 10)
    number = ee.reproduction_number(model, orbit)
    assert delayed_growth(orbit, 1 / number) == pytest.approx(0, abs=1e-5)


def test_a_group_joins_a_cycle_with_those_that_it_feeds():
    orbit = two_diseases()
    model = orbit.model.replace(c=0.1)
    (point,) = ee.cycle_branch(model, "b", (0.5, 4), orbit, max_points=10).points
    assert point.invaders == ("E", "I")
    assert latent_growth(orbit, point.value) == pytest.approx(0, abs=1e-7)
    last = ee.cycle_branch(model, "b", (0.5, 4), point, max_points=5).orbits[-1]
    assert last.community == "N+P+E+I+R"
    run = ee.simulate(last.model, last.ts, y0=last.ys[0], rtol=1e-10, atol=1e-14)
    assert np.asarray(run.ys) == pytest.approx(last.ys, rel=1e-4)


def test_a_stored_run_gives_the_rates_of_the_cycle_that_it_is_on():
    orbit = two_diseases()
    ts = np.linspace(0, 60.3 * orbit.period, 8000)
    along, exact = growth_rates(Trajectory(orbit.model, ts, orbit(ts))), growth_rates(orbit)
    for state in INVADERS:
        assert along[state].rate == pytest.approx(exact[state].rate, abs=1e-5)
        assert along[state].error < 0.01


def test_an_orbit_of_another_model_is_refused():
    orbit = hosts()
    with pytest.raises(ee.InputError, match=r"does not solve .* m = 0.2, not 0.21"):
        ee.invasion_rates(orbit.model.replace(m=0.21), orbit)
    with pytest.raises(ee.InputError, match="has the states N, S, I"):
        ee.reproduction_number(two_diseases().model, orbit)
    with pytest.raises(ee.InputError, match="cannot run under jit, vmap or grad"):
        jax.grad(lambda x: ee.reproduction_number(orbit.model.replace(beta=x), orbit))(30.0)


def test_a_branch_starts_from_a_cycle_with_no_hopf_point_in_view():
    branch = ee.cycle_branch(case("fish"), "Z", (0, 0.06), max_points=3)
    assert branch.period[np.isclose(branch.values, 0.05)] == pytest.approx([86.9844978], abs=1e-4)
    assert len(branch.orbits) == 7
    assert all(branch.stable)
