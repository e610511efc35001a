"""The global search on oscillating data, from bounds alone."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import decay
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text

PREDATION = {"alpha": (0.05, 5), "beta": (0.001, 1), "gamma": (0.05, 5), "delta": (0.001, 1)}
PREDATION |= {"u(0)": (1, 100), "v(0)": (1, 100)}
BLOWFLIES = {"P": (1, 30), "N0": (100, 3000), "delta": (0.05, 1), "tau": (5, 25)}
BLOWFLIES |= {"N(0)": (100, 5000)}


@pytest.mark.parametrize("seed", range(5))
def test_lynx_and_hare(shared, seed):
    path = shared / "data/hudson-bay-lynx-hare.csv"
    data = ee.read_series(path, time="year", columns={"u": "hare", "v": "lynx"})
    fit = ee.fit(ee.load_model("lotka-volterra"), data, PREDATION, noise="lognormal", seed=seed)
    assert_allclose(fit.sse, 2.018661, rtol=1e-6)
    expected = [0.540159, 0.0271654, 0.796386, 0.0236946, 34.6024, 5.84451]
    assert_allclose(list(fit.parameters.values()), expected, rtol=1e-5)
    errors = list(fit.standard_errors.values())[:4]
    assert_allclose(errors, [0.0595, 0.00384, 0.0839, 0.00329], rtol=5e-3)


@pytest.mark.parametrize("seed", range(5))
def test_blowflies(shared, seed):
    path = shared / "data/blowflies.csv"
    data = ee.read_series(path, "day", {"N": "count"}, where={"set": 4}, between=(0, 200))
    fit = ee.fit(ee.load_model("nicholson"), data, BLOWFLIES, noise="lognormal", seed=seed)
    assert_allclose(fit.sse, 34.11948, rtol=1e-6)
    expected = [14.957, 250.88, 0.1847, 13.427, 1511.1]
    assert_allclose(list(fit.parameters.values()), expected, rtol=3e-4)


@pytest.mark.parametrize("seed", range(3))
def test_ten_cycles_with_three_samples_in_each(seed):
    truth = alpha, beta, gamma, delta, *start = 1.7, 0.11, 2.3, 0.07, 12, 6
    ts = np.cumsum(np.random.default_rng(seed).uniform(0.7, 1.7, 32))

    def rates(t, y):
        return (alpha - beta * y[1]) * y[0], (delta * y[0] - gamma) * y[1]

    means = solve_ivp(rates, ts[[0, -1]], start, "DOP853", ts, rtol=1e-10).y
    noise = 0.1 * np.random.default_rng(seed).standard_normal(means.shape)
    u, v = means * np.exp(noise)
    data = ee.read_series({"t": ts, "u": u, "v": v})
    fit = ee.fit(ee.load_model("lotka-volterra"), data, PREDATION, seed=seed, start=ts[0])
    assert fit.sse <= (noise**2).sum()
    for name, value in zip(PREDATION, truth, strict=True):
        assert abs(fit.parameters[name] - value) < 4 * fit.standard_errors[name]


def test_a_delay_is_recovered_from_simulated_counts():
    truth = {"P": 9, "N0": 400, "delta": 0.35, "tau": 8.5, "N(0)": 1000}
    model, ts = ee.load_model("nicholson"), np.linspace(0, 300, 101)
    means = np.asarray(ee.simulate(model.replace(**truth), ts)["N"])
    data = ee.read_series({"t": ts, "N": np.random.default_rng(0).poisson(means)})
    fit = ee.fit(model, data, BLOWFLIES, noise="poisson")
    for name, value in truth.items():
        assert abs(fit.parameters[name] - value) < 4 * fit.standard_errors[name] < 0.2 * value


def test_the_beltrami_carroll_ranges_recover_simulated_plankton_with_a_state_unobserved():
    ranges, truth = ee.models.BELTRAMI_CARROLL, {"K": 31, "gamma": 0.45, "lam": 0.03}
    model, ts = ee.load_model(ranges.model).replace(**ranges.fixed), np.linspace(0, 30, 31)
    means = np.asarray(ee.simulate(model.replace(**truth), ts).ys)
    S, I, _ = (means * np.exp(0.05 * np.random.default_rng(0).standard_normal(means.shape))).T
    data = ee.read_series({"t": ts, "S": S, "I": I})
    fit = ee.fit(model, data, {**ranges.free, "lam": (0.005, 0.1)})
    for name, (lower, upper) in fit.intervals(0.999).items():
        assert 0.7 * truth[name] < lower < truth[name] < upper < 1.3 * truth[name]


def test_two_devices_give_the_fit_of_one():
    script = """
import json, decay, jax
from ecoepi_jax._fitting import predictor
used, batch = set(), predictor._batch
def recording(*arguments):
    results = batch(*arguments)
    used.update(device.id for device in results[0].devices())
    return results
predictor._batch = recording
print(json.dumps([decay.fit(decay.noisy()).parameters, sorted(used)]))
"""
    paths = os.pathsep.join(sys.path)
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": paths}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert json.loads(output) == [decay.fit(decay.noisy()).parameters, [0, 1]]


@pytest.mark.parametrize("bounds", [(0, 0.1), (-1, 1), (1e-300, 1)])
def test_an_optimum_many_decades_below_the_bounds(bounds):
    model = model_from_text("""
    [equations]
    S = "-beta*S*I"
    I = "beta*S*I - 0.2*I"
    [parameters]
    beta = 0.01
    [initial]
    S = 1.4e9
    I = 10
    """)
    days = np.arange(13.0)
    logs = 0.42 * days + 0.05 * np.random.default_rng(0).standard_normal(13)
    fit = ee.fit(model, ee.read_series({"day": days, "I": 10 * np.exp(logs)}), {"beta": bounds})
    (growth,), (squares,), *_ = np.linalg.lstsq(days[:, None], logs)
    reach = np.array(stats.t.interval(0.95, 12)) * np.sqrt(squares / 12 / (days @ days))
    assert_allclose(fit.parameters["beta"], (growth + 0.2) / 1.4e9, rtol=1e-5)
    assert_allclose(fit.intervals()["beta"], (growth + reach + 0.2) / 1.4e9, rtol=1e-4)


def test_intervals_cover_the_truth_in_experiments_with_conditions_and_counts():
    path = Path(__file__).parents[2] / "benchmarks/experiment_coverage.py"
    shares = runpy.run_path(str(path))["coverage"](20, starts=8, profiles=False)
    assert len(shares) == 5 and min(shares.values()) >= 0.8
    assert 0.9 <= np.mean(list(shares.values())) < 1
