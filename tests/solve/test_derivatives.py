"""Derivatives in every mode, against closed forms and differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from small_models import Linear, Power, StiffSine, TwoDelays, kicked

import ecoepi_jax as ee


def differences(function, point, step=1e-4):
    """Fourth-order central differences."""
    moves = np.diag(step * np.where(point == 0, 1, np.abs(point)))

    def across(move):
        return function(point + move) - function(point - move)

    return np.array([(8 * across(d) - across(2 * d)) / (12 * d.sum()) for d in moves]).T


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_moving_break_point_contributes(mode):
    def final(tau):
        return ee.simulate(Linear(tau=tau), [0, 1.5], y0=[1], history=[0])["y"][-1]

    assert_allclose([final(1.0), mode(final)(1.0)], [0.5, 1], atol=1e-12)


def test_the_delay_at_any_size_and_second_derivatives():
    def final(tau):
        model = Linear(tau=tau)
        return ee.simulate(model, [0, 2.5], y0=[1], history=[0], rtol=1e-11, atol=1e-13)["y"][-1]

    slope = jax.jit(jax.grad(final))
    for tau in (0.7, 0.05, 0.001):
        assert_allclose(slope(tau), differences(lambda x: kicked(2.5, x[0]), np.array([tau])), 1e-6)
    assert_allclose(slope(0.0), -1.5 * np.exp(-2.5), rtol=1e-6)  # of exp(-t) (1 + tau - tau t)
    exact = 4 - 9 * (2.5 - 3 * 0.7)
    assert_allclose(jax.grad(jax.grad(final))(0.7), exact, rtol=1e-8)
    assert_allclose(jax.hessian(final)(0.7), exact, rtol=1e-8)


def test_zero_delay_has_the_one_sided_derivative():
    def final(tau):
        return ee.simulate(ee.models.ZhouCui(tau=tau), [0, 100], rtol=1e-12).ys[-1]

    h = 1e-4
    expected = (4 * final(h) - 3 * final(0) - final(2 * h)) / (2 * h)
    slopes = jax.vmap(jax.jacfwd(final))(np.array([0, 0.001, 50]))
    assert_allclose(slopes[0], expected, rtol=1e-6)
    assert np.isfinite(slopes).all()


def test_coinciding_delays():
    def final(taus):
        return ee.simulate(TwoDelays(*taus), [0, 1.3], y0=[1], history=[0])["u"][-1]

    both = differences(lambda x: kicked(2.6, 2 * x[0]), np.array([0.5]))
    assert_allclose(jax.grad(final)(np.array([0.5, 0.5])), np.repeat(both / 2, 2), rtol=1e-8)


def test_the_history_the_start_and_the_times():
    def final(p):
        def history(t):
            return p[0] + p[1] * (-t) ** 1.5  # undefined after the start

        ts = jnp.array([0, p[4]])
        return ee.simulate(Linear(tau=p[3]), ts, [p[2]], history, rtol=1e-11, atol=1e-12)["y"][-1]

    def exact(p):
        return p[2] - p[0] * p[3] - 0.4 * p[1] * p[3] ** 2.5 + second_interval(p, p[4] - p[3])

    def second_interval(p, x):
        tail = (p[3] ** 3.5 - (p[3] - x) ** 3.5) / 3.5
        return -p[2] * x + p[0] * x**2 / 2 + 0.4 * p[1] * (p[3] ** 2.5 * x - tail)

    point = np.array([0.5, 2.0, 1.0, 0.8, 1.3])
    assert_allclose(jax.grad(final)(point), differences(exact, point), rtol=1e-6)


def test_a_rejected_step_outside_the_domain():
    def final(k):
        return ee.simulate(Power(p=-k, n=1.5), [0, 1], first_step=1)["y"][-1]

    assert_allclose(jax.value_and_grad(final)(10.0), [1 / 36, -1 / 216], rtol=1e-7)


def test_a_solution_at_rest_has_moving_derivatives():
    def final(y0):
        return ee.simulate(Linear(a=-3, b=0, tau=100), [0, 2], y0=[y0])["y"][-1]

    assert_allclose(jax.grad(final)(0.0), np.exp(-6), rtol=1e-5)


def test_a_failed_member_spoils_only_what_uses_it():
    def finals(ps):
        return jax.vmap(lambda p: ee.simulate(Power(p=p), [0, 2])["y"][-1])(ps)

    _, pull_back = jax.vjp(finals, np.array([-1.0, 1.0]))
    assert_allclose(pull_back(np.array([1.0, 0.0]))[0], [2 / 9, 0], rtol=1e-6)
    assert_allclose(pull_back(np.array([1.0, 1.0]))[0], [2 / 9, np.nan], rtol=1e-6)


def test_an_implicit_solver():
    def final(p):
        model = StiffSine(p[0])
        return ee.simulate(model, [0, 1.5], [p[1]], jnp.cos, 1e-11, 1e-12, solver="kvaerno5")["y"][
            -1
        ]

    point = np.array([8.0, 0.3])
    assert_allclose(jax.grad(final)(point), differences(final, point, 1e-2), rtol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "zhou-cui",
        "predator-disease:oscillating",
        "haque-chattopadhyay:figure-3",
        "chattopadhyay-arino",
        "chattopadhyay-arino-reduced",
        "lotka-volterra",
        "nicholson",
        "sir",
    ],
)
def test_forward_reverse_and_differences_agree(name):
    point, rebuild = ravel_pytree(ee.load_model(name))

    def loss(p):
        return jnp.log(ee.simulate(rebuild(p), [0, 7, 20], rtol=1e-12).ys).sum()

    def both(p):
        along = jax.linearize(loss, p)[1]  # one loop to compile, where jacfwd and grad make two
        return jax.vmap(along)(jnp.eye(len(p))), jax.linear_transpose(along, p)(1.0)[0]

    points = np.stack([point, 1.02 * point])
    value = jax.jit(loss)
    expected = np.array([differences(value, p) for p in points])
    sizes = np.where(points == 0, 1, points)
    tolerance = {"rtol": 1e-6, "atol": 1e-7}
    for batched in jax.jit(jax.vmap(both))(points):
        assert_allclose(batched * sizes, expected * sizes, **tolerance)
    for single in jax.jit(both)(points[0]):
        assert_allclose(single * sizes[0], expected[0] * sizes[0], **tolerance)


class Neural(ee.Model):
    growth: eqx.nn.MLP
    tau: float = 0.93
    states = ("N",)
    initial = (0.5,)

    def rates(self, t, y, past):
        # The root makes the first, far too long step NaN.
        return y * self.growth(jnp.stack([y[0], past("N", self.tau)])) - 10 * y**1.5


def test_a_neural_term_trains_in_checkpointed_reverse_mode():
    model = Neural(eqx.nn.MLP(2, 1, 16, 2, jnp.tanh, key=jax.random.key(0)))
    arrays, rest = eqx.partition(model, eqx.is_array)
    point, rebuild = ravel_pytree(arrays)
    assert len(point) > 300

    def loss(p):
        model = eqx.combine(rebuild(p), rest)
        ys = ee.simulate(model, np.linspace(0, 4, 9), history=[0.1], y0=[1], first_step=1).ys
        return (jnp.log(ys[1:] / 0.05) ** 2).mean()

    program = jax.jit(jax.value_and_grad(loss)).lower(point).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e8
    start, slope = program(point)
    for direction in (np.random.default_rng(0).normal(size=len(point)), np.eye(len(point))[-1]):
        ahead, behind = (program(point + h * direction)[0] for h in (1e-4, -1e-4))
        assert_allclose(slope @ direction, (ahead - behind) / 2e-4, rtol=1e-4)
    optimiser = optax.adam(0.02)
    state, updated = optimiser.init(point), jax.jit(optimiser.update)
    for _ in range(40):
        value, slope = program(point)
        update, state = updated(slope, state)
        point = point + update
    assert value < start / 10
