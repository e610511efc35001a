"""Switches, short pulses and sliding, against closed forms and SciPy."""

import math
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from written import in_class, in_file, with_jacobian

import ecoepi_jax as ee

CASES = Path(__file__).parents[1] / "cases"
both_forms = pytest.mark.parametrize("form", ["file", "class"])


def case(name, form, rates):
    model = ee.load_model(CASES / f"{name}.toml")
    initial = {state: float(x) for state, x in model.initial.items()}
    return model if form == "file" else in_class(rates, initial, **model.parameters)


def hunted(p, t, y, past):
    season = jnp.maximum(0, jnp.cos(2 * jnp.pi * (t - 0.5)) - p.c) / (1 - p.c)
    return p.r * y * (1 - y / 100) - p.q * y * season


def influx(p, t, y, past):
    return p.x * (jnp.tanh((t - p.t1) / 0.01) - jnp.tanh((t - p.t1 - p.w) / 0.01)) / 2 - p.d * y


def feeding(p, t, y, past):
    season = jnp.maximum(0, jnp.cos(2 * jnp.pi * (t - 180) / 365) - p.c)
    return [p.r * y[0] * (1 - y[0] / 100) - p.a * y[0] * y[1], p.u * y[0] * season - p.k * y[1]]


@both_forms
def test_a_hunting_season_between_yearly_outputs(form):
    model = case("hunting-season", form, hunted)
    assert_allclose(ee.simulate(model, np.arange(51))["N"][-1], 66.5649345, rtol=2e-8)
    swept = ee.sweep(model, {"q": [0.945]}, [0, 1000])
    assert (swept.outcome.item(), swept.period.item()) == ("cycle", pytest.approx(1))


def test_a_season_of_minutes_is_not_stepped_over():
    c = 1 - 1e-9
    model = ee.load_model(CASES / "hunting-season.toml").replace(r=0, q=1000, c=c)
    each_year = 1000 * 4 / 3 * math.acos(c) / (2 * math.pi)  # the area under a parabola
    found = ee.simulate(model, np.arange(51), rtol=1e-6)["N"][-1]
    assert_allclose(found, 100 * math.exp(-50 * each_year), rtol=1e-5)


@both_forms
def test_a_short_smooth_influx_in_a_sweep(form):
    swept = ee.sweep(case("influx", form, influx), {"t1": [200]}, [0, 1000], rtol=1e-8)
    assert_allclose(swept.final.item(), 20.3451902, rtol=2e-8)


def test_a_short_influx_is_fitted_to_monthly_counts():
    model, months = ee.load_model(CASES / "influx.toml"), np.arange(0.0, 1000, 30)
    added = 100 * math.expm1(0.002) / 0.002 * np.exp(-0.002 * (months - 200))
    counts = np.exp(-0.002 * months) + np.where(months > 201, added, 0)
    data = ee.read_series({"day": months, "N": counts}, time="day")
    fit = ee.fit(model, data, {"x": (10, 1000)}, noise="normal", sigma=0.1, starts=2)
    assert_allclose(fit.parameters["x"], 100, rtol=1e-5)


def test_pulses_of_every_shape_are_seen():
    z = "((t - 1234.5)/0.001)"
    shapes = {
        f"exp(-{z}^2)": 0.001 * math.sqrt(math.pi),
        f"1/(1 + {z}^2)": 0.001 * (math.atan(1234.5e3) + math.atan(765.5e3)),
        "1/(1 + exp(-(t - 77)/0.01)) - 1/(1 + exp(-(t - 77.5)/0.01))": 0.5,
        "sin(pi*t/500)^1000": 2000 * math.comb(1000, 500) / 2**1000,
        "max(0, 1 - abs(t - 1700.3)/0.01)": 0.01,
        "sqrt(max(0, 1 - (t - 900)^2))": math.pi / 2,
    }
    names = [f"y{i}" for i in range(len(shapes))]
    model = in_file(dict(zip(names, shapes, strict=True)), dict.fromkeys(names, 0), signed=names)
    found = ee.simulate(model, [0, 2000], atol=1e-13).ys[-1]
    assert_allclose(found, list(shapes.values()), rtol=1e-6)


@both_forms
def test_seasonal_feeding_stays_positive(form):
    solution = ee.simulate(case("seasonal-feeding", form, feeding), np.arange(3651))
    assert solution.status == ee.Status.OK and solution["L"].min() == 0
    assert (solution["L"][200:] > 0).all()


@both_forms
def test_the_gradient_in_a_switching_time(form):
    model = in_file({"y": "-if(t < c, 1, 3)*y"}, {"y": 1}, c=1)
    if form == "class":
        model = in_class(lambda p, t, y, past: -jnp.where(t < p.c, 1, 3) * y, {"y": 1}, c=1.0)
    y, slope = jax.value_and_grad(lambda c: ee.simulate(model.replace(c=c), [0, 2]).ys[-1, 0])(1.0)
    assert_allclose([y, slope], [math.exp(-4), 2 * math.exp(-4)], rtol=1e-8)


def test_switches_at_one_time_keep_their_own_derivatives():
    table = "[inputs]\nu = { times = [0, 1], values = [0, 8], hold = true }"
    model = in_file({"y": "(t > a) + 2*(t > b) + 4*floor(t/c) + u"}, {"y": 0}, table, a=1, b=1, c=1)
    ys, jacobian = with_jacobian(model, [0, 1.5], "abc")(1, 1, 1)
    assert_allclose([ys[-1, 0], *jacobian[-1, 0]], [7.5, -1, -2, -4], rtol=1e-12)


@both_forms
def test_sliding_in_few_steps(form):
    model = in_file({"y": "y*(1 - y) - if(y > 0.5, 2*y, 0)"}, {"y": 0.1})
    if form == "class":
        model = in_class(lambda p, t, y, _: y * (1 - y) - jnp.where(y > 0.5, 2 * y, 0), {"y": 0.1})
    ts = math.log(9) + np.array([-math.log(9), -1e-3, 1e-6, 1000])
    solution = ee.simulate(model, ts)
    assert_allclose(solution["y"], [0.1, 1 / (1 + math.exp(1e-3)), 0.5, 0.5], rtol=1e-8)
    assert solution.steps < 40


def test_two_slides_at_once_with_their_yields_and_their_ends():
    """x slides along a rising level until its harvest is too weak; z along a constant one."""
    equations = {
        "x": "t - if(x > h + t/2, 2, 0)",
        "z": "1 - min(7*(z >= 2*h), 3)",
        "caught": "if(h + t/2 < x, 2, 0) + 3*(1 - (z < 2*h))",
    }
    model = in_file(equations, {"x": 0, "z": 0, "caught": 0}, h=0.5)
    ys, jacobian = with_jacobian(model, [0, 2, 4], "h")(0.5)
    x = np.array([1.5, 0.5 + 2.5 / 2 + (4**2 - 2.5**2) / 2 - 2 * 1.5])
    assert_allclose(ys[1:], np.transpose([x, [1, 1], [2 + 2, 8 + 4] - x - 1]), rtol=1e-10)
    assert_allclose(jacobian[1:, :, 0], [[1, 2, -3]] * 2, rtol=1e-9)


def test_a_harvest_that_checks_for_stock_takes_what_flows_in():
    equations = {"N": "0.5*(t > 3) - if(N > 0, 1, 0)", "caught": "if(N > 0, 1, 0)"}
    solution = ee.simulate(in_file(equations, {"N": 2, "caught": 0}), [0, 2.5, 9])
    assert_allclose(solution.ys[1:], [[0, 2], [0, 5]], atol=1e-12)
    assert solution.extinction_times["N"] == pytest.approx(2)


def test_a_relay_with_a_delay_has_its_exact_cycle():
    """y' = -sign(y(t - tau)) zigzags between -tau and tau."""
    model = in_file({"y": "-sign(y(t - tau))"}, {"y": 0.3}, signed="y", tau=1)
    ts = np.array([0, 0.9, 40.7, 402.0])
    ys, jacobian = with_jacobian(model, ts, ["tau"])(1)
    assert_allclose(ys[:, 0], [0.3, -0.6, -0.4, -0.3], atol=1e-10)
    assert_allclose(jacobian[:, 0, 0], [0, 0, 40, -402], atol=1e-8)


def test_a_switch_that_chatters_is_named():
    model = in_file({"x": "v", "v": "-sign(x) - 0.5*sign(v)"}, {"x": 1, "v": 0}, signed="xv")
    with pytest.raises(ee.NumericalError, match=r"t = 6\.309.*the switch on [xv] is crossed"):
        ee.simulate(model, [0, 10])


def test_rates_that_cannot_be_read_still_switch_on_time():
    class Sorted(ee.Model):
        c: float = 700.0
        states = ("x", "y")
        initial = (1.0, 2.0)

        def rates(self, t, y, past):
            return -jnp.sort(y) * jnp.where((t > self.c) & (t < 700.5), 1.0, 0.0)

    ys, jacobian = with_jacobian(Sorted(), [0, 1000], "c")(700)
    assert_allclose([ys[-1], jacobian[-1, :, 0]], [np.exp(-0.5) * np.array([1, 2])] * 2, rtol=1e-7)


def test_a_derivative_through_a_switch_that_cannot_be_read_warns():
    model = in_class(lambda p, t, y, _: jnp.sort(y) * (y[0] < p.h), {"y": 1.0}, h=2.0)
    with pytest.warns(ee.ResultWarning, match="compare states, and cannot be read"):
        eqx.filter_eval_shape(lambda model: ee.simulate(model, [0, 1]), model)
