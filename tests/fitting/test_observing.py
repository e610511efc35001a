"""Accumulated counts, binomial shares and detection limits, against SciPy's densities."""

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

TRUTH = MODEL.replace(a=-0.3, **{"N(0)": 200})
CATCH = "rho*accumulated(-a*N)"
WEEKS = np.arange(1.0, 13)


def maximise(log_density, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxiter": 5000, "maxfev": 5000}
    found = optimize.minimize(
        lambda x: -log_density(*x), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


def deaths(begin, end, a=-0.3):
    return 200 * (np.exp(a * begin) - np.exp(a * end))


def written(values, low, high=np.inf):
    return [f"<{low}" if x < low else f">{high}" if x > high else str(x) for x in values]


@pytest.fixture(scope="module")
def catches():
    counts = np.random.default_rng(0).poisson(0.6 * deaths(WEEKS - 1, WEEKS)).astype(float)
    counts[4] = np.nan  # a lost report
    data = ee.read_series({"t": WEEKS, "x": counts}, columns={CATCH: "x"})
    return ee.fit(TRUTH, data, {"a": (-2, -0.01), "rho": (0.01, 1)}, "poisson", start=0, starts=8)


def test_counts_accumulate_between_reports_at_a_fitted_rate(catches):
    counts = catches.data[CATCH]
    best, most = maximise(
        lambda a, rho: np.nansum(stats.poisson.logpmf(counts, rho * deaths(WEEKS - 1, WEEKS, a))),
        (-0.3, 0.6),
    )
    assert_allclose([*catches.parameters.values(), catches.log_likelihood], [*best, most], 1e-5)
    again = ee.log_likelihood(TRUTH, catches.data, catches.parameters, "poisson", start=0)
    assert_allclose(again, most, rtol=1e-6)
    assert_allclose(catches.predict()[CATCH], np.delete(catches[CATCH], 4), rtol=1e-8)


def test_forecast_counts_begin_at_the_last_report(catches):
    a, rho = catches.parameters.values()
    ends = np.linspace(13, 20, 50)
    means = rho * deaths(np.append(12, ends[:-1]), ends, a)
    assert_allclose(catches.predict(ends)[CATCH], means, rtol=1e-6)
    later = ee.read_series({"t": [13, 15], "x": [2, 1]}, columns={CATCH: "x"})
    expected = stats.poisson.logpmf([2, 1], rho * deaths(np.array([12, 13]), later.ts, a)).sum()
    again = ee.log_likelihood(catches.model, later, {"rho": rho}, "poisson")
    assert_allclose([catches.score(later), again], expected, rtol=1e-6)


def test_the_band_for_new_counts_mixes_over_the_fitted_mean(catches):
    curve, band = (catches.predict(WEEKS, observations=x) for x in (False, True))
    random = np.random.default_rng(0)
    spread = np.log(curve["upper"] / curve["fitted"]).to_numpy() / 1.96
    means = curve["fitted"].to_numpy() * np.exp(spread * random.standard_normal((40_000, 12)))
    expected = np.quantile(random.poisson(means), [0.025, 0.975], axis=0)
    assert_allclose([band["lower"], band["upper"]], expected, atol=1)
    assert np.abs([band["lower"], band["upper"]] - expected).mean() < 0.2


def test_each_series_accumulates_over_its_own_times():
    days = np.arange(1.0, 13)
    counts = np.where(days % 3 == 0, 20.0, np.nan)

    def density():
        table = {"t": days, "x": counts, "N": np.full(12, 50)}
        data = ee.read_series(table, columns={CATCH: "x", "N": "N"})
        found = ee.log_likelihood(TRUTH, data, {"rho": 1.0}, "poisson", start=0)
        return found - stats.poisson.logpmf(50, 200 * np.exp(-0.3 * days)).sum()

    terms = stats.poisson.logpmf(20, deaths(days[2::3] - 3, days[2::3]))
    assert_allclose(density(), terms.sum(), rtol=1e-6)
    counts[5] = np.nan
    with pytest.warns(ee.ResultWarning, match="gap at time 6, when a value was due"):
        assert_allclose(density(), terms.sum() - terms[1], rtol=1e-6)


SHARE = "N/(N + 50)"
EXAMINED = np.random.default_rng(1).integers(5, 60, len(TS))
INFECTED = np.random.default_rng(2).binomial(EXAMINED, MEANS / (MEANS + 50))
MIXED = {"noise": {"N": "lognormal", SHARE: "binomial"}, "trials": {SHARE: "examined"}}


def survey(infected=INFECTED):
    table = {"t": TS, "density": noisy(), "infected": infected, "examined": EXAMINED}
    return ee.read_series(table, "t", {"N": "density", SHARE: "infected"})


@pytest.mark.parametrize("infected", [INFECTED, (INFECTED / EXAMINED).round(3)])
def test_a_noise_for_each_series_with_successes_or_shares(infected):
    def density(a, start, sigma):
        means = start * np.exp(a * ELAPSED)
        shares = stats.binom.logpmf(INFECTED, EXAMINED, means / (means + 50))
        return (shares + stats.lognorm.logpdf(noisy(), sigma, scale=means)).sum()

    fit = ee.fit(MODEL, survey(infected), FREE, starts=8, **MIXED)
    best, most = maximise(density, (-0.3, 200, 0.1))
    assert_allclose(
        [*fit.parameters.values(), fit.sigma["N"], fit.aic], [*best, 6 - 2 * most], 1e-5
    )
    assert fit.noise == MIXED["noise"]
    assert np.abs(fit[SHARE] - infected).mean() < 0.2 * infected.mean()
    assert_allclose(ee.log_likelihood(MODEL, fit.data, fit.parameters, **MIXED), most, rtol=1e-6)
    band = fit.predict(TS, observations=True).query("series != 'N'")
    expected = stats.binom.interval(0.95, EXAMINED, band["fitted"])
    assert_allclose(np.array([band["lower"], band["upper"]]) * EXAMINED, expected, atol=1.001)


def censored_density(distribution, values, low, high):
    """Of values that are known only to lie below `low` or above `high`."""
    whole = hasattr(distribution.dist, "pmf")
    exact = distribution.logpmf(values) if whole else distribution.logpdf(values)
    below = distribution.logcdf(np.ceil(low) - 1 if whole else low)
    return np.where(values < low, below, np.where(values > high, distribution.logsf(high), exact))


@pytest.mark.parametrize(
    ("noise", "values", "family", "size"),
    [
        ("lognormal", noisy(3, 0.4), lambda m, s: stats.lognorm(s, scale=m), 0.4),
        ("normal", noisy(3, 0.2), stats.norm, 10),
        ("negative-binomial", noisy(3, 0.4).round(), lambda m, k: stats.nbinom(k, k / (k + m)), 5),
    ],
)
def test_values_beyond_a_limit_are_censored(noise, values, family, size):
    fit = decay.fit(written(values, 35, 150), noise=noise)

    def density(a, start, size):
        return censored_density(family(start * np.exp(a * ELAPSED), size), values, 35, 150).sum()

    best, most = maximise(density, (-0.3, 200, size))
    found = [*fit.parameters.values(), fit.dispersion or fit.sigma["N"], fit.log_likelihood]
    assert_allclose(found, [*best, most], rtol=1e-4)
    assert fit.observations == len(TS) and "censored)" in str(fit)
    h, unit = 1e-3, np.array([1, 0, 0])  # the curvature in a, from the correlation's own matrix
    bend = (2 * most - density(*best + h * unit) - density(*best - h * unit)) / h**2
    conditional = fit.standard_errors["a"] ** 2 * (1 - fit.correlations[0, 1] ** 2)
    assert_allclose(1 / conditional, bend, rtol=0.25)


@settings(max_examples=10)
@given(st.integers(1, 120), st.integers(1, 300), st.sampled_from([20, 200, 2000]))
def test_censored_counts_far_into_either_tail(low, width, start):
    counts, means = noisy(3, 0.4).round(), start * np.exp(-0.3 * ELAPSED)
    data = decay.series(written(counts, low, low + width))
    expected = censored_density(stats.poisson(means), counts, low, low + width).sum()
    found = ee.log_likelihood(TRUTH, data, {"N(0)": start}, "poisson")
    assert not np.isfinite(expected) or found == pytest.approx(expected, rel=1e-6)


def test_censored_values_have_gradients_and_allow_an_absent_population():
    data = decay.series(written(noisy(3, 0.4), 35))

    def density(a):
        return ee.log_likelihood(TRUTH, data, {"a": a})

    slope, gradient = (density(-0.2499) - density(-0.2501)) / 2e-4, jax.jit(jax.grad(density))
    assert_allclose(gradient(-0.25), slope, rtol=1e-4)
    # The curvature, unlike the slope, depends on how the likeliest sigma moves.
    bend = (gradient(-0.2499) - gradient(-0.2501)) / 2e-4
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(density)))(-0.25), bend, rtol=1e-4)
    nothing = decay.series(["<10"] * len(TS))
    assert ee.log_likelihood(TRUTH, nothing, {"N(0)": 0}, sigma=0.3) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"data": survey(np.where(np.arange(25) == 3, 99, INFECTED))},
            "more than the trials.*row 4",
        ),
        ({"data": survey(np.full(25, 0.0712))}, "whole successes"),
        ({"trials": None}, "needs the number of trials"),
        ({"trials": {SHARE: "counted"}}, "counted"),
        ({"trials": {"N": 5}}, "which N does not have"),
        ({"trials": {SHARE: 70.5}}, "whole number of trials"),
        ({"noise": {"N": "normal"}}, "gives no kind for N/"),
        ({"noise": {"S": "normal"}}, "Unknown series 'S'"),
        ({"sigma": {SHARE: 1}}, "a number for each series: N"),
    ],
)
def test_bad_noise_is_refused(options, message):
    with pytest.raises(ee.InputError, match=message):
        ee.fit(**{"model": MODEL, "data": survey(), "free": FREE} | MIXED | options)


def test_a_first_count_needs_a_start_and_a_rate_needs_a_value(catches):
    with pytest.raises(ee.InputError, match=r"nothing has accumulated yet.*start="):
        ee.fit(TRUTH, catches.data, {"rho": (0.01, 1)}, "poisson")
    with pytest.raises(ee.InputError, match="Unknown name 'rho'"):
        ee.fit(TRUTH, catches.data, {"a": (-1, 0)}, "poisson", start=0)


def test_a_known_normal_sigma_beside_another_kind_of_noise():
    options = MIXED | {"noise": {"N": "normal", SHARE: "binomial"}, "sigma": 10}

    def density(a, start):
        means = start * np.exp(a * ELAPSED)
        shares = stats.binom.logpmf(INFECTED, EXAMINED, means / (means + 50))
        return (shares + stats.norm.logpdf(noisy(), means, 10)).sum()

    fit = ee.fit(MODEL, survey(), FREE, starts=8, **options)
    assert_allclose(list(fit.parameters.values()), maximise(density, (-0.3, 200))[0], rtol=1e-5)
