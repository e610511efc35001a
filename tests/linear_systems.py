"""Linear delay equations, for the tests of characteristic roots."""

import jax
import numpy as np

from ecoepi_jax._roots.linear import Linearisation


def linear(A0, As=(), delays=()):
    A0 = np.atleast_2d(A0).astype(float)
    return Linearisation(A0, np.reshape(As, (len(delays), *A0.shape)), np.array(delays, float))


def as_lanes(equations):
    return jax.tree.map(lambda *parts: np.stack(parts, axis=-1), *equations)


def random_equation(random, states, delays):
    """Sparse, so often reducible, and about as often stable as not."""
    matrices = random.normal(size=(1 + delays, states, states)) / np.sqrt(states)
    matrices *= random.random(matrices.shape) < 0.6
    return linear(matrices[0] - np.eye(states), matrices[1:], random.uniform(0.1, 3, delays))
