"""A step's polynomial, taken from the solver's own interpolant."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.base import State
from .._solve.methods import PROBE
from .._solve.ring import Piece, Time, inverse


def nodes(degree: int) -> Float[np.ndarray, " node"]:
    """Chebyshev's points as shares of a step, without its start."""
    return (1 - np.cos(np.pi * np.arange(1, degree + 1) / degree)) / 2


def straight(start: Time, y0: Array, slope: Array, degree: int) -> Piece:
    rows = jnp.stack([y0, slope, *[jnp.zeros_like(y0)] * (degree - 1)])
    return Piece(start, jnp.zeros(()), rows)


def sampled(interpolant: Callable[[Time], Array], line: Piece, end: Time, y1: Array) -> Piece:
    """The piece from the start of `line` to (end, y1). `interpolant` takes the time since then."""
    y0, slope = line.coefficients[:2]
    h, shares = end - line.start, nodes(len(line.coefficients) - 1)
    samples = jnp.vstack([jax.vmap(interpolant)(h * shares[:-1]), y1])
    weights = np.linalg.inv(shares[:, None] * np.vander(shares, increasing=True))
    rows = jnp.vstack([y0, weights @ (samples - y0) * inverse(h)])
    rows = jnp.where(_is_rounding(line.start, end, y0, slope), line.coefficients, rows)
    return Piece(line.start, inverse(h), rows)


def interpolation_error(
    rates: Callable[[Time, State], State], dense: diffrax.AbstractLocalInterpolation
) -> State:
    """An implicit solver's cubic is less accurate than its steps. Its defect says by how much."""
    h = jnp.asarray(dense.t1 - dense.t0)
    t = h * PROBE + dense.t0
    y, slope = jax.jvp(dense.evaluate, (t,), (jnp.ones_like(t),))
    # In a stiff state a small error makes a large defect, which this undoes.
    damping = jnp.eye(len(y)) - h / 4 * jax.jacfwd(rates, 1)(t, y)
    error = jnp.linalg.solve(damping, h / 3 * (rates(t, y) - slope))
    return jnp.maximum(jnp.abs(error) - 100 * jnp.finfo(float).eps * jnp.abs(y), 0)


def _is_rounding(t0: Time, t1: Time, y0: Array, slope: Array) -> Bool[Array, " state"]:
    """Whether a step is so short that differences of its values would give slopes of noise.

    The steps between break points that nearly coincide are. A line serves there, and derivatives
    in a delay depend on its slope.
    """
    brief = t1 - t0 <= 1e-7 + 1e-9 * jnp.abs(t0)
    return brief & (jnp.abs((t1 - t0) * slope) <= 1e-6 * jnp.abs(y0))


class Interpolation(diffrax.AbstractLocalInterpolation):
    """The solver's own, or a line where that would be noise."""

    t0: Time
    t1: Time
    inner: diffrax.AbstractLocalInterpolation
    y0: State
    slope: State

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        is_line = _is_rounding(self.t0, self.t1, self.y0, self.slope)
        return jnp.where(is_line, self.y0 + (t0 - self.t0) * self.slope, self.inner.evaluate(t0))


class Interpolating(eqx.Module):
    """An `interpolation_cls`. Two are equal when their solvers' are, which spares a compile."""

    inner_cls: Callable[..., diffrax.AbstractLocalInterpolation] = eqx.field(static=True)

    def __call__(self, *, t0: Time, t1: Time, inner: Any, y0: State, slope: State) -> Interpolation:
        return Interpolation(t0, t1, self.inner_cls(t0=t0, t1=t1, **inner), y0, slope)
