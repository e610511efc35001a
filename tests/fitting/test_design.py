"""Starts, conditions, controls and forecasts, against regressions and known answers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text

# The data on this page are simulated.
TANKS = model_from_text("""
[equations]
N = "r*N - a*P*N"
[parameters]
r = 0.1
a = 0.1
P = 0
[initial]
N = 10
""")
DAYS = [0, 2, 4, 6, 8]
COUNTS = [10.0, 17.8, 32.3, 59.7, 111.0, 9.7, 14.8, 22.1, 33.7, 49.9, 10.1, 12.0, 14.9, 18.7, 23.3]
TABLE = {"day": DAYS * 3, "tank": np.repeat(list("ABC"), 5), "N": COUNTS}
TABLE |= {"predators": np.repeat([0, 0.5, 1], 5)}
PLAIN = ee.read_series(TABLE, "day", {"N": "N"}, replicate="tank")
TREATED = ee.read_series(TABLE, "day", {"N": "N"}, replicate="tank", conditions={"P": "predators"})
FREE = {"r": (0.01, 1), "a": (0.01, 1), "N(0)": (1, 100)}
T, P, (A, B, C) = PLAIN.ts, TABLE["predators"], (PLAIN.replicate == x for x in "ABC")


def regression(*columns, offset=0.0):
    """The coefficients of log N, and their standard errors."""
    design = np.column_stack(columns)
    best, (squares,), *_ = np.linalg.lstsq(design, np.log(COUNTS) - offset)
    variances = squares / (15 - len(best)) * np.diag(np.linalg.inv(design.T @ design))
    return best, np.sqrt(variances)


@pytest.fixture(scope="module")
def treated():
    return ee.fit(TANKS, TREATED, FREE, starts=8)


def test_a_condition_comes_from_a_column(treated):
    best, errors = regression(T, -P * T, A, B, C)
    assert_allclose(list(treated.parameters.values()), [*best[:2], *np.exp(best[2:])], rtol=1e-6)
    assert_allclose([treated.standard_errors[name] for name in "ra"], errors[:2], rtol=1e-5)
    assert_allclose([treated.parameters[name] for name in "ra"], [0.30, 0.20], atol=0.005)
    assert [model.P for model in treated.models.values()] == [0, 0.5, 1]
    assert "initial values hold at time 0" in str(treated)


def test_given_values_do_what_conditions_do(treated):
    fit = ee.fit(TANKS, PLAIN, FREE, given={"P": 1, "P[A]": 0, "P[B]": 0.5}, starts=8)
    assert fit.parameters == pytest.approx(treated.parameters)


def test_each_and_shared():
    fit = ee.fit(TANKS, TREATED, FREE, given={"a[A]": 0.0}, each=["a"], shared=["N(0)"], starts=8)
    best, errors = regression(T, -P * T * B, -P * T * C, np.ones(15))
    assert list(fit.parameters) == ["r", "a[B]", "a[C]", "N(0)"]
    assert_allclose(list(fit.parameters.values()), [*best[:3], np.exp(best[3])], rtol=1e-6)
    assert_allclose(list(fit.standard_errors.values())[:3], errors[:3], rtol=1e-5)
    lower, upper = fit.profile_intervals("a[C]")["a[C]"]
    assert_allclose((upper - lower) / 2, stats.t.ppf(0.975, 11) * errors[2], rtol=3e-3)


def test_a_value_can_be_free_or_given_in_one_replicate_alone():
    free = {"r": (0.01, 1), "a[C]": (0.01, 1), "N(0)[B]": (1, 100)}
    given = {"N(0)[C]": 11, "a[B]": 0.2}
    fit = ee.fit(TANKS, TREATED, free, given=given, starts=8)
    offset = np.log(10) * A + np.log(11) * C - 0.2 * P * T * B
    best, _ = regression(T, -P * T * C, B, offset=offset)
    assert_allclose(list(fit.parameters.values()), [*best[:2], np.exp(best[2])], rtol=1e-6)

    def density(values):
        return ee.log_likelihood(TANKS, TREATED, values, given=given)

    value, slopes = jax.jit(jax.value_and_grad(density))(fit.parameters)
    assert_allclose(value, fit.log_likelihood, rtol=1e-6)
    assert all(abs(slopes[name] * fit.standard_errors[name]) < 1e-3 for name in slopes)


def test_a_jar_that_lacks_its_first_day():
    kept = np.r_[0:5, 1:5]
    counts = [10.0, 18.1, 33.8, 60.7, 108.5, 18.4, 34.5, 62.2, 107.9]
    table = {"day": np.array(DAYS)[kept], "jar": list("AAAAABBBB"), "N": counts}
    data = ee.read_series(table, replicate="jar")
    assert ee.fit(TANKS, data, {"r": (0.01, 1)}, start=0, starts=4).model.r == pytest.approx(
        0.30, abs=0.003
    )
    with pytest.warns(ee.ResultWarning, match=r"different times \(A at 0, B at 2\)"):
        ee.fit(TANKS, data, {"r": (0.01, 1)}, starts=4)
    with pytest.warns(ee.ResultWarning, match="at time 2. If the experiment began at time 0"):
        ee.fit(TANKS, ee.read_series({"day": DAYS[1:], "N": counts[1:5]}), {"r": (0.01, 1)})


LYSIS = """
[definitions]
F = "phi*S*V"
[equations]
S = "r*S - F"
I = "F - F(t - tau)"
V = "b*F(t - tau) - F"
[parameters]
r = 0.01
phi = 1e-09
b = 300
tau = 15
[initial]
S = 1500000
I = 0
V = 25000000
[history]
V = 0
"""
HOSTS = [1694, 1627, 1755, 1892, 1850, 1955, 1664, 1544, 1226, 1224, 1232, 1083, 772.5, 460.8]
HOSTS += [189.1, 58.04, 13.65, 2.253, 0.3425]
VIRUSES = [25.62, 25.54, 24.97, 24.14, 23.78, 46.06, 106.5, 175.1, 195.9, 264.9, 288.4, 355.3]
VIRUSES += [368.0, 470.1, 553.7, 621.2, 662.3, 660.4, 604.0]


def test_a_culture_first_sampled_after_its_inoculation():
    table = {"t": np.arange(6, 61, 3), "S+I": 1e3 * np.array(HOSTS), "V": 1e6 * np.array(VIRUSES)}
    free = {"r": (0, 0.1), "phi": (1e-11, 1e-7), "b": (10, 2000), "tau": (5, 30)}
    fit = ee.fit(model_from_text(LYSIS), ee.read_series(table), free, start=0, max_steps=2000)
    lower, upper = fit.intervals(0.999)["tau"]
    assert 19.5 < lower < 20 < upper < 20.5
    assert fit.predict([0])["V"].item() == 25e6


def test_later_data_carry_the_fitted_run_on(shared):
    def pelts(*years):
        path = shared / "data/hudson-bay-lynx-hare.csv"
        return ee.read_series(path, "year", {"u": "hare", "v": "lynx"}, between=years)

    free = {"alpha": (0.05, 5), "beta": (0.001, 1), "gamma": (0.05, 5), "delta": (0.001, 1)}
    free |= {"u(0)": (1, 100), "v(0)": (1, 100)}
    model, later = ee.load_model("lotka-volterra"), pelts(1915, 1920)
    fit = ee.fit(model, pelts(1900, 1914), free)
    scores = [
        fit.score(later),
        ee.log_likelihood(fit.model, later, sigma=fit.sigma),
        ee.log_likelihood(model, later, fit.parameters, sigma=fit.sigma, start=1900),
    ]
    assert_allclose(scores, -44.9, atol=0.05)


def test_forecasts_of_replicates(treated):
    table = {"day": [10, 12, 11], "tank": list("CCA"), "N": [28.0, 33.0, 280.0]}
    later, found = ee.read_series(table, replicate="tank"), treated.parameters
    starts = np.array([found[f"N(0)[{tank}]"] for tank in later.replicate])
    means = starts * np.exp((found["r"] - found["a"] * (later.replicate == "C")) * later.ts)
    expected = stats.lognorm.logpdf(later["N"], treated.sigma["N"], scale=means).sum()
    assert_allclose(treated.score(later), expected, rtol=1e-6)
    assert_allclose(treated.score(TREATED), treated.log_likelihood)
    with pytest.raises(ee.InputError, match="Unknown fitted replicate 'D'"):
        treated.score(ee.read_series(table | {"tank": list("CCD")}, replicate="tank"))


def test_a_fitted_model_keeps_its_start_until_it_is_given_another_state(treated):
    model, later = treated.models["A"], ee.read_series({"day": [10, 11], "N": [200.0, 270.0]})

    def density(start, elapsed):
        return stats.lognorm.logpdf(later["N"], 0.1, scale=start * np.exp(model.r * elapsed)).sum()

    carried = density(treated.parameters["N(0)[A]"], later.ts)
    assert_allclose(ee.log_likelihood(model, later, sigma=0.1), carried, rtol=1e-6)
    for other, options in [(model, {"y0": [190]}), (model.replace(**{"N(0)": 190}), {})]:
        with pytest.warns(ee.ResultWarning, match="hold at the first sample"):
            found = ee.log_likelihood(other, later, sigma=0.1, **options)
        assert_allclose(found, density(190, later.ts - 10), rtol=1e-6)
    with pytest.warns(ee.ResultWarning, match="at time 0, and the data begin at 10"):
        ee.log_likelihood(model, later, {"N(0)": 190}, sigma=0.1)


def test_the_band_for_new_observations_is_the_regressions(treated):
    design = np.column_stack([T, -P * T, A, B, C])
    best, (squares,), *_ = np.linalg.lstsq(design, np.log(COUNTS))
    new = np.array([12, -6, 0, 1, 0])  # tank B on day 12
    variance = squares / 10 * (1 + new @ np.linalg.inv(design.T @ design) @ new)
    band = treated.predict([12], 0.9, observations=True).set_index("replicate").loc["B"]
    expected = stats.t.interval(0.9, 10, new @ best, np.sqrt(variance))
    assert_allclose(np.log([band["lower"], band["upper"]]), expected, rtol=1e-6)


def test_many_replicates_are_one_loop_under_jit():
    random, count = np.random.default_rng(0), 40
    starts, labels = random.uniform(5, 50, count), np.repeat(np.arange(count), 5)
    ts, noise = np.tile(DAYS, count), 0.1 * random.standard_normal(5 * count)
    counts = starts[labels] * np.exp(0.3 * ts + noise)
    data = ee.read_series({"day": ts, "jar": labels, "N": counts}, replicate="jar")

    def density(r):
        values = {f"N(0)[{i}]": start for i, start in enumerate(starts)}
        return ee.log_likelihood(TANKS, data, values | {"r": r}, sigma=0.1)

    assert_allclose(jax.jit(jax.grad(density))(0.3), noise @ ts / 0.1**2, rtol=1e-5)
    fit = ee.fit(TANKS, data, {"r": (0.01, 1), "N(0)": (1, 100)}, starts=4)
    slope = np.linalg.lstsq(np.c_[ts, np.eye(count)[labels]], np.log(counts))[0][0]
    assert_allclose(fit.parameters["r"], slope, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 1}, "data before start=1: the table, row 1"),
        ({"start": {"D": 0}}, "Unknown replicate 'D'"),
        ({"start": np.nan}, "start"),
        ({"given": {"N(0)[D]": 1}}, "Unknown replicate 'D'"),
        ({"given": {"q": 1}}, "given: Unknown parameter 'q'"),
        ({"given": {"N[A]": 1}}, r"write 'N\(0\)'"),
        ({"given": {"N(0)[A]": -1}}, "is a population"),
        ({"given": {"r": 1}}, "r is set twice, by given and by free"),
        ({"given": {"P[A]": 1}}, "set twice, by given and by conditions"),
        ({"given": {"r[A]": "fast"}}, "real number"),
        ({"given": [1]}, "given must be a dict"),
        ({"free": {"P": (0, 1)}}, "every replicate has another value"),
        ({"each": ["P"]}, "each: Unknown free parameter 'P'"),
        ({"each": ["r"], "shared": ["r"]}, "both each and shared"),
        ({"data": ee.read_series({"t": DAYS, "N": COUNTS[:5]}), "each": "r"}, "needs replicates"),
        ({"segment": 0}, "segment must be"),
        ({"segment": 0.1, "each": "r"}, "lengthen the segments"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(ee.InputError, match=message):
        ee.fit(**{"model": TANKS, "data": TREATED, "free": FREE} | options)
