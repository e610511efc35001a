"""The linearised equation x'(t) = A0 x(t) + sum_k As[k] x(t - delays[k]), and its matrices."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from .._support.batches import namespace
from .factors import delay_change, factor, local_delay

Points = NDArray[np.complexfloating]


class Linearisation(NamedTuple):
    """NumPy or JAX arrays of shapes (state, state), (delay, state, state) and (delay,).

    For many equations at once, each array has one more axis, of lanes, at its end.

    `conserved` (total, state[, lane]) holds a row w with w Delta(0) = 0 for each conserved total,
    whose root at zero then does not count. A weight that vanishes must be exactly zero. A row of
    zeros, or one that depends on the others, is no total.

    `spreads` (3, delay[, lane]) tells which delays are distributed: see `factors`.
    """

    A0: Any
    As: Any
    delays: Any
    conserved: Any = None
    spreads: Any = None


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
    A0, As = linear.A0[rows, states], linear.As[:, rows, states]
    return linear._replace(A0=A0, As=As, conserved=None)


def with_delays(linear: Linearisation, kept: Any) -> Linearisation:
    """`linear` with only the `kept` delays, a mask."""
    spreads = None if linear.spreads is None else linear.spreads[:, kept]
    return linear._replace(As=linear.As[kept], delays=linear.delays[kept], spreads=spreads)


def grain(linear: Linearisation) -> Any:
    """One over the largest modulus of a root that the nodes of its integrals resolve."""
    return 0.0 if linear.spreads is None else linear.spreads[2].max(axis=0, initial=0)


def magnitudes(linear: Linearisation) -> np.ndarray:
    """(state, state): how strongly each state acts on each, at all delays together."""
    return np.abs(linear.A0) + np.abs(linear.As).sum(axis=0)


def rate_scale(linear: Linearisation) -> float:
    """A bound on the modulus of the roots in the right half-plane."""
    return float(magnitudes(linear).sum(axis=1).max())


def neighbourhood(linear: Linearisation, points: Any) -> np.ndarray:
    """The distance over which the determinant changes its character near each point."""
    size = rate_scale(linear) + np.abs(points)
    if not linear.delays.any():
        return size
    if linear.spreads is None:
        return np.minimum(size, 1 / linear.delays.max())
    mean, shape, _ = linear.spreads
    with np.errstate(divide="ignore"):  # it vanishes where a gamma's factor is singular
        spread = np.maximum(shape, 1) * mean / np.abs(shape + np.multiply.outer(points, mean))
    return np.minimum(size, 1 / (linear.delays - mean + spread).max(axis=-1))


def characteristic_matrix(linear: Linearisation, root: Any) -> Any:
    """Delta(root) = root I - A0 - sum_k As[k] exp(-root delays[k]), for one root or an array."""
    root, factors = _with_delay_factors(linear, root)
    return root[..., None] * np.eye(len(linear.A0)) - linear.A0 - _weighted(factors, linear.As)


def characteristic_slope(linear: Linearisation, root: Any) -> Any:
    """The derivative of `characteristic_matrix` in `root`."""
    root, factors = _with_delay_factors(linear, root)
    lengths = local_delay(linear.delays, linear.spreads, root)
    return np.eye(len(linear.A0)) + _weighted(factors * lengths, linear.As)


def characteristic_change(linear: Linearisation, change: Linearisation, root: Any) -> Any:
    """The derivative of `characteristic_matrix` as the arrays of `linear` move by `change`."""
    root, factors = _with_delay_factors(linear, root)
    longer = delay_change(linear.spreads, root, change.delays, change.spreads)
    by_delays = _weighted(root * factors * longer, linear.As)
    return by_delays - change.A0 - _weighted(factors, change.As)


def _with_delay_factors(linear: Linearisation, root: Any) -> tuple[Any, Any]:
    """`root` and each delay's factor, both with a new last axis for the delays."""
    root = namespace(linear.delays, linear.spreads, root).asarray(root)[..., None]
    return root, factor(linear.delays, linear.spreads, root)


def _weighted(weights: Any, matrices: Any) -> Any:
    """The sum of weights[..., k] matrices[k]. On small arrays this is quicker than tensordot."""
    count, rows, columns = matrices.shape
    total = weights @ matrices.reshape(count, rows * columns)
    return total.reshape(*weights.shape[:-1], rows, columns)
