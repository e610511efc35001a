"""`integral` and `gamma_delay` in runs, against closed forms, chains and Laplace transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import model_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import ecoepi_jax as ee
from ecoepi_jax._solve.history import read_history

# x is switched on at t = 0 and then decays, so y adds up the kernel's convolution with that.
FILTER = model_of(
    {"x": "-a*x", "y": "gamma_delay(x, m, k)"},
    {"a": 0.3, "m": 2, "k": 2.5},
    {"y": 0},
    history={"x": 0},
)
LOGISTIC = model_of({"N": "r*N*(1 - gamma_delay(N, m, k))"}, {"r": 1, "m": 3, "k": 2}, {"N": 0.5})
WINDOW = model_of(
    {"N": "r*N*(1 - integral(exp(-mu*s)*N(t - s)^2, s, a, b))"},
    {"r": 0.8, "mu": 0.4, "a": 0.5, "b": 3},
    {"N": 0.5},
)
TS = np.linspace(0, 20, 11)


def filtered(t, a, m, k):
    def integrand(quantile):
        return -np.expm1(-a * (t - stats.gamma.ppf(quantile, k, scale=m / k))) / a

    return integrate.quad(integrand, 0, stats.gamma.cdf(t, k, scale=m / k), epsrel=1e-11)[0]


def chain(m, k, ts=TS):
    def rates(t, y):
        return np.append(y[0] * (1 - y[-1]), -k / m * np.diff(y))

    span, start = ts[[0, -1]], [0.5] * (k + 1)
    return integrate.solve_ivp(rates, span, start, "DOP853", ts, rtol=1e-12, atol=1e-14).y[0]


@pytest.mark.parametrize("k", [0.05, 0.5, 1, 2.5, 40, 3000])
def test_a_gamma_kernel_of_any_shape(k):
    found = ee.simulate(FILTER.replace(k=k), [0, 3, 8])["y"]
    np.testing.assert_allclose(found[1:], [filtered(t, 0.3, 2, k) for t in (3, 8)], rtol=2e-7)


def test_derivatives_in_the_mean_and_the_shape():
    slopes = jax.grad(lambda x: ee.simulate(FILTER.replace(m=x[0], k=x[1]), [0, 3.0])["y"][-1])
    point = np.array([2.0, 1.5])
    expected = [
        (filtered(3, 0.3, *(point + h)) - filtered(3, 0.3, *(point - h))) / 2e-4
        for h in 1e-4 * np.eye(2)
    ]
    np.testing.assert_allclose(slopes(point), expected, rtol=1e-5)


@given(st.floats(0.1, 4), st.integers(1, 6))
def test_a_whole_shape_is_a_chain(m, k):
    found = ee.simulate(LOGISTIC.replace(m=m, k=k), TS)
    assert found.states == ("N",)
    np.testing.assert_allclose(found["N"], chain(m, k), rtol=2e-6)


def test_a_sweep_over_the_mean_and_the_shape():
    result = ee.sweep(LOGISTIC, {"m": [2.0, 2.5, 3.0], "k": [2, 3]}, TS, trajectories=True)
    for m, k in [(2.0, 2), (2.5, 3), (3.0, 3)]:
        np.testing.assert_allclose(result.trajectory.sel(m=m, k=k)[:, 0], chain(m, k), rtol=2e-5)


def test_a_window_and_its_derivatives_match_a_helper_state():
    helped = model_of(
        {"N": "r*N*(1 - W)", "W": "exp(-mu*a)*N(t - a)^2 - exp(-mu*b)*N(t - b)^2 - mu*W"},
        WINDOW.parameters,
        {"N": 0.5, "W": "0.04*(exp(-mu*a) - exp(-mu*b))/mu"},
    )

    def run(model):
        def at(x):
            changed = model.replace(mu=x[0], a=x[1], b=x[2])
            return (
                ee.simulate(changed, TS, history={"N": 0.2}, y0={"N": 0.5}, rtol=1e-10)["N"],
            ) * 2

        return jax.jacfwd(at, has_aux=True)(jnp.array([0.4, 0.5, 3.0]))

    for found, expected in zip(run(WINDOW), run(helped), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_windows_as_papers_write_them():
    """With x = t in the past too, each integral has a closed form."""
    forms = {
        "over_times": "integral(exp(s - t)*x(s), s, t - 2, t)",
        "backwards": "integral(exp(s)*x(t + s), s, -2, 0)",
        "root": "integral(x(t - s)/sqrt(s), s, 0, 1)",
        "corner": "integral(abs(s - 0.3)*x(t - s), s, 0, 1)",
        "growing": "integral(x(s), s, 0, t)",
        "by_state": "integral(x(t - s), s, 0, x/2)",
    }
    start = dict.fromkeys(["x", *forms], 0)
    model = model_of({"x": 1} | forms, initial=start, signed=start, history={"x": "t"})
    weighted = 4.5 * (1 - np.exp(-2)) - 3 * (1 - 3 * np.exp(-2))
    corner = 4.5 * 0.29 - 3 * (1 / 3 - 0.15 + 0.009)
    expected = [3, weighted, weighted, 7, corner, 4.5, 27 / 8]
    np.testing.assert_allclose(ee.simulate(model, [0, 3]).ys[-1], expected, rtol=2e-6)


class Written(ee.Model):
    m: float = 3.0
    states = ("N",)
    initial = (0.5,)

    def rates(self, t, y, past):
        late = ee.gamma_delay(lambda s: past("N", s + 0.5) ** 2, self.m, 2)
        return [y[0] * (1 - late) - ee.integral(lambda s: s * past("N", s), 0, 0.5, nodes=12)]


def test_a_history_function_sums_its_kernel():
    def history(t):
        return ee.gamma_delay(lambda s: jnp.exp(t - s), 5, 2.5)

    found = read_history(LOGISTIC, history)(-1.0)["N"]
    assert float(found) == pytest.approx(np.exp(-1) * 3**-2.5, rel=1e-9)


def test_a_class_is_saved_with_its_kernels(tmp_path):
    ee.save_model(Written(), tmp_path / "saved.toml")
    text = (tmp_path / "saved.toml").read_text()
    assert "gamma_delay(N(t - 0.5)^2, m, 2)" in text
    assert "integral(s*N(t - s), s, 0, 0.5, 12)" in text
    assert ee.load_model(tmp_path / "saved.toml").parameters == {"m": 3.0}


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("gamma_delay(N, 1, 0)", "Give one above zero"),
        ("gamma_delay(N, 1)", r"as in gamma_delay\(A, mean, shape\)"),
        ("integral(N(t - s), 0, 1)", "wrong arguments"),
        ("integral(N(t - s), s, 0, 1, 2.5)", "whole number"),
        ("integral(N(t + s), s, 0, 1)", "cannot read the future"),
        ("gamma_delay(gamma_delay(N, 1, 2), 1, 2)", "inside another"),
        ("gamma_delay(N, 1, k)", "shape -1"),
        ("gamma_delay(N, k, 2)", "delay of -1"),
    ],
)
def test_bad_kernels(equation, message):
    with pytest.raises(ee.InputError, match=message):
        ee.equilibria(model_of({"N": equation}, {"k": -1}))


def test_a_shape_below_zero_in_a_run():
    with pytest.raises(ee.InputError, match="Give a shape above zero"):
        ee.simulate(LOGISTIC.replace(k=-1), TS)


def test_a_weight_in_a_class_gamma_delay_is_refused():
    class Weighted(Written):
        def rates(self, t, y, past):
            return [-ee.gamma_delay(lambda s: jnp.exp(-s) * past("N", s), self.m, 2)]

    with pytest.raises(ee.InputError, match="For a weight in s, use integral"):
        ee.simulate(Weighted(), TS)


def test_an_analysis_refuses_an_integrand_that_its_nodes_miss():
    model = model_of({"N": "N*(1 - integral(abs(s - 0.3)*N(t - s), s, 0, 1))"})
    with pytest.raises(ee.InputError, match="Split the integral where its integrand has a corner"):
        ee.equilibria(model)


def test_declared_names_keep_their_meaning():
    model = model_of({"N": "-integral*N*gamma_delay"}, {"integral": 2, "gamma_delay": 0.5})
    assert model(0.0, jnp.ones(1)) == pytest.approx(-1)
