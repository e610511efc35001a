"""Noisy ensembles, against `jit(vmap(diffeqsolve))` at the same step.

diffrax has its fastest settings: Euler-Maruyama, `UnsafeBrownianPath`, a diagonal diffusion, no
adjoint, and the final state alone. It is also run as one large system without `vmap`. The sweep
takes its second-order step and gathers all its summaries. The error is the relative distance of
the final mean from the exact one, and is mostly that of sampling.
"""

import tempfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from harness import Line, Peer, in_turn, main, timed

import ecoepi_jax as ee

DT, END = 0.01, 20.0
LOGISTIC = """
[equations]
N = "N*(1 - N)"
[noise]
N = "s*N"
[parameters]
s = 0.5
[initial]
N = 1
"""
PREDATION = """
[equations]
N = "N*(1 - N/3) - N*P/(1 + N)"
P = "0.6*N*P/(1 + N) - 0.35*P"
[noise]
N = "s*N"
P = "s*P"
[parameters]
s = 0.1
[initial]
N = 1
P = 1
"""


def logistic(t, y, s):
    return y * (1 - y)


def predation(t, y, s):
    eaten = y[0] * y[1] / (1 + y[0])
    return jnp.stack([y[0] * (1 - y[0] / 3) - eaten, 0.6 * eaten - 0.35 * y[1]])


def euler(drift, shape, s, key):
    def diffusion(t, y, s):
        return lineax.DiagonalLinearOperator(s * y)

    path = diffrax.UnsafeBrownianPath(shape, key)
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path))
    options = {"adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, END, DT, jnp.ones(shape), s, **options).ys


def ensemble(work, model, drift, sizes, replicates, exact=None):
    states, each = len(model.states), jnp.repeat(sizes, replicates)
    keys = jax.random.split(jax.random.key(0), len(each))
    vmapped = jax.jit(jax.vmap(lambda s, key: euler(drift, (states,), s, key)))
    as_one = jax.jit(lambda s, key: euler(drift, (states, len(s)), s, key))
    functions = [
        lambda: ee.sweep(model, {"s": sizes}, [0, END], replicates=replicates, dt=DT).final.values,
        lambda: np.asarray(vmapped(each, keys)),
        lambda: np.asarray(as_one(each, keys[0])),
    ]
    first = [timed(function, repeats=1) for function in functions]
    ours, *theirs = in_turn(functions, rounds=2)
    ours.compile_seconds = first[0].compile_seconds

    def error(timing):
        return exact and abs(timing.result.mean() / exact - 1)

    names = "diffrax Euler, vmap", "diffrax Euler, one system"
    peers = [
        Peer(name, timing.seconds, error(timing), target, compiled.compile_seconds)
        for name, timing, target, compiled in zip(names, theirs, (1, None), first[1:], strict=True)
    ]
    return Line(work, ours, error(ours), peers)


def loaded(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.toml").write_text(text)
        return ee.load_model(Path(folder, "model.toml"))


def measure(quick):
    paths = 1024 if quick else 4096
    one, many = np.array([0.5]), np.linspace(0.05, 0.3, paths // 4)
    return [
        ensemble(f"Noisy logistic, {paths:,} paths", loaded(LOGISTIC), logistic, one, paths, 0.875),
        ensemble(
            f"Noisy predation, {len(many):,} cells of 4", loaded(PREDATION), predation, many, 4
        ),
    ]


if __name__ == "__main__":
    main(measure)
