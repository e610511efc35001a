"""Multiple shooting, and the steps that keep its cost linear."""

from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import ecoepi_jax as ee
from ecoepi_jax._fitting.blocks import Blocks, summed
from ecoepi_jax._fitting.descent import Quadratic, trust_region
from ecoepi_jax._model_file.file_model import model_from_text

CYCLES = model_from_text("""
[equations]
A = "r*A*(1 - A/K) - a*A*R/(h + A)"
R = "c*A*R/(h + A) - m*R"
[parameters]
r = 2
K = 2
a = 2
h = 1
c = 1
m = 0.1
[initial]
A = 1
R = 1
""")
# Growth that a virus slows.
JARS = model_from_text("""
[equations]
N = "r*N - V*N"
V = "0*V"
[parameters]
r = 1
[initial]
N = 10
V = 0.1
""")


def test_eight_hundred_days_of_noisy_cycles():
    data = ee.read_series(Path(__file__).parents[1] / "cases/noisy-cycles.csv")
    truth = {"r": 1, "K": 1, "a": 1, "h": 0.3, "c": 0.5, "m": 0.2}
    free = dict.fromkeys([*truth, "A(0)", "R(0)"], (0.02, 5))
    fit = ee.fit(CYCLES, data, free, segment=20, starts=16)
    assert {name: fit.parameters[name] for name in truth} == pytest.approx(truth, rel=0.15)
    logs = np.log(data.ys)
    assert 1 - fit.sse / ((logs - logs.mean(axis=0)) ** 2).sum() > 0.95
    assert all(0.5 < fit.forecast_r_squared[name] < fit.r_squared[name] - 0.1 for name in "AR")
    assert list(fit.to_dataframe()["name"]) == list(free)


def test_restarts_are_a_regression_with_an_intercept_for_each_segment():
    days, random = np.arange(30.0), np.random.default_rng(0)
    logs = 0.2 * days + np.repeat([2, 3, 1], 10) + 0.1 * random.standard_normal(30)
    table = {"day": days, "jar": ["control"] * 30, "N": np.exp(logs)}
    data, design = ee.read_series(table, replicate="jar"), np.c_[days % 10, np.eye(3).repeat(10, 0)]
    options = {"segment": 10, "given": {"V(0)[control]": 0}}
    fit = ee.fit(JARS, data, {"r": (0.01, 1), "N(0)": (1, 100)}, starts=4, **options)
    best, (squares,), *_ = np.linalg.lstsq(design, logs)
    # The control stays free of virus, which would otherwise be confounded with r.
    assert list(fit.parameters) == ["r", "N(0)[control]", "N(10)[control]", "N(20)[control]"]
    assert_allclose(list(fit.parameters.values()), [best[0], *np.exp(best[1:])], rtol=1e-6)
    variance = squares / 26 * np.linalg.inv(design.T @ design)[0, 0]
    assert_allclose(fit.standard_errors["r"] ** 2, variance, rtol=1e-5)
    expected = best[[1, 2, 3]] + best[0] * np.array([9.5, 0, 20])
    assert_allclose(np.log(fit.predict([9.5, 10, 40])["N"]), expected, rtol=1e-6)
    misses = logs[10:] - (best[1:3].repeat(10) + best[0] * (days[10:] % 10 + 10))
    assert_allclose(fit.forecast_r_squared["N"], 1 - (misses**2).mean() / logs[10:].var(), 1e-6)
    again = ee.log_likelihood(JARS, data, fit.parameters, **options)
    assert_allclose([again, fit.score(data)], fit.log_likelihood, rtol=1e-6)
    with pytest.raises(ee.InputError, match=r"fit\.score"):
        ee.log_likelihood(fit.model, ee.read_series({"day": [40, 41], "N": [5, 6]}))


def test_a_delayed_state_that_is_not_measured_has_its_fitted_past():
    model = model_from_text("""
    [equations]
    N = "r*N*(1 - N/4) - N*P"
    P = "0.5*N(t - tau)*P - m*P"
    [parameters]
    r = 1
    m = 0.5
    tau = 1
    [initial]
    N = 1
    P = 0.5
    """)
    ts = np.arange(0, 45, 0.5)
    noise = np.exp(0.002 * np.random.default_rng(0).standard_normal(len(ts)))
    data = ee.read_series({"t": ts, "P": np.asarray(ee.simulate(model, ts)["P"]) * noise})
    free = {"r": (0.1, 3), "m": (0.1, 3), "tau": (0.2, 4)}
    fit = ee.fit(model.replace(r=2, m=1, tau=2), data, free, segment=15, starts=16)
    assert_allclose([fit.parameters[name] for name in free], [1, 0.5, 1], rtol=0.005)
    assert fit.sigma["P"] < 0.0025


@given(st.integers(0, 10**6), st.integers(2, 12), st.integers(0, 2))
def test_steps_by_block_solve_bounded_least_squares(seed, runs, common):
    random = np.random.default_rng(seed)
    size = common + 2 * runs
    index = np.c_[np.tile(np.arange(common), (runs, 1)), np.arange(common, size).reshape(-1, 2)]
    index = np.c_[index, np.full(runs, -1)]
    rows = random.standard_normal((runs, 6, common + 3)) * 10 ** random.uniform(-1, 1, common + 3)
    rows[..., -1] = 0
    matrix = np.concatenate([x @ np.eye(size)[own] for x, own in zip(rows, index, strict=True)])
    goal = matrix @ random.uniform(-0.5, 1.5, size)

    def loss(points):
        misses = points @ matrix.T - goal
        slopes = summed(misses.reshape(len(points), runs, 1, 6) @ rows, index, size)
        curvature = np.tile(rows.mT @ rows, (len(points), 1, 1, 1))
        return Quadratic(points, 0.5 * (misses**2).sum(1), slopes, curvature)

    start, stepper = loss(random.random((3, size))), Blocks(index, size).step
    found, settled = trust_region(loss, start, 100, 1e-13, stepper=stepper)
    assert settled.all()
    best = lsq_linear(matrix, goal, (0, 1), method="bvls", tol=1e-14)
    assert_allclose(found.loss, best.cost, rtol=1e-7, atol=1e-9)


def test_the_likelihood_of_delayed_segments_has_the_gradient_of_its_differences():
    model, ts = ee.load_model("nicholson"), np.arange(0.0, 120, 2)
    noise = np.exp(0.1 * np.random.default_rng(0).standard_normal(len(ts)))
    data = ee.read_series({"t": ts, "N": np.asarray(ee.simulate(model, ts)["N"]) * noise})

    @jax.jit
    @jax.value_and_grad
    def density(tau):
        return ee.log_likelihood(model, data, {"tau": tau}, segment=30, sigma=0.1)

    (before, _), (_, slope), (after, _) = map(
        density, 1.05 * model.tau + np.array([-1, 0, 1]) / 100
    )
    assert_allclose(slope, (after - before) / 0.02, rtol=0.02)


def test_a_count_belongs_to_the_segment_in_which_it_began():
    ends, starts = np.arange(1.0, 9), {"N(0)": 10.0, "N(4)": 3.0}
    sizes = np.repeat(list(starts.values()), 4) * np.exp(0.9 * ((ends - 1) % 4))
    data = ee.read_series(
        {"t": ends, "x": sizes * np.expm1(0.9) / 0.9}, "t", {"accumulated(N)": "x"}
    )
    values = starts | {"V(4)": 0.1}
    found = ee.log_likelihood(JARS, data, values, "normal", start=0, segment=4, sigma=1e-3)
    assert_allclose(found, -8 * np.log(1e-3 * np.sqrt(2 * np.pi)), rtol=1e-6)
