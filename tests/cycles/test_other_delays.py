"""Cycles of models whose delays are distributed, or vary with the time or the state."""

import numpy as np
import pytest
from equations import model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, fsolve

import ecoepi_jax as ee
from ecoepi_jax._cycles.clock import Clock
from ecoepi_jax._cycles.conserved import started_as
from ecoepi_jax._cycles.quadrature import Quadrature
from ecoepi_jax._cycles.run import SAMPLES, Run
from ecoepi_jax._cycles.seasonal import periodic_solutions

LOGISTIC = model_of({"N": "r*N*(1 - gamma_delay(N, m, k))"}, {"r": 4.5, "m": 1, "k": 2}, {"N": 0.3})
SEASON = "b*(1 + a*sin(2*pi*t))"
LATENT = model_of(
    {"S": f"1 - S - {SEASON}*S*I", "I": f"gamma_delay({SEASON}*S*I, m, k) - g*I"},
    {"a": 0.6, "b": 6, "g": 4, "m": 0.3, "k": 2},
    incidence={"I": f"gamma_delay({SEASON}*S*I, m, k)"},
)


def flow(rates, y0, duration):
    return solve_ivp(rates, (0, duration), y0, "DOP853", None, True, rtol=1e-11, atol=1e-13)


def chain_cycle(r, m, k):
    """The period, extremes and second multiplier of LOGISTIC as k stages, by shooting."""

    def rates(_, y):
        return np.r_[r * y[0] * (1 - y[-1]), -k / m * np.diff(y)]

    run = flow(rates, np.full(k + 1, 0.3), 100)
    ts = np.linspace(80, 100, 2001)
    rises = ts[:-1][np.diff(1 * (run.sol(ts)[0] > 1)) > 0]

    def mismatch(x):
        return flow(rates, np.r_[1, x[1:]], x[0]).y[:, -1] - np.r_[1, x[1:]]

    period, *rest = fsolve(mismatch, np.r_[rises[1] - rises[0], run.sol(rises[1])[1:]], xtol=1e-11)
    start = np.r_[1, rest]
    ends = [
        [flow(rates, start + h, period).y[:, -1] for h in (x, -x)] for x in 1e-5 * np.eye(k + 1)
    ]
    values = np.sort(np.abs(np.linalg.eigvals([(a - b) / 2e-5 for a, b in ends])))
    sizes = flow(rates, start, period).sol(np.linspace(0, period, 40_001))[0]
    return period, sizes.min(), sizes.max(), values[-2]


def figures(orbit):
    return orbit.period, orbit.minimum[0], orbit.maximum[0], abs(orbit.multipliers[1])


@pytest.fixture(scope="module")
def logistic():
    return ee.periodic_orbit(LOGISTIC)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(-2, 7), st.floats(0, 1))
def test_the_quadrature_has_the_transform_of_any_gamma_kernel(log_shape, share):
    shape = np.exp(log_shape)
    places, weights = Quadrature(81, 28.0).nodes(shape)
    z = 3j * share * min(shape, np.sqrt(shape))
    assert abs(weights @ np.exp(-z * places) - (1 + z / shape) ** -shape) < 1e-10


def test_a_gamma_delay_has_the_cycle_of_its_chain(logistic):
    assert figures(logistic) == pytest.approx(chain_cycle(4.5, 1, 2), rel=1e-7)
    assert logistic.stable
    assert logistic.error < 1e-8


def test_a_branch_in_the_shape_joins_two_chains(logistic):
    branch = ee.cycle_branch(LOGISTIC, "k", (2, 3), logistic, rtol=1e-5)
    assert branch.complete
    assert branch.values[-1] == 3
    assert figures(branch.orbits[-1]) == pytest.approx(chain_cycle(4.5, 1, 3), rel=1e-4)
    between = branch.orbits[np.abs(branch.values - 2.5).argmin()]
    ts = np.linspace(70, 70 + between.period, SAMPLES)  # as compiled for the search
    run = ee.simulate(between.model, np.r_[0, ts], rtol=1e-8, atol=1e-10)["N"][1:]
    assert (run.min(), run.max()) == pytest.approx(figures(between)[1:3], rel=1e-4)


def test_a_branch_in_the_mean_ends_at_the_hopf_point(logistic):
    branch = ee.cycle_branch(LOGISTIC, "m", (0.8, 1), logistic, rtol=1e-4)
    assert "shrinks to a Hopf point" in branch.reason
    assert branch.values.min() == pytest.approx(4 / 4.5, rel=1e-4)
    assert branch.period.min() == pytest.approx(np.pi * 4 / 4.5, rel=1e-4)


def test_starts_with_any_history_reach_the_cycle_of_a_gamma_delay(logistic):
    (found,) = ee.attractors(LOGISTIC, starts=2)
    assert (found.share, found.verified) == (1, True)
    assert found.period == pytest.approx(logistic.period, rel=1e-8)


def test_an_integral_gets_the_nodes_that_its_cycle_needs():
    """Averaged over the last unit of time, the logistic equation has cycles of period 2."""
    model = model_of({"N": "r*N*(1 - integral(N(t - s), s, 0, 1, 4))"}, {"r": 9}, {"N": 0.3})
    orbit = ee.periodic_orbit(model)
    assert orbit.period == pytest.approx(2, abs=1e-8)
    assert orbit.mean[0] == pytest.approx(1, abs=1e-8)
    with pytest.raises(ee.InputError, match="4 nodes, too few for 3 exponents"):
        ee.lyapunov_exponents(model, 3)


def rise_of_chain(share=1.0, b=6, g=4):
    """The invasion rate in LATENT, as two stages, with this share of the infections."""

    def rates(t, y):
        force = share * b * (1 + 0.6 * np.sin(2 * np.pi * t))
        step = 2 / 0.3
        return (
            np.array([[-step, 0, force], [step, -step, 0], [0, step, -g]]) @ y.reshape(3, 3)
        ).ravel()

    monodromy = flow(rates, np.eye(3).ravel(), 1).y[:, -1].reshape(3, 3)
    return np.log(np.abs(np.linalg.eigvals(monodromy)).max())


@pytest.mark.parametrize(("b", "g"), [(6, 4), (1, 12)])
def test_a_latent_disease_invades_as_its_chain_does(b, g):
    rate = ee.invasion_rates(LATENT.replace(b=b, g=g), [1, 0])["I"]
    assert rate == pytest.approx(rise_of_chain(b=b, g=g), rel=1e-7)


def test_a_latent_disease_has_the_r0_of_its_chain():
    expected = 1 / brentq(rise_of_chain, 0.3, 1, xtol=1e-11)
    assert ee.reproduction_number(LATENT, [1, 0]) == pytest.approx(expected, rel=1e-8)


def test_a_delay_that_moves_with_the_state_enters_the_multipliers():
    """The delay reads a delayed state, and C counts what it gives."""
    late = "N(t - 1 - c*N(t - 0.5))"
    model = model_of({"N": f"r*N*(1 - {late})", "C": late}, {"r": 1.4, "c": 0.2}, {"N": 0.5})
    orbit = ee.periodic_orbit(model)
    assert orbit.growing["C"] == pytest.approx(1, abs=1e-7)  # since log N returns
    ts = np.linspace(0, 200, 200_001)
    run = np.asarray(ee.simulate(model, ts, rtol=1e-11, atol=1e-13)["N"])
    at = np.flatnonzero((run[:-1] < 1) & (run[1:] >= 1))
    periods = np.diff(ts[at] + 1e-3 * (1 - run[at]) / (run[at + 1] - run[at]))
    assert orbit.period == pytest.approx(periods[-1], rel=1e-6)
    assert orbit.maximum[0] == pytest.approx(run[at[-2] :].max(), rel=1e-6)
    gaps = periods - orbit.period
    near = np.flatnonzero(np.abs(gaps) < 2e-3)[0]
    assert orbit.multipliers[1].real == pytest.approx(gaps[near + 1] / gaps[near], rel=0.01)


def test_the_error_covers_the_kinks_that_a_moving_delay_makes_of_a_season():
    equations = {"A": "if(mod(t, 1) < 0.4, 5, 1) - A", "B": "A(t - 0.21 - 0.1*sin(2*pi*t)) - B"}
    (orbit,) = periodic_solutions(model_of(equations))
    first = (1 + (4 - 5 * np.exp(-0.4)) * np.exp(-0.6)) / (1 - np.exp(-1))

    def read_at(t):
        return t - 0.21 - 0.1 * np.sin(2 * np.pi * t)

    def arriving(t):
        s = read_at(t) % 1
        return np.exp(t) * ((first - 5) * np.exp(-s) + 1 + 4 * np.exp(min(0.4 - s, 0)))

    kinks = [brentq(lambda t, x=x: read_at(t) - x, 0, 1, xtol=1e-15) for x in (0, 0.4)]
    exact = quad(arriving, 0, 1, points=kinks, epsrel=1e-13)[0] / (np.e - 1)
    assert abs(orbit(0.0)[1] / exact - 1) < orbit.error < 1e-8


def test_only_a_fixed_delay_carries_a_break_to_a_known_time():
    late = "N(t - 0.5) + N(t - N/3) + gamma_delay(N, 0.13, 2) + integral(N(t - s), s, 0, 1, 2)"
    clock, mesh = Clock.of(model_of({"N": f"if(mod(t, 1) < 0.4, 1, 0) - N*({late})"}), 1.0, 1, 10)
    assert set((clock.origin + mesh.edges[mesh.breaks]).round(9) % 1) == {0, 0.4, 0.5, 0.9}


def test_a_total_holds_what_the_history_has_sent_into_a_gamma_delay():
    model = model_of({"S": "gamma_delay(2*I, 0.5, 2) - 4*S*I", "I": "4*S*I - 2*I"})
    started, surplus = started_as(Run(model, [1, 0.1], [0.7, 0.4], "tsit5"))
    ((total, more),) = surplus.items()
    # A past level of 0.4 has 2 * 0.4 * 0.5 under way.
    assert total.at_start(started) + more == pytest.approx(1 + 0.1 + 0.4)


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        ("N*(1 - gamma_delay(N, 1, 2 + N))", "shape varies"),
        ("N*(1 - N(t - gamma_delay(N, 1, 2)))", "depends on a distributed one"),
        ("N*(1 - N(t/2))", "does not repeat"),
    ],
)
def test_what_collocation_cannot_follow_is_refused(rate, cause):
    with pytest.raises(ee.InputError, match=cause):
        ee.periodic_orbit(model_of({"N": rate}))


def test_a_pulse_within_a_distributed_delay_is_refused(tmp_path):
    (path := tmp_path / "pulsed.toml").write_text(
        '[equations]\nN = "N*(1 - gamma_delay(N, 1, 2))"\n[initial]\nN = 1\n'
        '[[events]]\nevery = 1\nset = { N = "0.9*N" }'
    )
    for tool in (ee.periodic_orbit, ee.permanence, lambda x: ee.invasion_rates(x, [0])):
        with pytest.raises(ee.InputError, match="events make jump"):
            tool(ee.load_model(path))
