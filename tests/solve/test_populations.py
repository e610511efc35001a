"""Populations that become too faint for a float, run out, or seem to go negative."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import case, model_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import ecoepi_jax as ee

LN10 = np.log(10)
# Each population is exp(g) times the solution of a constant linear equation, where g falls to
# -depth and is back at zero at t = 1: a single one, a group, a delayed one, and ones fed by these.
TROUGH = model_of(
    {
        "N": "8*depth*(t - 0.5)*N",
        "E": "8*depth*(t - 0.5)*E + I - E",
        "I": "8*depth*(t - 0.5)*I + E - I",
        "P": "16*depth*(t - 0.5)*P + N*arcsin(sin(N/2))*2",
        "Q": "8*depth*(t - 0.5)*Q + min(N, 1e9)*N/(E + I)",
    },
    {"depth": 1000 * LN10},
    {"I": 3},
)
TROUGH_END = [1, 2 - np.exp(-2), 2 + np.exp(-2), 2, 1.25]


def log_sizes(solution):
    return np.log(solution._ending.y) + solution._ending.memory.scale


@given(st.floats(1, 5000))
def test_populations_come_back_from_any_depth(decades):
    ys = ee.simulate(TROUGH.replace(depth=decades * LN10), [0, 0.01, 1], rtol=1e-10).ys
    assert_allclose(ys[-1], TROUGH_END, rtol=1e-6)
    assert_allclose(ys[1, 0], 10 ** (-0.0396 * decades), rtol=1e-6)


def test_a_trough_under_jit_vmap_and_grad():
    def final(depth):
        return jnp.log(ee.simulate(TROUGH.replace(depth=depth), [0, 0.999], rtol=1e-10)["N"][-1])

    depths = np.array([1, 1000 * LN10])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(depths)
    assert_allclose(values, -0.003996 * depths, atol=1e-6)
    assert_allclose(slopes, -0.003996, rtol=1e-5)


def test_a_trough_in_a_sweep():
    depths = LN10 * np.array([1, 20, 60, 200, 330, 1000])
    result = ee.sweep(TROUGH, {"depth": depths}, [0, 1], 1e-10, discard=0.25)
    assert (result.status == 0).all()
    assert_allclose(result.final, np.tile(TROUGH_END, (6, 1)), rtol=1e-6)
    assert_allclose(result.minimum.sel(state="N"), np.exp(-depths), rtol=1e-5)


DELAYED = model_of({"y": "b*y(t - tau) - a*y"}, {"a": 10, "b": 0.5, "tau": 1})


@pytest.mark.parametrize("tau", [0, 0.001, 0.3])
def test_a_delayed_population_falls_and_is_continued_back(tau):
    # The part that lasts of the solution from a constant history, by its Laplace transform.
    a, b = 10, 0.5
    rate = lambertw(b * tau * np.exp(a * tau)).real / tau - a if tau else b - a
    share = (1 + b * -np.expm1(-rate * tau) / rate) / (1 + b * tau * np.exp(-rate * tau))
    end = -1000 * LN10 / rate
    down = ee.simulate(DELAYED.replace(tau=tau), [0, end], rtol=1e-10)
    assert down["y"][-1] == 0 and np.isnan(down.extinction_times["y"])
    assert_allclose(log_sizes(down), np.log(share) + rate * end, rtol=0, atol=1e-5)
    up = ee.simulate(DELAYED.replace(tau=tau, a=rate, b=0), [end, 2 * end], None, down, 1e-10)
    assert_allclose(up["y"][-1], share, rtol=1e-5)


def test_a_fast_decay_does_not_keep_the_steps_short():
    solution = ee.simulate(DELAYED.replace(a=1e6, b=0, tau=0), [0, 100])
    assert_allclose(log_sizes(solution), -1e8, rtol=1e-9)
    assert solution.steps < 20_000


def test_an_inflow_revives_a_population_from_any_depth():
    model = model_of({"L": "max(0, t - 50) - 100*L"})
    solution = ee.simulate(model, [0, 49, 51])
    assert solution.status == ee.Status.OK
    assert_allclose(solution["L"], [1, 0, 0.0099], rtol=1e-7)


def test_a_dying_disease():
    solution = ee.simulate(case("dying-disease"), [0, 1000], rtol=1e-11)
    assert_allclose(np.log10(solution["I"][-1]), -153.707024, atol=2e-6)


def test_two_populations_that_vanish_keep_their_ratio():
    solution = ee.simulate(case("frequency-dependent").replace(beta=4), [0, 2000])
    logs = log_sizes(solution)
    assert_allclose(solution["N"][-1], 1, rtol=1e-7)
    assert logs[2] < -500
    assert_allclose(1 / (1 + np.exp(logs[1] - logs[2])), 0.7436, atol=1e-4)


def test_a_square_root_ends_a_population():
    def rest(t, y):
        return [-0.4 * y[0] - 0.7 * y[0] * y[1], 0.5 * y[0] * y[1] - 0.8 * y[1]]

    solution = ee.simulate(case("herd"), [0, 0.5, 5], rtol=1e-10)
    assert_allclose(list(solution.extinction_times.values()), [0.3804283338, np.nan, np.nan], 1e-8)
    assert solution["S"].tolist() == [3, 0, 0]
    later = solve_ivp(rest, (0.5, 5), solution.ys[1, 1:], "DOP853", rtol=1e-12, atol=0)
    assert_allclose(solution.ys[-1, 1:], later.y[:, -1], rtol=1e-8)


# N ends at t = 1/H and R at t = 2/H, having added 1/2H and 1/H to C.
ENDING = model_of({"N": "-H", "R": "-H*sqrt(R)", "C": "N + sqrt(R)"}, {"H": 2})


def test_the_time_of_an_ending_and_what_follows_have_derivatives():
    def results(H):
        solution = ee.simulate(ENDING.replace(H=H), [0, 3], rtol=1e-10)
        times = solution.extinction_times
        return jnp.array([times["N"], times["R"], *solution.ys[-1]])

    values, slopes = jax.jit(lambda H: jax.jvp(results, (H,), (1.0,)))(2.0)
    assert_allclose(values, [0.5, 1, 0, 0, 1.75], rtol=1e-8)
    assert_allclose(slopes, [-0.25, -0.5, 0, 0, -0.375], rtol=1e-6)


def test_members_of_a_sweep_end_at_their_own_times():
    harvests = np.array([0.25, 0.8, 1, 2.5, 7])
    result = ee.sweep(ENDING, {"H": harvests}, [0, 3], 1e-9)
    assert (result.status == 0).all()
    assert_allclose(result.final[0, :2], [0.25, 0.625**2], rtol=1e-8)
    assert_allclose(result.final[1:], [[0, 0, 1 + 1.5 / H] for H in harvests[1:]], rtol=1e-7)


def test_a_harvest_excuses_no_other_loss():
    model = model_of(
        {"N": "stocking*max(0, t - 2) - H - a*P", "P": "0"}, {"H": 2, "a": 0, "stocking": 2}
    )
    restocked = ee.simulate(model, [0, 2.5, 4])
    assert_allclose(restocked["N"], [1, 0, 1], rtol=1e-6)
    assert_allclose(restocked.extinction_times["N"], 0.5)
    with pytest.warns(ee.ResultWarning, match=r"N below zero at t = 0\.25\. .* loses -a\*P\. "):
        assert ee.simulate(model.replace(a=2), [0, 1]).status == ee.Status.NEGATIVE


def test_a_stock_is_not_blamed_for_the_solvers_undershoot():
    model = case("phage")
    solution = ee.simulate(model, np.linspace(0, 200, 2001))
    assert solution.status == ee.Status.OK and solution.ys.min() >= 0
    with pytest.warns(ee.ResultWarning, match=r"I below zero.*S\(t - T\)"):
        ee.simulate(model, np.linspace(0, 200, 2001), {"I": 0}, {"S": 1e6, "P": 1e6})


def test_a_seasonal_inflow_is_not_blamed_either():
    solution = ee.simulate(case("seasonal-feeding"), np.arange(0, 1100.0))
    assert solution.status == ee.Status.OK and solution.ys.min() >= 0


def test_a_careful_run_does_not_copy_its_ring():
    model, ts = ee.load_model("zhou-cui"), np.array([0.0, 50.0])
    run = jax.jit(lambda beta: ee.simulate(model.replace(beta=beta), ts, ring_size=1024).ys)
    code = run.lower(0.001).compile({"xla_disable_hlo_passes": ""}).as_text()  # as for users
    assert "f64[1024," in code
    assert not re.findall(r"f64\[1024,\S* copy\(", code)
