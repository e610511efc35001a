"""The linearised equation x'(t) = A0 x(t) + sum_k As[k] x(t - delays[k]), and its matrices."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from .._support.batches import namespace

Points = NDArray[np.complexfloating]

LARGEST_EXPONENT = 600.0  # beyond it, a delayed term that is zero would become 0 * inf


class Linearisation(NamedTuple):
    """NumPy or JAX arrays of shapes (state, state), (delay, state, state) and (delay,).

    For many equations at once, each array has one more axis, of lanes, at its end.

    `conserved` (total, state[, lane]) holds a row w with w Delta(0) = 0 for each conserved total,
    whose root at zero then does not count. A weight that vanishes must be exactly zero. A row of
    zeros, or one that depends on the others, is no total.
    """

    A0: Any
    As: Any
    delays: Any
    conserved: Any = None


def on_host(linear: Linearisation) -> Linearisation:
    """The same matrices as NumPy arrays."""
    return jax.tree.map(lambda part: np.asarray(part, dtype=np.float64), linear)


def in_lanes(linear: Linearisation, index: Any) -> Linearisation:
    """The lanes at an array of positions, or the one equation at a single position."""
    return jax.tree.map(lambda part: part.take(index, axis=-1), linear)


def restrict(linear: Linearisation, states: np.ndarray) -> Linearisation:
    """The equations of `states` (indices), with the other states held fixed and no totals."""
    if np.array_equal(states, range(len(linear.A0))):  # lanes are costly to copy
        return linear._replace(conserved=None)
    rows = states[:, None]
    return Linearisation(linear.A0[rows, states], linear.As[:, rows, states], linear.delays)


def magnitudes(linear: Linearisation) -> np.ndarray:
    """(state, state): how strongly each state acts on each, at all delays together."""
    return np.abs(linear.A0) + np.abs(linear.As).sum(axis=0)


def rate_scale(linear: Linearisation) -> float:
    """A bound on the modulus of the roots in the right half-plane."""
    return float(magnitudes(linear).sum(axis=1).max())


def neighbourhood(linear: Linearisation, points: Any) -> np.ndarray:
    """The distance over which the determinant changes its character near each point."""
    size = rate_scale(linear) + np.abs(points)
    return np.minimum(size, 1 / linear.delays.max()) if linear.delays.any() else size


def characteristic_matrix(linear: Linearisation, root: Any) -> Any:
    """Delta(root) = root I - A0 - sum_k As[k] exp(-root delays[k]), for one root or an array."""
    root, factors = _with_delay_factors(linear, root)
    return root[..., None] * np.eye(len(linear.A0)) - linear.A0 - _weighted(factors, linear.As)


def characteristic_slope(linear: Linearisation, root: Any) -> Any:
    """The derivative of `characteristic_matrix` in `root`."""
    _, factors = _with_delay_factors(linear, root)
    return np.eye(len(linear.A0)) + _weighted(factors * linear.delays, linear.As)


def characteristic_change(linear: Linearisation, change: Linearisation, root: Any) -> Any:
    """The derivative of `characteristic_matrix` as the arrays of `linear` move by `change`."""
    root, factors = _with_delay_factors(linear, root)
    by_delays = _weighted(root * factors * change.delays, linear.As)
    return by_delays - change.A0 - _weighted(factors, change.As)


def _with_delay_factors(linear: Linearisation, root: Any) -> tuple[Any, Any]:
    """`root` and exp(-root delays), both with a new last axis for the delays."""
    xp = namespace(linear.delays, root)
    root = xp.asarray(root)[..., None]
    exponent = -root * linear.delays
    return root, xp.exp(xp.where(exponent.real > LARGEST_EXPONENT, LARGEST_EXPONENT, exponent))


def _weighted(weights: Any, matrices: Any) -> Any:
    """The sum of weights[..., k] matrices[k]. On small arrays this is quicker than tensordot."""
    count, rows, columns = matrices.shape
    total = weights @ matrices.reshape(count, rows * columns)
    return total.reshape(*weights.shape[:-1], rows, columns)
