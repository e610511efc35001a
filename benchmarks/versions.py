"""The same calls in this version and in the baseline, to show whether any has become slower."""

from pathlib import Path

import jax
import numpy as np
from baseline import against_baseline
from harness import main

import ecoepi_jax as ee

MODEL, TS = ee.models.ZhouCui(), np.linspace(0, 500, 101)
NAMES = ["beta", "tau", "r", "K", "d"]
TEN_STATES = Path(__file__).with_name("ten_states.toml")


def plane(side, **ranges):
    return {name: np.linspace(*ends, side) for name, ends in ranges.items()}


def loss(values):
    changed = MODEL.replace(**dict(zip(NAMES, values, strict=True)))
    return (jax.numpy.log(ee.simulate(changed, TS).ys) ** 2).mean()


def jitted(function):
    compiled, point = jax.jit(function), np.array([MODEL.parameters[name] for name in NAMES])
    return lambda: np.asarray(compiled(point))


def sweep(model, end, **ranges):
    return lambda: ee.sweep(model, plane(32, **ranges), [0, end], rtol=2e-7)


WORK = {
    "simulate, zhou-cui": lambda: lambda: np.asarray(ee.simulate(MODEL, TS).ys),
    "the same under jit": lambda: jitted(loss),
    "its gradient": lambda: jitted(jax.grad(loss)),
    "sweep, zhou-cui, 32 by 32": lambda: sweep(MODEL, 500, beta=(8e-4, 2e-3), tau=(0.5, 2)),
    "sweep, no delay, 32 by 32": lambda: sweep(
        ee.models.HaqueChattopadhyay(), 100, K=(25, 35), lam=(0.01, 0.06)
    ),
    "sweep, ten states, 32 by 32": lambda: sweep(
        ee.load_model(TEN_STATES), 500, beta=(0.1, 0.3), tau=(0.5, 2)
    ),
    "stability_map, zhou-cui, 512 by 512": lambda: (
        lambda: ee.stability_map(MODEL, plane(512, beta=(5e-4, 5e-3), tau=(0.05, 10)), "S+I+P")
    ),
}


def prepare(work):
    return WORK[work](), None


def measure(quick):
    return [against_baseline("versions", work, 1 if quick else 2) for work in WORK]


if __name__ == "__main__":
    main(measure)
