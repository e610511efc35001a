"""A sweep's peaks and exponents, long periods, tori, and cycles that are locked to a forcing."""

import numpy as np
import pytest
from equations import case, model_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text
from ecoepi_jax._solve import ensemble
from ecoepi_jax._solve.landmarks import Log
from ecoepi_jax._solve.peaks import read_peaks
from ecoepi_jax._solve.summary import MANY_PEAKS, PARTS, Summary


@pytest.fixture(scope="module")
def chain():
    values = np.linspace(2.2, 3.2, 201).round(3)
    return ee.sweep(case("food-chain"), {"b1": values}, [0, 20_000], peaks=64, exponent=True)


def test_the_food_chain_doubles_its_period_into_chaos(chain):
    tops = chain.peaks.sel(state="z", b1=[2.25, 2.33, 2.38]).values
    assert [1 + (np.diff(np.sort(row)) > 1e-3).sum() for row in tops] == [1, 2, 4]
    assert_allclose(chain.period.sel(b1=[2.62, 2.84]), [360.31, 299.65], atol=0.01)
    assert chain.outcome.sel(b1=[2.44, 2.48, 3]).values.tolist() == ["chaos", "cycle", "chaos"]
    assert (chain.outcome == "undecided").mean() < 0.05


def test_chaos_has_a_positive_exponent_and_a_cycle_none(chain):
    positive = chain.exponent > chain.exponent_error
    assert positive[chain.outcome == "chaos"].all()
    assert (abs(chain.exponent) < chain.exponent_error)[chain.outcome == "cycle"].all()


def test_the_peaks_are_the_latest_maxima_in_order(chain):
    def rates(t, state):
        x, y, z = state
        first, second = 5 * x * y / (1 + 2.33 * x), 0.1 * y * z / (1 + 2 * y)
        return x * (1 - x) - first, first - second - 0.4 * y, second - 0.01 * z

    def falls(t, state):
        return rates(t, state)[2]

    falls.direction = -1
    run = solve_ivp(rates, (0, 20_000), [0.76, 0.16, 9.9], "DOP853", events=falls, rtol=1e-8)
    assert_allclose(chain.peaks.sel(b1=2.33, state="z"), run.y_events[0][-64:, 2], rtol=1e-4)


def test_the_orbit_diagram_shows_the_peaks_above_the_exponents(chain):
    top, bottom = ee.plot.orbit_diagram(chain, "z").axes
    drawn = np.concatenate([line.get_ydata() for line in top.lines])
    assert_allclose(np.sort(drawn), np.sort(chain.peaks.sel(state="z").values, axis=None))
    assert_allclose(bottom.lines[1].get_ydata(), chain.exponent)
    with pytest.raises(ee.InputError, match="Unknown state 'w'"):
        ee.plot.orbit_diagram(chain, "w")
    with pytest.raises(ee.InputError, match="peaks=64"):
        ee.plot.orbit_diagram(chain.drop_vars("peaks"))


def test_exponents_with_a_delay_beside_a_counter_and_a_dying_population():
    equations = {"x": "2*x(t - 2)/(1 + x(t - 2)^n) - x", "C": "x", "z": "-d*z*x"}
    model = model_of(equations, {"n": 2, "d": 0}, {"x": 0.5})
    rows = [{"n": 2, "d": 0.03}, {"n": 4, "d": 0.2}, {"n": 9.65, "d": 0.05}]
    result = ee.sweep(model, rows, [0, 1000], exponent=True)
    assert result.outcome.values.tolist() == ["extinct", "extinct", "chaos"]
    assert set(result.survivors.values) == {"x"}
    # The slower of the loss of z and the root of s + 1 = (1 - n/2) exp(-2 s).
    assert_allclose(result.exponent[:2], [-0.03, -0.164057], atol=1e-4)
    assert abs(result.exponent[2] - 0.073) < result.exponent_error[2] < 0.05


def test_two_oscillators_make_a_torus_unless_their_periods_fit():
    equations = {
        "x": "x*(1 - x^2 - y^2) - y",
        "y": "y*(1 - x^2 - y^2) + x",
        "u": "u*(1 - u^2 - v^2) - w*v",
        "v": "v*(1 - u^2 - v^2) + w*u",
    }
    model = model_of(equations, {"w": 1}, signed=equations)
    result = ee.sweep(model, {"w": [(5**0.5 - 1) / 2, 2 / 3, 17 / 29]}, [0, 4000], exponent=True)
    assert result.outcome.values.tolist() == ["torus", "cycle", "cycle"]
    assert_allclose(result.period, 2 * np.pi * np.array([np.nan, 3, 29]), rtol=1e-5)


def test_a_hunting_season_locks_the_cycle_to_the_year():
    result = ee.sweep(case("hunting-season"), {"q": [0, 0.945]}, [0, 1000], peaks=2)
    assert result.outcome.values.tolist() == ["steady", "cycle"]
    assert result.period[1] == 1

    def rates(t, N):
        return (
            0.325 * N * (1 - N / 100) - 0.945 * N * max(0, -np.cos(2 * np.pi * t) - 0.855) / 0.145
        )

    after_a_year = solve_ivp(rates, (0, 100), [100], rtol=1e-8, max_step=0.02).y[0, -1]
    assert_allclose(result.peaks[:, 0], [[np.nan] * 2, [after_a_year] * 2], rtol=1e-5)


def test_a_pulsed_harvest_is_sampled_after_each_pulse(monkeypatch):
    model = model_from_text(
        '[equations]\ny = "y*(1 - y)"\n[parameters]\nT = 2\n[initial]\ny = 0.5\n'
        '[[events]]\nevery = "T"\nset = { y = "y/2" }'
    )
    T = np.array([1, 2, 3.3])
    result = ee.sweep(model, {"T": T}, [0, 200], peaks=1, exponent=True)
    assert result.period.values.tolist() == T.tolist()
    assert_allclose(result.peaks.squeeze(), (np.exp(T) / 2 - 1) / np.expm1(T), rtol=1e-6)
    assert_allclose(result.exponent, np.log(2) / T - 1, atol=1e-3)
    # At so loose a tolerance a free cycle would be run again, to tell it from the solver's errors.
    monkeypatch.setattr(ensemble, "_tightened", lambda *_: pytest.fail("it was run again"))
    rough = ee.sweep(model, {"T": T}, [0, 200], rtol=1e-4, peaks=1, exponent=True)
    assert rough.period.values.tolist() == T.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"peaks": -1}, "peaks is -1"),
        ({"peaks": True}, "peaks is True"),
        ({"peaks": 10**6}, "0 to 4096"),
        ({"exponent": "yes"}, "exponent is 'yes'"),
        ({"exponent": True, "summaries": False}, "part of the summaries"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ee.InputError, match=message):
        ee.sweep(case("food-chain"), {"b1": [3]}, [0, 1], **options)


def read(values):
    """What is made of these peaks, which are one unit of time apart."""
    values = np.asarray(values)[:, None]
    parts = values.reshape(PARTS, -1, 1)
    log = Log(np.array([MANY_PEAKS]), np.arange(MANY_PEAKS, dtype=float)[:, None], values, None)
    summary = Summary(*[None] * 5, log, parts.min(axis=1), parts.max(axis=1), None)
    with np.errstate(all="ignore"):
        return [x.item() for x in read_peaks(summary, np.ones(1), np.zeros(1))]


@given(period=st.integers(1, 150), seed=st.integers(0, 99))
def test_any_repeating_peaks_get_their_period(period, seed):
    assert read(np.resize(np.random.default_rng(seed).random(period), MANY_PEAKS))[0] == period


@pytest.mark.parametrize(("decay", "torus"), [(0, True), (1 / 300, False)])
def test_peaks_that_spiral_into_a_long_cycle_are_no_torus(decay, torus):
    count = np.arange(MANY_PEAKS)
    spiral = 0.03 * np.exp(-decay * count) * np.cos(count * np.sqrt(2) / 12)
    assert read(np.resize(np.random.default_rng(1).random(12), MANY_PEAKS) + spiral)[2] == torus


@given(r=st.floats(3, 4), transient=st.sampled_from([50, 500]))
def test_the_logistic_map_gets_its_true_period_or_none_and_is_no_torus(r, transient):
    xs = [0.3]
    for _ in range(50_000):
        xs.append(r * xs[-1] * (1 - xs[-1]))
    late = np.array(xs[-600:])
    true = next((p for p in range(1, 300) if np.abs(late[p:] - late[:-p]).max() < 1e-7), None)
    period, _, even = read(xs[transient : transient + MANY_PEAKS])
    assert np.isnan(period) or period == true
    assert not even
