"""Runs that could abort the process. test_kernel.py starts this file with the names of cases."""

import gc
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.testing import assert_allclose

import ecoepi_jax as ee
from ecoepi_jax._support import kernel

KNOTS = np.linspace(0, 1, 50_000)
RAMP = 2 * KNOTS  # its integral from 0 to t is t^2
kernels = []  # an entry for each function that became a kernel


class Delayed(ee.Model):
    """N = 1 - a t until t = 1."""

    a: float = 0.5
    states = ("N",)
    initial = (1.0,)

    def rates(self, t, y, past):
        return [-self.a * past("N", 1.0)]


def decaying(forcing):
    """A model whose solution is exp(-a times the integral of `forcing`)."""

    class Decay(ee.Model):
        a: float = 0.5
        table: Any = None
        states = ("N",)
        initial = (1.0,)

        def rates(self, t, y, past):
            return [-self.a * y[0] * forcing(self, t)]

    return Decay


def run(model, ts, **options):
    return lambda a: ee.simulate(model.replace(a=a), ts, **options)["N"]


def fixed_output_times():
    for count in (1_300, 1_000_000):
        ts = np.linspace(0, 1, count)
        assert_allclose(jax.jit(run(Delayed(), ts))(0.5), 1 - 0.5 * ts, rtol=1e-7)
    assert len(kernels) >= 2


def transformed_runs():
    ts, rates = np.linspace(0, 1, 200_000), np.array([0.2, 0.5])
    outputs = run(Delayed(), ts)
    assert_allclose(jax.jit(jax.vmap(outputs))(rates), 1 - np.outer(rates, ts), rtol=1e-7)
    slopes = jax.jit(jax.vmap(jax.grad(lambda a: (outputs(a) ** 2).mean())))(rates)
    assert_allclose(slopes, (-2 * ts * (1 - np.outer(rates, ts))).mean(axis=1), rtol=1e-6)
    assert len(kernels) >= 2


def nothing_but_constants():
    """XLA knows every operand, and only one small result is used."""
    ts = np.linspace(0, 1, 5000)
    assert jax.jit(lambda: ee.simulate(Delayed(), ts).status)() == ee.Status.OK
    inside = jax.jit(lambda a: lax.scan(lambda *_: (0, run(Delayed(), ts)(a)[-1]), 0, length=2)[1])
    assert_allclose(inside(0.5), [0.5, 0.5], rtol=1e-7)


def history_points():
    ts = np.linspace(0, 1, 2000)
    outputs = run(Delayed(), ts, y0=[1.0], history=(ts - 1, 2 * ts))
    assert_allclose(jax.jit(outputs)(0.5), 1 - 0.5 * ts**2, rtol=1e-6)
    assert kernels


def long_tables():
    """Closed over, in a field, inside a nested jit, and made by XLA from constants."""
    nested = jax.jit(lambda t: jnp.interp(t, KNOTS, RAMP + 0.0))

    def forcing(model, t):
        made = jnp.linspace(0, 2, len(KNOTS))
        return nested(t) + sum(jnp.interp(t, KNOTS, x) for x in (RAMP, model.table, made))

    model, ts = decaying(forcing)(table=jnp.asarray(RAMP)), np.linspace(0, 1, 5)
    assert_allclose(run(model, ts)(0.5), np.exp(-2 * ts**2), rtol=1e-6)
    slope = jax.jit(jax.grad(lambda a: run(model, ts)(a)[-1]))(0.5)
    assert_allclose(slope, -4 * np.exp(-2), rtol=1e-6)
    assert len(kernels) >= 2


def sweeps_and_fits():
    model = decaying(lambda _, t: jnp.interp(t, KNOTS, RAMP))()
    ts, rates = np.linspace(0, 1, 20_000), np.linspace(0.1, 1, 40)
    swept = ee.sweep(model, {"a": rates}, ts, trajectories=True).trajectory.sel(state="N")
    assert_allclose(swept, np.exp(-np.outer(rates, ts**2)), rtol=1e-5)
    assert kernels
    ts = ts[::10]
    data = ee.read_series({"t": ts, "N": np.exp(-0.7 * ts**2 + 1e-3 * (-1) ** np.arange(len(ts)))})
    assert_allclose(ee.fit(model, data, {"a": (0.1, 2)}, starts=2).parameters["a"], 0.7, rtol=1e-4)


def one_loop(function):
    def loop(x):
        return lax.fori_loop(0, 3, lambda i, x: jnp.tanh(function(x + i)).astype(x.dtype), x)

    return loop


def users_operations():
    """Each alone in a loop, plain and with the tangents that a gradient carries."""
    rng = np.random.default_rng(0)
    small, wide, long = rng.normal(size=(4, 4)), rng.normal(size=(2000, 4)), rng.normal(size=5000)
    functions = [
        lambda x: small @ jnp.tanh(small @ x),
        lambda x: wide.T @ jnp.tanh(wide @ x) / 2000,
        lambda x: (x[:, None] * long).mean(axis=1),
        lambda x: x + jnp.cumsum(x[0] * long[:4000])[-1] / 4000,
        lambda x: x + jnp.cumsum(x[0] * long)[-1] / 5000,
        lambda x: x * jnp.searchsorted(KNOTS, x, method="sort") / 50_000,
        lambda x: x.at[jnp.argmax(x)].add(1.0),
        lambda x: jnp.linalg.solve(small + jnp.diag(x), x),
        lambda x: jnp.convolve(x, small[0], "same"),
        lambda x: jnp.fft.ifft(x).real,
        lambda x: x + jax.random.normal(jax.random.key(0), (4,)),
    ]
    for function in functions:
        loop = one_loop(function)
        for whole in (loop, jax.jacfwd(loop)):
            before = len(kernels)
            fused = jax.jit(kernel.one_kernel(whole)).trace(small[0])
            # What is refused takes one ordinary path whatever its operation, so one is compiled.
            if len(kernels) > before or function is functions[-1]:
                found = fused.lower().compile()(small[0])
                assert_allclose(found, jax.jit(whole)(small[0]), rtol=1e-7, atol=1e-12)
    assert kernels


if __name__ == "__main__":
    gc.disable()  # tracing makes many objects, and few of them are garbage
    call = kernel._call_as_kernel
    kernel._call_as_kernel = lambda *arguments: kernels.append(1) or call(*arguments)
    for name in sys.argv[1:]:
        kernels.clear()
        print("starting", name, flush=True)
        globals()[name]()
        print("passed", name, flush=True)
    gc.freeze()  # or the interpreter searches every trace as it ends
