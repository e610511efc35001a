"""Estimates, errors and intervals against regressions that SciPy solves."""

import decay
import jax
import numpy as np
import pytest
from decay import ELAPSED, FREE, MEANS, MODEL, TS, noisy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ecoepi_jax as ee

LOGISTIC = 1 / (0.02 + 0.08 * np.exp(-ELAPSED))  # a = 1, q = -0.02


def curve(t, a, start):
    return start * np.exp(a * t)


def estimates(fit):
    return list(fit.parameters.values())


def maximise(log_density, start):
    options = {"xatol": 1e-10, "fatol": 1e-12, "maxiter": 5000}
    found = optimize.minimize(
        lambda x: -log_density(*x).sum(), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


@pytest.fixture(scope="module")
def fitted():
    return decay.fit(noisy())


@pytest.fixture(scope="module")
def line():
    return stats.linregress(ELAPSED, np.log(noisy()))


def test_lognormal_noise_is_a_regression_of_logarithms(fitted, line):
    start = np.exp(line.intercept)
    assert list(fitted.parameters) == list(fitted.standard_errors) == ["a", "N(0)"]
    assert_allclose(estimates(fitted), [line.slope, start], rtol=1e-7)
    errors = [line.stderr, start * line.intercept_stderr]
    assert_allclose(list(fitted.standard_errors.values()), errors, rtol=1e-6)
    assert_allclose(fitted.correlations[0, 1], -ELAPSED.mean() / np.sqrt(np.mean(ELAPSED**2)))
    means = curve(ELAPSED, line.slope, start)
    residuals = np.log(noisy() / means)
    assert_allclose(fitted.sse, residuals @ residuals)
    assert_allclose(fitted.residuals[:, 0], residuals / residuals.std(), atol=1e-5)
    density = stats.lognorm.logpdf(noisy(), residuals.std(), scale=means).sum()
    assert_allclose([fitted.log_likelihood, fitted.aic], [density, 6 - 2 * density])


@pytest.mark.parametrize("method", ["intervals", "profile_intervals"])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_intervals_are_exact_for_a_linear_model(fitted, line, method, level):
    reach = stats.t.interval(level, len(TS) - 2)
    found = getattr(fitted, method)(level=level)
    assert_allclose((np.array(found["a"]) - line.slope) / line.stderr, reach, rtol=2e-3)
    logs = np.log(found["N(0)"])
    assert_allclose((logs - line.intercept) / line.intercept_stderr, reach, rtol=2e-3)


def test_the_band_is_the_regression_band(fitted, line):
    times = np.linspace(0, 15, 70)
    band = fitted.predict(TS[0] + times)
    spread = line.stderr * np.sqrt(ELAPSED.var() + (times - ELAPSED.mean()) ** 2)
    upper = line.intercept + line.slope * times + stats.t.ppf(0.975, len(TS) - 2) * spread
    assert_allclose(np.log(band["upper"]), upper, rtol=1e-6)


def test_the_saved_model_gives_the_fitted_values(fitted, tmp_path):
    fitted.save(tmp_path / "fitted.toml")
    model = ee.load_model(tmp_path / "fitted.toml")
    assert_allclose(ee.simulate(model, TS).ys, fitted.fitted, rtol=1e-6)


def test_a_seed_repeats_exactly(fitted):
    assert decay.fit(noisy()).parameters == fitted.parameters


@settings(max_examples=8)
@given(st.integers(-8, 9), st.integers(0, 100))
def test_normal_noise_is_least_squares_at_any_scale(power, seed):
    unit = 10.0**power
    values = MEANS + 8 * np.random.default_rng(seed).standard_normal(len(TS))
    best, covariance = optimize.curve_fit(
        curve, ELAPSED, values, (-0.3, 200), xtol=1e-14, ftol=1e-14
    )
    fit = decay.fit(
        unit * values, {"a": (-2, 2), "N(0)": (0, 1e4 * unit)}, noise="normal", seed=seed
    )
    assert_allclose(estimates(fit), best * [1, unit], rtol=1e-5)
    errors = np.sqrt(np.diag(covariance)) * [1, unit]
    assert_allclose(list(fit.standard_errors.values()), errors, rtol=1e-4)


def test_poisson_counts_and_a_skewed_profile():
    counts = np.random.default_rng(0).poisson(MEANS / 40)
    assert 0 in counts
    fit = decay.fit(counts, noise="poisson")
    best, most = maximise(lambda *x: stats.poisson.logpmf(counts, curve(ELAPSED, *x)), (-0.3, 5))
    assert_allclose([*estimates(fit), fit.log_likelihood], [*best, most], rtol=1e-5)
    design = np.column_stack([ELAPSED, np.ones(len(TS))])
    information = design.T @ (curve(ELAPSED, *best)[:, None] * design)
    assert_allclose(fit.standard_errors["a"], np.linalg.inv(information)[0, 0] ** 0.5, rtol=1e-4)
    for a in fit.profile_intervals("a")["a"]:
        means = curve(ELAPSED, a, counts.sum() / curve(ELAPSED, a, 1).sum())
        deviance = 2 * (most - stats.poisson.logpmf(counts, means).sum())
        assert_allclose(deviance, stats.chi2.ppf(0.95, 1), rtol=3e-3)


def test_negative_binomial_counts():
    counts = np.random.default_rng(0).negative_binomial(4, 4 / (4 + MEANS))
    fit = decay.fit(counts, noise="negative-binomial")
    best, most = maximise(
        lambda a, start, k: stats.nbinom.logpmf(counts, k, k / (k + curve(ELAPSED, a, start))),
        (-0.3, 200, 4),
    )
    assert_allclose([*estimates(fit), fit.dispersion], best, rtol=1e-4)
    assert_allclose(fit.aic, 6 - 2 * most)
    with pytest.warns(ee.ResultWarning, match="times as much as Poisson"):
        decay.fit(counts, noise="poisson")


def test_a_known_sigma_is_not_estimated(line):
    fit = decay.fit(noisy(), sigma=0.5)
    assert_allclose(fit.standard_errors["a"], 0.5 / np.sqrt(len(TS) * ELAPSED.var()), rtol=1e-6)


def test_zeros_need_a_choice():
    values = np.where(np.arange(len(TS)) == 20, 0, noisy())
    with pytest.raises(ee.InputError, match=r"N is 0 at time 199.*zeros='omit'"):
        decay.fit(values)
    omitted, gap = decay.fit(values, zeros="omit"), decay.fit(np.where(values, values, np.nan))
    slope = stats.linregress(ELAPSED[values > 0], np.log(values[values > 0])).slope
    assert_allclose([omitted.parameters["a"], gap.parameters["a"]], slope, rtol=1e-6)
    assert omitted.observations == gap.observations == len(TS) - 1
    best, _ = maximise(
        lambda *x: -(np.log((values + 2) / (curve(ELAPSED, *x) + 2)) ** 2), (-0.3, 200)
    )
    assert_allclose(estimates(decay.fit(values, zeros=2)), best, rtol=1e-5)


def test_replicates_share_rates_and_start_at_their_own_first_time():
    first, second = noisy(1), 0.2 * noisy(2)[5:18]
    table = {"jar": ["A"] * 25 + ["B"] * 13, "t": [*TS, *TS[5:18]], "N": [*first, *second]}
    data = ee.read_series(table, replicate="jar")
    with pytest.warns(ee.ResultWarning, match="begin at different times"):
        fit = ee.fit(MODEL, data, FREE, starts=16)
    assert fit.start == {"A": TS[0], "B": TS[5]}
    in_b = data.replicate == "B"
    design = np.column_stack([data.ts - np.where(in_b, TS[5], TS[0]), ~in_b, in_b])
    (a, *logs), (squares,), *_ = np.linalg.lstsq(design, np.log(data["N"]))
    assert list(fit.parameters) == ["a", "N(0)[A]", "N(0)[B]"]
    assert_allclose([*estimates(fit), fit.sse], [a, *np.exp(logs), squares], rtol=1e-6)
    variance = squares / (38 - 3) * np.linalg.inv(design.T @ design)[0, 0]
    assert_allclose(fit.standard_errors["a"] ** 2, variance, rtol=1e-5)
    assert_allclose(ee.simulate(fit.models["B"], TS).ys[0], np.exp(logs[1]), rtol=1e-6)
    again = ee.log_likelihood(MODEL, data, fit.parameters, start=fit.start)
    assert_allclose([again, ee.log_likelihood(fit.model, data, fit.parameters)], fit.log_likelihood)


def test_expressions_with_a_sigma_each():
    plain, squared = noisy(1, 0.05), noisy(2, 0.2) ** 2 + 1
    data = ee.read_series({"t": TS, "x": plain, "y": squared}, columns={"N": "x", "N^2 + b": "y"})
    fit = ee.fit(MODEL, data, FREE, sigma="each", starts=16)

    def density(a, start, one, other):
        means = curve(ELAPSED, a, start)
        return stats.lognorm.logpdf([plain, squared], [[one], [other]], scale=[means, means**2 + 1])

    best, most = maximise(density, (-0.3, 200, 0.05, 0.4))
    assert_allclose([*estimates(fit), *fit.sigma.values()], best, rtol=1e-5)
    assert_allclose(fit.aic, 8 - 2 * most)


def test_a_parameter_on_a_bound_is_reported():
    with pytest.warns(ee.ResultWarning, match="a is on its lower bound, -0.25"):
        fit = decay.fit(noisy(), FREE | {"a": (-0.25, 2)})
    assert fit.parameters["a"] == -0.25
    assert_allclose(
        fit.parameters["N(0)"], stats.gmean(noisy() * np.exp(0.25 * ELAPSED)), rtol=1e-6
    )


def test_parameters_that_the_data_cannot_identify_are_reported(line):
    with pytest.warns(ee.ResultWarning) as caught:
        fit = decay.fit(noisy(), FREE | {"b": (0.1, 10)})
    assert any("cannot identify a, b:" in str(warning.message) for warning in caught)
    assert fit.standard_errors["a"] == fit.standard_errors["b"] == np.inf
    assert np.isfinite(fit.standard_errors["N(0)"])
    assert_allclose(fit.parameters["a"] * fit.parameters["b"], line.slope, rtol=1e-6)
    with pytest.warns(ee.ResultWarning, match="ends at a bound"):
        assert fit.profile_intervals("b")["b"][1] == 10


def test_starts_that_blow_up_do_not_end_the_fit():
    fit = decay.fit(LOGISTIC, {"a": (-2, 2), "q": (-0.05, 0.5)})
    assert_allclose(estimates(fit), [1, -0.02], rtol=1e-7)
    with pytest.raises(ee.NumericalError, match="most blow up"):
        decay.fit(LOGISTIC, {"a": (1, 2), "q": (0.1, 0.5)})
    with pytest.raises(ee.NumericalError, match="impossible under lognormal"):
        ee.fit(
            MODEL.replace(**{"N(0)": 0}),
            decay.series(LOGISTIC),
            {"a": (1, 2), "q": (0, 1)},
            starts=4,
        )


def test_a_profile_does_not_end_where_the_runs_begin_to_fail():
    # With so large a sigma the data exclude no q, but above 0.2 every run blows up.
    with pytest.warns(ee.ResultWarning, match="hardly identify"):
        fit = decay.fit(LOGISTIC, {"a": (-2, 2), "q": (-0.05, 0.5)}, sigma=30)
    with pytest.warns(ee.ResultWarning) as caught:
        lower, upper = fit.profile_intervals("q")["q"]
    assert lower == -0.05 and np.isnan(upper)
    assert "profile of q was not found" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": {}}, "free must give"),
        ({"free": {"A": (0, 1)}}, "Did you mean 'a'"),
        ({"free": {"N": (0, 1)}}, r"write 'N\(0\)'"),
        ({"free": {"a": (1, 0)}}, "the lower first"),
        ({"free": {"a": (0, np.inf)}}, "finite"),
        ({"free": {"a": 1}}, "two finite numbers"),
        ({"free": {"N(0)": (-1, 1)}}, "is a population"),
        ({"model": ee.load_model("nicholson"), "free": {"tau": (-1, 1)}}, "sets a delay"),
        ({"model": "nicholson"}, "Expected a model"),
        ({"noise": "gauss"}, "Unknown noise"),
        ({"noise": "poisson"}, "needs counts"),
        ({"noise": "normal", "zeros": "omit"}, "applies to lognormal"),
        ({"sigma": -1}, "sigma must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"starts": 10**9}, "starts must be"),
        ({"data": "counts.csv"}, "read_series"),
        ({"data": decay.series(-MEANS)}, "needs positive values"),
        ({"data": ee.read_series({"t": [0, 1], "N": [2, 1]})}, "cannot determine 3"),
        ({"data": ee.read_series({"t": TS, "count": MEANS})}, "columns={'N': 'count'}"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ee.InputError, match=message):
        ee.fit(**{"model": MODEL, "data": decay.series(noisy()), "free": FREE} | options)


def test_a_second_optimum_is_reported():
    data = ee.read_series({"t": TS, "x": 4 * noisy()}, columns={"N*(b - 3)^2": "x"})
    with pytest.warns(ee.ResultWarning, match="A second optimum, with"):
        fit = ee.fit(MODEL.replace(**{"N(0)": 200}), data, {"a": (-2, 0), "b": (0.1, 8)})
    assert min(abs(fit.parameters["b"] - b) for b in (1, 5)) < 0.1


def test_single_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(ee.InputError, match="double precision"):
        decay.fit(noisy())


def test_a_flat_line_through_cycles_is_reported():
    with pytest.warns(ee.ResultWarning, match="explains under 20%"):
        decay.fit(100 * np.exp(np.cos(2 * np.pi * np.arange(len(TS)) / 12)))
