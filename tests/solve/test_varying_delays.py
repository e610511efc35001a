"""Delays that depend on the time or the state, against closed forms and the method of steps."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import model_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text

CROWDED = model_of({"N": "r*N*(1 - N(t - tau - c*N))"}, {"r": 1.2, "tau": 1, "c": 0.3}, {"N": 0.5})
TS = np.linspace(0, 30, 31)


def by_steps(r, tau, c, ts=TS, start=0.5):
    """CROWDED by SciPy, in stretches shorter than its shortest delay."""
    pieces, y, width = [], [start], 0.9 * tau

    def past(t):
        return 0.5 if t <= 0 else pieces[min(int(t / width), len(pieces) - 1)](t)[0]

    def rates(t, y):
        return r * y * (1 - past(t - tau - c * max(y[0], 0)))

    while len(pieces) * width < ts[-1]:
        span = len(pieces) * width, (len(pieces) + 1) * width
        run = solve_ivp(rates, span, y, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True)
        pieces, y = [*pieces, run.sol], run.y[:, -1]
    return np.array([past(t) if t else start for t in ts])


def test_a_delay_that_vanishes():
    model = model_of(
        {"y": "1 - y(exp(1 - 1/t))"},
        initial={"y": "log(0.1)"},
        signed=["y"],
        history={"y": "log(t)"},
    )
    ts = np.linspace(0.1, 10, 100)
    np.testing.assert_allclose(ee.simulate(model, ts)["y"], np.log(ts), atol=1e-7)


def test_a_time_that_the_state_sets():
    ts = np.linspace(1, np.e**2, 50)
    found = ee.simulate(model_of({"y": "y*y(log(y))/t"}), ts)["y"]
    np.testing.assert_allclose(found, np.where(ts < np.e, ts, np.exp(ts / np.e)), rtol=1e-9)


def test_the_pantograph_with_an_implicit_solver():
    ts, terms = np.linspace(0, 5, 11), [1.0]
    for n in range(60):
        terms.append(terms[-1] * (0.5 ** (n + 1) - 1) / (n + 1))
    found = ee.simulate(model_of({"y": "y(t/2)/2 - y"}), ts, solver="kvaerno5")["y"]
    np.testing.assert_allclose(found, np.polynomial.polynomial.polyval(ts, terms), rtol=1e-6)


def test_a_piecewise_constant_argument():
    found = ee.simulate(model_of({"N": "N*(1 - N(floor(t)))*2.3"}, initial={"N": 0.3}), range(9))
    ricker = [0.3]
    for _ in range(8):
        ricker.append(ricker[-1] * np.exp(2.3 * (1 - ricker[-1])))
    np.testing.assert_allclose(found["N"], ricker, rtol=1e-6)


@given(st.floats(0.3, 1.5), st.floats(0.6, 1.4), st.floats(0, 0.5), st.floats(0.1, 1.5))
def test_random_parameters_and_jumps_at_the_start(r, tau, c, start):
    ts = TS / 4
    found = ee.simulate(CROWDED.replace(r=r, tau=tau, c=c), ts, [start], [0.5])["N"]
    np.testing.assert_allclose(found, by_steps(r, tau, c, ts, start), rtol=1e-6)


def test_a_run_is_continued_and_its_ring_grows():
    first = ee.simulate(CROWDED, TS[:16], ring_size=8)
    later = ee.simulate(CROWDED, TS[15:], history=first)
    np.testing.assert_allclose(later["N"], by_steps(1.2, 1, 0.3)[15:], rtol=1e-6)


def test_a_sweep_keeps_its_tolerance_in_every_member():
    grid = {"tau": np.linspace(0.7, 1.3, 16), "c": np.linspace(0, 0.5, 12)}
    result = ee.sweep(CROWDED, grid, TS, trajectories=True)
    for i, j in [(0, 0), (3, 11), (9, 5), (15, 11)]:
        expected = by_steps(1.2, grid["tau"][i], grid["c"][j])
        np.testing.assert_allclose(result.trajectory[i, j, :, 0], expected, rtol=2e-5)


def test_two_derivatives_where_the_delay_reaches_a_jump():
    """y = 1 until t - a - b y passes 0, at t = a + b; then y' = y(t - a - b y) = 1."""
    model = model_of({"y": "y(t - a - b*y)"}, {"a": 1.0, "b": 0.5})

    def end(values):
        changed = model.replace(a=values[0], b=values[1])
        return ee.simulate(changed, [0, 2.0], [values[2]], [0.0])["y"][-1]

    def exact(values):
        a, b, start = values
        return start + start * (2 - a - b * start)

    point = jnp.array([1.0, 0.5, 0.8])
    hessian, slope = jax.jacfwd(lambda x: (jax.grad(end)(x),) * 2, has_aux=True)(point)
    np.testing.assert_allclose(slope, jax.grad(exact)(point), rtol=1e-7)
    np.testing.assert_allclose(hessian, jax.hessian(exact)(point), atol=1e-6)


def test_a_cull_comes_back_through_a_nested_delay():
    model = model_from_text(
        """
        [equations]
        x = "0"
        y = "x(t - 1 - x(t - 0.5)/2)"
        [parameters]
        T = 1
        [initial]
        x = 1
        y = 0
        [[events]]
        at = ["T"]
        set = { x = "x/2" }
        """
    )

    def end(when):
        return ee.simulate(model.replace(T=when), [0, 4.0])["y"][-1]

    # The delay falls to 1.25 at T + 0.5, and so reads the cull at T + 1.25.
    value, slope = jax.value_and_grad(end)(1.1)
    assert value == pytest.approx(2.35 + (4 - 2.35) / 2, rel=1e-9)
    assert slope == pytest.approx(0.5, rel=1e-7)


def test_the_future_is_refused_with_the_term_and_the_time():
    model = model_of({"N": "1", "M": "N(t - tau + c*N)"}, {"tau": 1, "c": 0.25})
    with pytest.raises(ee.InputError, match=r"N\(t - tau \+ c\*N\) reads the future from t = 3"):
        ee.simulate(model, [0, 10])
    with pytest.warns(ee.ResultWarning, match="bad input: 1"):
        result = ee.sweep(model, {"c": [0.01, 0.02, 0.03, 0.25]}, [0, 10], summaries=False)
    assert np.isfinite(result.final.values[:, 1]).tolist() == [True, True, True, False]


def test_a_history_that_is_too_short_is_refused_with_the_term_and_the_time():
    with pytest.raises(
        ee.InputError, match=r"N\(t - tau - c\*N\) at t = 0 reads back to t = -1.15"
    ):
        ee.simulate(CROWDED, TS, history=([-1, 0], [0.5, 0.5]))


@pytest.mark.parametrize(
    "term", ["N(1 - N/2)", "N(2*N)", "N(1 + cos(t))", "N(1 - exp(-t))", "N(0)"]
)
def test_a_forgotten_product_is_no_delay(term):
    with pytest.raises(ee.InputError, match=r"For a product write N\*"):
        model_of({"N": term})


def test_a_delay_that_jumps_with_the_state_is_refused():
    with pytest.raises(ee.InputError, match="Choose between two readings"):
        ee.simulate(model_of({"N": "-N(t - if(N > 0.5, 1, 2))"}), [0, 1])


def test_no_step_copies_the_ring():
    model = model_from_text(
        """
        [equations]
        N = "N*(1 - N(t - 1 - N/5)/2 - gamma_delay(N, 1, 3)/2)"
        [initial]
        N = 0.5
        [[events]]
        every = 2
        set = { N = "N/2" }
        """
    )
    run = jax.jit(lambda start: ee.simulate(model, [0, 5], [start], ring_size=1024).ys)
    code = run.lower(0.5).compile({"xla_disable_hlo_passes": ""}).as_text()  # as for users
    assert "f64[1024," in code
    assert not re.findall(r"f64\[1024,\S* copy\(", code)


def test_a_forecast_outgrows_the_ring_of_its_fit():
    model = model_of({"N": "r*N*(1 - N(t/2)) + sin(t)^2"}, {"r": 0.01})
    ts = np.linspace(0, 4, 5)
    fit = ee.fit(
        model,
        ee.read_series({"t": ts, "N": ee.simulate(model, ts)["N"]}),
        {"r": (0, 0.02)},
        starts=2,
    )
    expected = float(ee.simulate(fit.model, [0, 400])["N"][-1])
    assert np.ravel(fit.predict([400.0])["N"])[0] == pytest.approx(expected, rel=1e-4)
