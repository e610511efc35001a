"""`for_diffrax` against closed forms and `simulate`. The folder's name must not hide diffrax."""

import math
from fractions import Fraction

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import model_of
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import lambertw

import ecoepi_jax as ee
from ecoepi_jax import for_diffrax

PID = diffrax.PIDController(rtol=1e-9, atol=1e-12)
FIXED = diffrax.ConstantStepSize()
TSIT5 = diffrax.Tsit5()
FORWARD = diffrax.ForwardMode()
LINEAR = model_of({"y": "-a*y(t - tau)"}, {"a": 0.9, "tau": 1}, signed=["y"])
TWO = model_of(
    {"y": "-a*y(t - tau)", "z": "-z(t - theta)"},
    {"a": 0.9, "tau": 1, "theta": 1},
    signed=["y", "z"],
)
END = 3.3


def solve(model, ts, y0, solver=TSIT5, controller=PID, dt0=None, keys=None, **options):
    terms, solver, controller = for_diffrax(model, solver, controller, ts[0], **(keys or {}))
    options = {"saveat": diffrax.SaveAt(ts=jnp.asarray(ts)), **options}
    y0 = jnp.asarray(y0, float)
    return diffrax.diffeqsolve(
        terms, solver, ts[0], ts[-1], dt0, y0, stepsize_controller=controller, **options
    )


def linear(a, tau, t=END):
    """y' = -a y(t - tau) from 2, after a history of 1/2: y(t), and its slopes in a and tau."""
    if tau < 0.01:  # only the leading root is left
        root = lambertw(-a * tau).real / tau if tau else -a
        factor, history = np.exp(root * t) / (1 + root * tau), 0.5 * np.exp(root * tau)
        of_root = np.array([root / a, -(root**2)]) / (1 + root * tau)
        of_product = of_root * tau + [0, root]  # the slopes of root * tau
        of_log = t * of_root - of_product / (1 + root * tau)
        return factor * np.array([1.5 + history, *(1.5 + history) * of_log + history * of_product])

    def series(a, tau):
        def after_jump(t):
            steps = range(int(t / tau) + 1)
            return sum((-a) ** k * (t - k * tau) ** k / math.factorial(k) for k in steps)

        return (3 * after_jump(Fraction(t)) + after_jump(Fraction(t) + tau)) / 2

    a, tau, e = Fraction(a), Fraction(tau), Fraction(1, 2**50)
    y = series(a, tau)
    return np.array([y, (series(a + e, tau) - y) / e, (series(a, tau + e) - y) / e], float)


def two_ends(p, **options):
    model = TWO.replace(a=p[0], tau=p[1], theta=p[2])
    ys = solve(model, [0.0, END], [2, 2], keys={"history": [0.5, 0.5]}, **options).ys
    return ys[-1], ys[-1]


_slopes = jax.jit(jax.jacfwd(lambda p: two_ends(p, adjoint=FORWARD), has_aux=True))
delay = st.sampled_from([0.0, 1e-13, 1e-7, 0.003]) | st.floats(0.1, 3).map(lambda x: round(x, 3))


@given(st.floats(0.2, 1.5), delay, delay)
@example(0.9, 1.0, 1.0)
@example(0.9, 0.0, 0.0)
@example(0.9, 0.7, 1.4)
@example(0.9, 5.0, 0.05)
def test_values_and_slopes_after_a_jump_are_those_of_the_closed_form(a, tau, theta):
    slopes, (y, z) = _slopes(jnp.array([a, tau, theta]))
    np.testing.assert_allclose([y, *slopes[0]], [*linear(a, tau), 0], rtol=0, atol=2e-7)
    value, _, by_theta = linear(1, theta)
    np.testing.assert_allclose([z, *slopes[1]], [value, 0, 0, by_theta], rtol=0, atol=2e-7)


def test_reverse_gradients_of_fixed_steps():
    def end(p):
        model, keys = LINEAR.replace(a=p[0], tau=p[1]), {"history": [0.5]}
        saveat = diffrax.SaveAt(t1=True)
        solution = solve(model, [0.0, END], [2], diffrax.Euler(), FIXED, 0.002, keys, saveat=saveat)
        return solution.ys[0, 0]

    points = [(0.9, 1.0), (0.8, 0.0), (0.7, 0.311)]
    both = jax.jit(jax.value_and_grad(end))
    found = [np.hstack(both(jnp.array(p))) for p in points]
    np.testing.assert_allclose(found, [linear(*p) for p in points], rtol=0, atol=2 * 0.002)


def test_an_implicit_solver_keeps_its_past_as_accurate_as_its_steps_under_vmap():
    def end(tau):
        model, keys = LINEAR.replace(tau=tau), {"history": [0.5]}
        return solve(model, [0.0, END], [2], diffrax.Kvaerno5(), keys=keys).ys[-1, 0]

    taus = np.array([0.31, 1e-13, 1.0])
    expected = [linear(0.9, tau)[0] for tau in taus]
    np.testing.assert_allclose(jax.jit(jax.vmap(end))(taus), expected, rtol=0, atol=1e-8)


class TestALongRun:
    model = model_of({"N": "r*N*(1 - N(t - tau))"}, {"r": 1.8, "tau": 1})
    ts = np.linspace(5, 105, 41)
    history = np.array([3.0, 4.3, 4.8, 5.0]), np.array([0.2, 0.9, 0.4, 0.6])
    saveat = diffrax.SaveAt(steps=True, dense=True, solver_state=True)

    def run(self, t0=5.0, t1=105.0, told=5.0, model=model, y0=(0.3,), state=None):
        terms, solver, controller = for_diffrax(
            model, TSIT5, PID, told, history=self.history, ring_size=64
        )
        y0 = jnp.asarray(y0)
        options = {"stepsize_controller": controller, "saveat": self.saveat, "solver_state": state}
        return diffrax.diffeqsolve(terms, solver, jnp.array(t0), jnp.array(t1), None, y0, **options)

    def test_it_wraps_the_ring_and_agrees_with_simulate(self):
        expected = ee.simulate(self.model, self.ts, [0.3], self.history, rtol=1e-12).ys
        solution = self.run()
        assert solution.stats["num_accepted_steps"] > 10 * 64
        np.testing.assert_allclose(jax.vmap(solution.evaluate)(self.ts), expected, rtol=1e-6)
        assert np.abs(solution.ts - np.array([[5.3], [5.8], [6], [7]])).min(axis=1).max() < 1e-11

    def test_it_goes_on_from_a_saved_state_and_from_no_other(self):
        first = self.run(t1=6.5)
        y, state = first.evaluate(6.5), first.solver_state
        second = self.run(6.5, 20.0, y0=y, state=state)
        np.testing.assert_allclose(second.evaluate(20.0), self.run().evaluate(20.0), rtol=1e-7)
        with pytest.raises(eqx.EquinoxRuntimeError, match="goes on only from"):
            self.run(6.5, 20.0, y0=y / 2, state=state)

    @pytest.mark.parametrize(
        ("changes", "message"),
        [
            ({"t0": 6.0}, "the same t0"),
            ({"t1": 0.0}, "only forwards"),
            ({"model": model.replace(r=6, tau=2)}, "larger ring_size"),
        ],
    )
    def test_what_would_be_wrong_is_an_error(self, changes, message):
        with pytest.raises(eqx.EquinoxRuntimeError, match=message):
            self.run(**changes)


SEASON = model_of(
    {"y": "if(mod(t, 1) < season, q, 0) + 100*exp(-((t - 7.5)/0.01)^2)", "z": "y(t - tau)"},
    {"season": 0.01, "q": 3, "tau": 1},
)


def test_no_season_and_no_pulse_is_stepped_over():
    def end(q, tau):
        return solve(SEASON.replace(q=q, tau=tau), [0.0, 10.0], [1, 0], adjoint=FORWARD).ys[-1]

    (y, z), slopes = jax.jvp(end, (3.0, 1.0), (1.0, 1.0))
    pulse, per_q = math.sqrt(math.pi), sum(0.01 * (9 - k - 0.005) for k in range(9))
    np.testing.assert_allclose([y, z], [1.3 + pulse, 10 + 3 * per_q + 1.5 * pulse], rtol=1e-8)
    np.testing.assert_allclose(slopes, [0.1, per_q - 0.27 - pulse], rtol=1e-6)


def test_a_jump_that_the_state_sets_off_has_a_value_and_no_derivative():
    model = model_of({"y": "if(y > 2, 3, a)"}, {"a": 1})
    assert solve(model, [0.0, 3.0], [1]).ys[-1, 0] == pytest.approx(8, rel=1e-6)
    with pytest.raises(ee.InputError, match=r"jumps with .* Use simulate"):
        jax.jvp(
            lambda a: solve(model.replace(a=a), [0, 3], [1], adjoint=FORWARD).ys, (1.0,), (1.0,)
        )


def test_the_moment_of_a_scheduled_jump_has_no_derivative():
    model = model_of({"y": "if(t < a, 1, 0)"}, {"a": 1})
    with pytest.raises(ee.InputError, match=r"jumps with .* Use simulate"):
        jax.grad(lambda a: solve(model.replace(a=a), [0, 3], [1]).ys.sum())(1.0)


def test_an_ode_needs_no_wrappers():
    model = model_of({"N": "N*(1 - N)"})
    assert for_diffrax(model, TSIT5, PID)[1:] == (TSIT5, PID)
    assert solve(model, [0.0, 2.0], [0.5]).ys[-1, 0] == pytest.approx(1 / (1 + np.exp(-2)), 1e-8)


def test_the_three_parts_work_only_together():
    terms, solver, _ = for_diffrax(LINEAR, diffrax.Euler(), FIXED)
    with pytest.raises(eqx.EquinoxRuntimeError, match="Pass that solver"):
        diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 2.0, 0.25, jnp.ones(1))
    with pytest.raises(eqx.EquinoxRuntimeError, match="Pass the controller"):
        diffrax.diffeqsolve(terms, solver, 0.0, 2.0, 0.25, jnp.ones(1))


def test_backsolve_is_refused():
    def end(a):
        adjoint = diffrax.BacksolveAdjoint()
        model = LINEAR.replace(a=a)
        return solve(model, [0.0, 2.0], [1], diffrax.Euler(), FIXED, 0.1, adjoint=adjoint).ys.sum()

    with pytest.raises(ee.InputError, match="BacksolveAdjoint"):
        jax.eval_shape(jax.grad(end), 1.0)


@pytest.mark.parametrize(
    ("rate", "changes", "message"),
    [
        ("-y(t - 1 - y)", {}, "varies or is distributed.*Use simulate"),
        ("-gamma_delay(y, 1, 2)", {}, "varies or is distributed.*Use simulate"),
        ("if(sin(t) > 0.99, 1, 0)", {}, "pass over.*Use simulate"),
        ("max(0, sin(t) - 0.99)", {}, "Give the controller a dtmax"),
        ("if(y > 2, 1, 2)", {"controller": FIXED}, "fixed steps miss"),
        ("-y(t - 1)", {"solver": diffrax.LeapfrogMidpoint()}, "Runge-Kutta or Euler"),
        ("-y(t - 1)", {"controller": 1e-8}, "controller is 1e-08"),
        ("-y(t - 1)", {"history": ([-0.5, 0], [1, 1])}, "Add points"),
        ("-y(t - 1)", {"ring_size": 0}, "ring_size is 0"),
    ],
)
def test_refusals(rate, changes, message):
    with pytest.raises(ee.InputError, match=message):
        for_diffrax(model_of({"y": rate}), **{"solver": TSIT5, "controller": PID, **changes})


def test_a_negative_delay_is_refused():
    with pytest.raises(ee.InputError, match="cannot read the future"):
        for_diffrax(LINEAR.replace(tau=-1), TSIT5, PID)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="cannot read the future"):
        jax.block_until_ready(_slopes(jnp.array([1.0, -1.0, 1.0])))
