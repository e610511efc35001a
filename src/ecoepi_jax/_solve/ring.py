"""The past, kept as the most recent steps' own polynomials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .rows import Index, get_row, put_row

Time = Float[Array, ""]

# A first guess may extrapolate a piece; beyond this many widths its curvature is only noise.
_FARTHEST = 4.0
_TIME_ROUNDINGS = 32


class Piece(NamedTuple):
    """y(start + x) = c[0] + x * (c[1] + u * (c[2] + u * ...)) with u = x / width.

    The slope c[1] is not scaled by the width, so a step of zero width still has one.
    """

    start: Time
    inverse_width: Time
    coefficients: Float[Array, "power *values"]

    def __call__(self, t: Float[Array, "*#values"]) -> Float[Array, "*values"]:
        c = self.coefficients
        x = t - self.start
        u = jnp.clip(x * self.inverse_width, -_FARTHEST, _FARTHEST).astype(c.dtype)
        value = c[-1]
        for power in range(len(c) - 2, 0, -1):
            value = value * u + c[power]
        return c[0] + x.astype(c.dtype) * value


def inverse(width: Time) -> Time:
    """1 / width, and zero for a step of zero width."""
    return jnp.where(width > 0, 1 / jnp.where(width > 0, width, 1), 0)


def slack(t: Time) -> Time:
    """How far rounding may put two times apart that are meant to be the same."""
    return _TIME_ROUNDINGS * jnp.finfo(float).eps * jnp.abs(lax.stop_gradient(t))


def of_piece(by_slot: Array, number: Index) -> Array:
    """A piece's entry in an array that has one for each slot of a ring."""
    return get_row(by_slot, number & (len(by_slot) - 1))


def put_piece(by_slot: Array, entry: Array, number: Index) -> Array:
    return put_row(by_slot, entry, number & (len(by_slot) - 1))


class Ring(NamedTuple):
    """Piece number i is in slot i modulo the size, which is a power of two."""

    times: Float[Array, "slot 2"]
    coefficients: Float[Array, "slot power stored *lane"]

    @property
    def size(self) -> int:
        return len(self.times)

    def read(self, number: Index) -> Piece:
        times, coefficients = (of_piece(part, number) for part in self)
        return Piece(times[0], times[1], coefficients)

    def open(self, number: Index, start: Time, width: Time) -> "Ring":
        """Date a piece. Doing so before a step reads the ring spares a copy of all the dates."""
        times = jnp.stack([start, inverse(width)])
        return self._replace(times=put_piece(self.times, times, number))

    def fill(self, number: Index, coefficients: Float[Array, "power stored *lane"]) -> "Ring":
        row = _pad(coefficients, 0, self.coefficients.shape[1] - len(coefficients))
        return self._replace(coefficients=put_piece(self.coefficients, row, number))

    def find(self, t: Time, first: Index, last: Index) -> Index:
        """The latest of the pieces `first` to `last` that starts by `t`, or else `first`."""
        ring, t = lax.stop_gradient((self, t))
        return lax.while_loop(
            lambda number: (number < last) & (ring.read(number + 1).start <= t),
            lambda number: number + 1,
            first,
        )

    def search(self, t: Time, first: Index, last: Index) -> Index:
        """As `find`, by bisection, for a piece that may be anywhere."""
        times, t = lax.stop_gradient((self.times, t))

        def halve(turn: Index, number: Index) -> Index:
            later = number + (jnp.int32(self.size // 2) >> turn.astype(jnp.int32))
            corner = later & (self.size - 1), jnp.int32(0)
            start = lax.dynamic_slice(times, corner, (1, 1), allow_negative_indices=False)[0, 0]
            return jnp.where((later <= last) & (start <= t), later, number)

        return lax.fori_loop(0, self.size.bit_length() - 1, halve, first)

    def enlarged(self, size: int, powers: int) -> "Ring":
        """The same pieces, in a ring with at least `size` slots and `powers` rows."""
        slots = jnp.arange(max(size, self.size)) % self.size
        times, coefficients = (part[slots] for part in self) if size > self.size else self
        return Ring(times, _pad(coefficients, 1, powers - coefficients.shape[1]))


def empty_ring(size: int, powers: int, values: Float[Array, "stored *lane"]) -> Ring:
    return Ring(jnp.zeros((size, 2)), jnp.zeros((size, powers, *values.shape), values.dtype))


def _pad(array: Array, axis: int, rows: int) -> Array:
    if rows <= 0:
        return array
    return jnp.pad(array, [(0, rows if i == axis else 0) for i in range(array.ndim)])
