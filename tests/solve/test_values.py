"""Solutions against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import lambertw
from small_models import Linear, LinearPopulation, StiffSine, TwoDelays, kicked

import ecoepi_jax as ee
from ecoepi_jax._model.system import steady_field


def exponential(rate):
    rate = np.asarray(rate)
    return lambda t: jnp.exp(jnp.asarray(rate[None])[0] * t)


@pytest.mark.parametrize("ts", [[0, 1, 2, 3], np.linspace(0, 3, 301), [0, 0, 1e-9, 1, 1, 2.7, 3]])
def test_values_just_after_the_start(ts):
    ts = np.array(ts, float)
    assert_allclose(ee.simulate(Linear(), ts)["y"], kicked(ts + 1), atol=1e-11)


def test_zhou_cui_at_500():
    expected = [135.480789, 336.297161, 329.577223]
    assert_allclose(ee.simulate(ee.models.ZhouCui(), [0, 500]).ys[-1], expected, rtol=1e-6)
    tight = ee.simulate(ee.models.ZhouCui(), [0, 500], rtol=1e-12)
    assert_allclose(tight.ys[-1], expected, rtol=1e-8)


def test_a_delay_far_below_the_step():
    solution = ee.simulate(
        Linear(tau=0.001), [0, 10], history=exponential(-1.001001502671886), atol=0
    )
    assert_allclose(solution["y"][-1], 4.49475174948e-5, rtol=1e-7)
    assert solution.steps < 500


@given(a=st.floats(-3, 1), b=st.floats(0.01, 3), exponent=st.floats(-6, 1))
def test_exponential_solutions_for_any_delay(a, b, exponent):
    tau = 10**exponent
    rate = a + lambertw(b * tau * np.exp(-a * tau)).real / tau
    solution = ee.simulate(Linear(a, b, tau), [0, 10], history=exponential(rate), atol=0)
    assert_allclose(solution["y"][-1], np.exp(10 * rate), rtol=2e-6)
    assert solution.steps < 2500


def test_zero_delay_is_the_ordinary_equation_alone_and_in_a_batch():
    model = ee.models.ZhouCui(tau=0)
    field = jax.jit(lambda t, y: steady_field(model, y))
    expected = solve_ivp(field, (0, 100), model.initial, "DOP853", rtol=1e-12, atol=0).y[:, -1]

    def final(tau):
        return ee.simulate(model.replace(tau=tau), [0, 100], rtol=1e-10).ys[-1]

    taus = np.array([0, 0.001, 50])
    assert_allclose(final(0), expected, rtol=1e-8)
    assert_allclose(jax.vmap(final)(taus), [expected, final(0.001), final(50)], rtol=1e-8)


@pytest.mark.parametrize("start", [-5, 0.001, 1000])
def test_any_start_time(start):
    ts = start + np.linspace(0, 20, 100)
    assert_allclose(
        ee.simulate(Linear(tau=np.pi / 2), ts, history=jnp.sin)["y"], np.sin(ts), atol=1e-7
    )


def test_a_long_run_needs_no_more_memory():
    run = jax.jit(lambda ts: ee.simulate(Linear(tau=np.pi / 2), ts, history=jnp.sin))
    short, long = (np.linspace(0, end, 100) for end in (1e3, 1e5))
    program = run.lower(short).compile()  # one program, with fixed buffers, serves both
    assert program.memory_analysis().temp_size_in_bytes < 1e6
    assert_allclose(program(short)["y"], np.sin(short), atol=1e-5)
    assert_allclose(program(long)["y"], np.sin(long), atol=1e-3)


@pytest.mark.parametrize("tau", [1e-11, 1, 1e6])
def test_units_of_time(tau):
    solution = ee.simulate(Linear(b=-1 / tau, tau=tau), tau * np.arange(4))
    assert_allclose(solution["y"], [1, 0, -1 / 2, -1 / 6], atol=1e-11)


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_a_tiny_population_keeps_its_relative_accuracy(solver):
    rate, ts = -2.68330579516474, np.linspace(0, 20, 201)
    model = LinearPopulation(a=-10, b=0.5)
    solution = ee.simulate(model, ts, history=exponential(rate), atol=1e-6, solver=solver)
    assert_allclose(solution["y"], np.exp(rate * ts), rtol=1e-6)
    assert_allclose(solution["y"][-1], 4.932896e-24, rtol=1e-6)


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_an_absent_species_stays_absent(solver):
    solution = ee.simulate(ee.models.ChattopadhyayArino(), [0, 200], [6, 2, 0], solver=solver)
    assert solution["y"][-1] == 0
    assert_allclose(solution["s"][-1], 2, rtol=1e-5)  # c / b, where a predator could invade


def test_a_chain_that_fills_from_zero():
    class Chain(ee.Model):
        states = tuple(f"E{i}" for i in range(10))
        initial = (1.0, *[0.0] * 9)

        def rates(self, t, y, past):
            return jnp.concatenate([jnp.zeros(1), y[:-1]]) - y

    solution = ee.simulate(Chain(), [0, 0.5, 5])
    t = np.array([0.5, 5])
    assert_allclose(solution["E9"][1:], t**9 * np.exp(-t) / 362880, rtol=1e-6)
    assert solution.steps < 2000


def test_stiff_delay_equation():
    ts = np.linspace(0, 10, 41)
    explicit, implicit = (
        ee.simulate(StiffSine(), ts, history=jnp.sin, solver=name) for name in ("tsit5", "kvaerno5")
    )
    assert_allclose(implicit["y"], np.sin(ts), atol=1e-7)
    assert_allclose(explicit["y"], np.sin(ts), atol=1e-7)
    assert implicit.steps < 1500 < 25_000 < explicit.steps


def test_fast_prey_takes_thousands_of_steps():
    model = ee.models.ChattopadhyayArino(r=1e5)
    solution = ee.simulate(model, [0, 200], solver="kvaerno5")
    field, jacobian = (jax.jit(f) for f in (lambda t, y: model(t, y), jax.jacfwd(model, 1)))
    expected = solve_ivp(field, (0, 200), model.initial, "LSODA", jac=jacobian, rtol=1e-11, atol=0)
    assert_allclose(solution.ys[-1], expected.y[:, -1], rtol=1e-5)
    assert solution.steps < 6000


def test_a_small_ring_grows_or_says_so():
    def run():
        return ee.simulate(ee.models.ZhouCui(tau=50), [0, 200], ring_size=4)

    assert_allclose(run().ys, ee.simulate(ee.models.ZhouCui(tau=50), [0, 200]).ys, rtol=1e-13)
    traced = jax.jit(run)()
    assert traced.status == ee.Status.RING_FULL
    assert np.isnan(traced.ys[-1]).all()


def test_several_delays():
    ts = np.array([0, 1 / 3, 0.35, 0.4])
    solution = ee.simulate(TwoDelays(), ts, y0=[1], history=[0])
    assert_allclose(solution["u"][1:], 23 / 15 - 2 * ts[1:], atol=1e-13)


@pytest.mark.parametrize("gap", [0, 1e-16, 1e-13, -1e-10])
def test_delays_that_nearly_coincide(gap):
    ts = np.array([0, 0.5, 1.3, 3])
    solution = ee.simulate(
        TwoDelays(0.5, 0.5 + gap), ts, y0=[1], history=[0], rtol=1e-10, atol=1e-12
    )
    assert_allclose(solution["u"], kicked(2 * ts), atol=2e-9)


def test_a_pulse_of_forcing_is_not_stepped_over():
    class Pulse(ee.Model):
        states = ("N",)
        initial = (1e-30,)

        def rates(self, t, y, past):
            return [jnp.where((t > 700) & (t < 703), 2.0, 0.0)]

    assert_allclose(ee.simulate(Pulse(), np.arange(1000))["N"][-1], 6, rtol=1e-6)


def test_equations_that_no_cpu_kernel_can_hold():
    class Sorted(ee.Model):
        states = ("u", "v")
        initial = (1.0, 2.0)

        def rates(self, t, y, past):
            return -jnp.linalg.solve(jnp.eye(2), jnp.sort(y))

    assert_allclose(ee.simulate(Sorted(), [0, 1]).ys[-1], np.exp(-1) * np.array([1, 2]), rtol=1e-7)


def test_a_forced_run_with_many_outputs_and_a_long_measured_history():
    ts, before = np.linspace(0, 3, 20_000), np.linspace(-1, 0, 3000)
    solution = ee.simulate(StiffSine(1), ts, history=(before, np.sin(before)))
    assert_allclose(solution["y"], np.sin(ts), atol=1e-7)


def test_populations_may_die_out_past_the_range_of_floats():
    solution = ee.simulate(ee.models.ZhouCui(beta=5e-5), [0, 2e4], rtol=1e-10)
    assert_allclose(solution.ys[-1], [1000, 0, 0], atol=1e-140, rtol=1e-8)
    assert solution.steps < 200_000
    solution = ee.simulate(ee.models.HaqueChattopadhyay(), [0, 2e4])
    assert_allclose(solution.ys[-1], [25, 0, 0], atol=1e-140, rtol=1e-6)


def test_a_rebound_is_right_or_refused():
    class Trough(ee.Model):
        depth: float
        states = ("N",)
        initial = (1.0,)

        def rates(self, t, y, past):
            return 8 * self.depth * (t - 0.5) * jnp.sort(y)  # a sort cannot be read as terms

    assert_allclose(ee.simulate(Trough(300), [0, 1])["N"][-1], 1, rtol=1e-5)
    with pytest.raises(ee.NumericalError, match="N is growing back from below 1e-150"):
        ee.simulate(Trough(500), [0, 1])


def test_without_the_cpu_kernel(monkeypatch):
    class Fresh(Linear):
        pass

    monkeypatch.setenv("ECOEPI_ONE_KERNEL", "0")
    run = jax.jit(lambda: ee.simulate(Fresh(), [0, 3]).ys[-1, 0]).lower()
    assert "xla_cpu_small_call" not in run.as_text()
    assert_allclose(run.compile()(), -1 / 6, atol=1e-12)


def test_a_hundred_delays_compile_once():
    class Fresh(Linear):
        pass

    compilations = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compilations.append(details)

    ee.simulate(Linear(), [0, 1, 2, 3])  # the solver's tables are compiled once a process
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for tau in np.linspace(0, 50, 100):
            ee.simulate(Fresh(tau=tau), [0, 3], rtol=1e-8 * (1 + tau))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compilations) == 1
