"""Events, alone and with switches and delays."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from written import event, in_class, in_file, with_jacobian

import ecoepi_jax as ee
from ecoepi_jax._model.laws import laws
from ecoepi_jax._solve import derivatives

both_forms = pytest.mark.parametrize("form", ["file", "class"])


def add_one(t, y, past):
    return {"y": y[0] + 1}


@both_forms
def test_the_gradient_in_an_events_time(form):
    model = in_file({"y": "-y"}, {"y": 1}, event('at = "c"', y="y + 1"), c=1)
    if form == "class":
        events = lambda p: [ee.Event(at=p.c, set=add_one)]  # noqa: E731
        model = in_class(lambda p, t, y, past: -y, {"y": 1}, events, c=1.0)
    ys, jacobian = with_jacobian(model, [0, 1, 2], "c", jax.jacrev)(1)
    assert_allclose(ys[:, 0], [1, 1 + math.exp(-1), math.exp(-1) + math.exp(-2)], rtol=1e-8)
    assert_allclose(jacobian[-1, 0, 0], math.exp(-1), rtol=1e-8)


@both_forms
def test_a_thousand_events_closer_than_the_delay(form):
    model = in_file({"y": "0*y(t - 0.2)"}, {"y": 0}, event("every = 0.04", y="y + 1"))
    if form == "class":
        events = lambda p: [ee.Event(every=0.04, set=add_one)]  # noqa: E731
        model = in_class(lambda p, t, y, past: [0 * past("y", 0.2)], {"y": 0}, events)
    assert_allclose(ee.simulate(model, np.linspace(0, 40, 1001))["y"], np.arange(1001), rtol=1e-14)


@both_forms
def test_the_gradient_in_a_threshold(form):
    model = in_file({"y": "y"}, {"y": 1}, event('when = "y > h"', y=1), h=4)
    if form == "class":
        events = lambda p: [ee.Event(when=lambda t, y, _: y[0] > p.h, set=lambda *_: {"y": 1})]  # noqa: E731
        model = in_class(lambda p, t, y, past: y, {"y": 1}, events, h=4.0)
    ys, jacobian = with_jacobian(model, [0, 2.5], "h", rtol=1e-10)(4)
    assert_allclose([ys[-1, 0], jacobian[-1, 0, 0]], np.exp(2.5) / [4, -16], rtol=1e-8)


def test_the_second_derivative_in_a_threshold():
    model = in_file({"y": "y"}, {"y": 1}, event('when = "y^2 > h^2"', y=1), h=4)
    found = jax.hessian(lambda h: ee.simulate(model.replace(h=h), [0, 2.5], rtol=1e-11).ys[-1, 0])
    assert_allclose(found(4.0), math.exp(2.5) / 32, rtol=1e-6)


@both_forms
def test_a_sweep_whose_members_have_their_own_pulse_times(form):
    model = in_file({"y": "y*(1 - y)"}, {"y": 1}, event('every = "T"', y="(1 - p)*y"), T=1, p=0)
    if form == "class":
        events = lambda p: [ee.Event(every=p.T, set=lambda t, y, _: {"y": (1 - p.p) * y[0]})]  # noqa: E731
        model = in_class(lambda p, t, y, past: y * (1 - y), {"y": 1}, events, T=1.0, p=0.0)
    grid = {"T": 100 / np.arange(40, 72), "p": [0.1, 0.2, 0.3, 0.4]}
    swept = ee.sweep(model, grid, [0, 100], rtol=1e-8, summaries=False)
    exact = ((1 - swept.p) * np.exp(swept["T"]) - 1) / np.expm1(swept["T"])
    assert abs(swept.final / exact - 1).max() < 1e-8


def test_thousands_of_listed_times_in_any_order():
    times = np.random.default_rng(0).uniform(0, 10, 5000)
    listed = ", ".join(map(repr, times.tolist()))
    model = in_file({"y": "-y"}, {"y": 0}, event(f'at = ["2*c", {listed}, "c"]', y="y + 1"), c=3)
    exact = np.exp(np.append(times, [3, 6]) - 10).sum()
    assert_allclose(ee.simulate(model, [0, 10])["y"][-1], exact, rtol=1e-10)


def test_the_order_of_events_and_the_ends_of_a_run():
    events = [
        event("every = 0.1\nfrom = 0\nuntil = 0.3", x="x + 1", y="x"),  # y gets the earlier x
        event("at = 0.3", x="10*x"),
        event('when = "x > 30"', y="y + x(t - 0.2)"),
    ]
    model = in_file(
        {"x": "0", "y": "0", "z": "x(t - 0.2)"}, dict.fromkeys("xyz", 0), "".join(events)
    )
    whole = ee.simulate(model, [0, 0.2, 0.3, 0.6])
    assert_allclose(whole.ys, [[1, 0, 0], [3, 2, 0], [40, 5, 0.1], [40, 5, 4.6]], atol=1e-12)
    first = ee.simulate(model, [0, 0, 0, 0.2])
    assert_allclose(ee.simulate(model, [0.2, 0.6], history=first).ys, whole.ys[1::2], atol=1e-12)


BALL = in_file(
    {"x": "v", "v": "-1"},
    {"x": 2, "v": 0},
    event('name = "bounce"\nwhen = "x < 1"', v="-e*v"),
    signed="xv",
    e=0.5,
)


@pytest.mark.parametrize("e", [0.01, 0.5, 0.99])
def test_events_that_pile_up_are_named_with_the_time(e):
    with pytest.raises(ee.NumericalError, match="the event 'bounce' fires again") as caught:
        ee.simulate(BALL.replace(e=e), [0, 1000])
    when = float(str(caught.value).split("t = ")[1].split(",")[0])
    assert when == pytest.approx(math.sqrt(2) * (1 + e) / (1 - e), rel=1e-4)


def test_a_condition_that_holds_for_a_moment_inside_a_step():
    """The ball is thrown up to 1e-8 above the level at which it bounces."""
    start = {"x": 0.5 + 1e-8, "v": 1}
    assert_allclose(ee.simulate(BALL.replace(e=0), [0, 2], start)["v"][-1], -1 + 2e-8**0.5, 1e-9)


def test_an_event_on_a_population_too_faint_for_a_float():
    model = in_file({"y": "if(t < 10, -100, 100)*y"}, {"y": 1}, event("at = 9.5", y="y/4"))
    assert_allclose(ee.simulate(model, [0, 20], rtol=1e-10)["y"][-1], 0.25, rtol=1e-6)


def test_bad_events_are_explained():
    model = in_file({"y": "0"}, {"y": 1}, event('every = "T"', y="y - 0.6"), T=1)
    with pytest.warns(ee.ResultWarning, match="or events of model take y below zero at t = 2"):
        ee.simulate(model, [0, 2.5])
    with pytest.raises(ee.InputError, match="event 1 has every = 0"):
        ee.simulate(model.replace(T=0), [0, 1])
    with pytest.raises(ee.InputError, match=r"event 1 would fire 1e\+12 times"):
        ee.simulate(model.replace(T=1e-12), [0, 1])


def test_totals_and_counters_must_come_through_the_events():
    def totals_and_counters(*events):
        rates = {"S": "R - S", "R": "S - R", "C": "S"}
        found = laws(in_file(rates, dict.fromkeys(rates, 1), "".join(events), p=0.5))
        return len(found.totals), found.counters

    assert totals_and_counters(event("every = 1", S="(1 - p)*S", R="R + p*S")) == (1, (2,))
    assert totals_and_counters(event("every = 1", S="(1 - p)*S")) == (0, (2,))
    assert totals_and_counters(event('when = "C > 9"', S="R", R="S")) == (1, ())


# Everything at once: a season, a bend and a jump in the state, pulses, a threshold, and two delays.
MIXED = in_file(
    {
        "N": "N*(1.5 - N(t - tau)) - if(mod(t, T) < s, q, 0)*N - min(N, 0.6)*P",
        "P": "0.4*N(t - lag) - P*if(N(t - tau) > k, 0.5, 1)",
    },
    {"N": 0.3, "P": 0.2},
    event('every = "U"', N="(1 - p)*N") + event('when = "P > h"', P="P/2"),
    **dict.fromkeys(["tau", "lag", "T", "s", "q", "k", "U", "p", "h"], 1),
)
RANGES = {"tau": (0.2, 1.2), "lag": (0.05, 2), "T": (0.8, 2), "s": (0.1, 0.6), "q": (0.1, 1)}
RANGES |= {"k": (0.6, 1), "U": (0.3, 3), "p": (0.05, 0.2), "h": (0.25, 0.5)}
END = 8.0
mixed = with_jacobian(MIXED, [0, 3.21, END], RANGES, rtol=1e-10)
seeds = st.integers(0, 2**16)


def drawn(seed):
    random = np.random.default_rng(seed)
    return np.array([random.uniform(*ends) for ends in RANGES.values()])


def by_restarts(tau, lag, T, s, q, k, U, p, h):
    """SciPy, restarted at each pulse, season and threshold, and after each delay from those."""
    pieces, t, y, pulses, stops = [], 0.0, np.array([0.3, 0.2]), U * np.arange(1, 40), [END]
    stops += [*T * np.arange(12), *(T * np.arange(12) + s), *np.arange(0, END, min(tau, lag))]
    stops += [x + delay for x in [0, *pulses] for delay in (0, tau, lag)]

    def past(time, middle):
        earlier = [piece for piece in pieces if piece.t_min <= time + 1e-9 * (middle - time)]
        return earlier[-1](time)[0] if earlier else 0.3

    def full(t, y):
        return y[1] - h

    full.terminal, full.direction = True, 1
    while t < END:
        end = min(x for x in stops if x > t + 1e-12)
        middle = (t + end) / 2

        def rates(t, y, middle=middle):
            N, P, then = *y, past(t - tau, middle - tau)
            loss = q * (middle % T < s) * N + min(N, 0.6) * P
            return N * (1.5 - then) - loss, 0.4 * past(t - lag, middle - lag) - P / (1 + (then > k))

        run = solve_ivp(rates, (t, end), y, "RK45", None, True, full, rtol=1e-11, atol=1e-12)
        pieces.append(run.sol)
        t, y = run.t[-1], run.y[:, -1] * [1, 0.5 if run.status else 1]
        y[0] *= 1 - p * (abs(pulses - t).min() < 1e-12)
    return y


@pytest.mark.parametrize("seed", range(3))
def test_everything_at_once_against_scipy(seed):
    assert_allclose(mixed(*drawn(seed))[0][-1], by_restarts(*drawn(seed)), rtol=1e-6)


@given(seeds)
def test_gradients_match_finite_differences(seed):
    values, step = drawn(seed), 1e-5
    differences = [
        mixed(*values + x)[0] - mixed(*values - x)[0] for x in step * np.eye(len(values))
    ]
    assert_allclose(mixed(*values)[1], np.stack(differences, -1) / (2 * step), rtol=2e-4, atol=2e-4)


@given(seeds)
def test_results_do_not_depend_on_the_output_times(seed):
    model, random = (
        MIXED.replace(**dict(zip(RANGES, drawn(seed), strict=True))),
        np.random.default_rng(seed),
    )
    outputs = [np.full(40, END), random.uniform(0, END, 40), model.U * np.arange(40) % END]
    runs = [ee.simulate(model, np.sort([0, *ts, END])) for ts in outputs]
    for one, other in itertools.pairwise(runs):
        assert one.steps == other.steps and (one.ys[-1] == other.ys[-1]).all()


def test_the_checkpointed_reverse_mode(monkeypatch):
    """x is set back at t = h/a and loses 1 at c; y sums x as it was tau earlier."""
    monkeypatch.setattr(derivatives, "MOST_TANGENTS", 0)
    events = event('when = "x > h"', x=0) + event('at = "c"', x="x - 1")
    values = {"a": 1.0, "h": 2.0, "c": 2.5, "tau": 0.3}
    model = in_file({"x": "a", "y": "x(t - tau)"}, {"x": 0, "y": 0}, events, "xy", **values)

    def exact(p):
        end, reset = 4 - p["tau"], p["h"] / p["a"]
        return p["a"] * (reset**2 + (end - reset) ** 2) / 2 - (end - p["c"])

    found = jax.grad(lambda p: ee.simulate(model.replace(**p), [0, 4])["y"][-1])(values)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(jax.grad(exact)(values)), rtol=1e-9)


def test_everything_at_once_in_lanes():
    points = np.array([drawn(seed) for seed in range(16)])
    points[:, :2] = points[np.arange(16) // 8, :2]  # a lane's members have the same delays
    table = ee.sobol(RANGES, 16).assign(**dict(zip(RANGES, points.T, strict=True)))
    swept = ee.sweep(MIXED, table, [0, END], rtol=1e-9, summaries=False)
    assert_allclose(swept.final, [mixed(*point)[0][-1] for point in points], rtol=1e-6)
