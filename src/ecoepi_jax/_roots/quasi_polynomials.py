"""Evaluating a `Determinant` and its derivative, in real arithmetic, which XLA vectorises."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from .._support.kernel import computed_once
from .determinants import Determinant
from .factors import SERIES, SERIES_RADIUS

Pair = tuple[Any, Any]  # real and imaginary parts

_PADE = [math.comb(11, k) / math.perm(22, k) for k in range(12)]


def polynomial(coefficients: Any, z: Pair) -> tuple[Pair, Pair]:
    """A polynomial, whose coefficients are (power, ...), and its derivative."""
    *lower, leading = coefficients
    value, slope = (leading * z[0] + lower.pop(), leading * z[1]), (leading, 0.0)
    for coefficient in reversed(lower):
        slope, value = _plus(_times(slope, z), value), _times(value, z)
        value = value[0] + coefficient, value[1]
    return value, slope


def polynomial_on_axis(coefficients: Any, z: Pair) -> tuple[Pair, Pair]:
    """`polynomial` where Re z = 0, so that the even and odd powers separate."""
    w, slopes = z[1], [power * c for power, c in enumerate(coefficients)][1:]
    value, slope = (
        (horner(c[::2], -(w**2)), w * horner(c[1::2], -(w**2)))
        for c in (list(coefficients), slopes)
    )
    return value, slope


def evaluate(
    polynomial: Any, coefficients: Any, z: Pair, factors: tuple[Pair, Pair]
) -> tuple[Pair, Pair]:
    """The sum of the polynomials, all but the first times its factor; and its derivative."""
    value, slope = polynomial(coefficients[0], z)
    if len(coefficients) == 1:
        return value, slope
    terms = _product(polynomial(jnp.unstack(coefficients[1:], axis=1), z), factors)
    q, dq = ((sum(real), sum(imaginary)) for real, imaginary in terms)
    return _plus(value, q), _plus(slope, dq)


def term_factors(determinant: Determinant, z: Pair, weights: Any) -> tuple[Pair, Pair]:
    """weight exp(-i lag Im z) times each term's further factors, and the derivative in z."""
    lags, windows = determinant.lags, determinant.windows
    value = _rotation(z[1] * lags[1:], weights)
    factors = value, (-lags[1:] * value[0], -lags[1:] * value[1])
    for window in windows[:, 1:]:
        mean, change = _mean_decay((z[0] * window, z[1] * window))
        factors = _product(factors, (mean, (window * change[0], window * change[1])))
    for scale, shape in zip(determinant.scales[:, 1:], determinant.shapes[:, 1:], strict=True):
        u, v = 1 + z[0] * scale, z[1] * scale
        square = u**2 + v**2
        logarithm = computed_once((jnp.arctan2(v, u), jnp.log(square) / 2))
        gamma = _rotation(shape * logarithm[0], jnp.exp(-shape * logarithm[1]))
        share = -shape * scale / square
        factors = _product(factors, (gamma, _times(gamma, (share * u, -share * v))))
    return factors


def largest_factors(determinant: Determinant, x: Any) -> Any:
    """(term, lane): the further factors at the real point `x`; NaN left of a gamma's edge.

    On the line through `x` each is largest there, and so are its derivatives.
    """
    sizes = real_means(x * determinant.windows).prod(axis=0)
    for scale, shape in zip(determinant.scales, determinant.shapes, strict=True):
        sizes *= jnp.exp(-shape * jnp.log1p(x * scale))
    return sizes


def longest_lags(determinant: Determinant, x: Any) -> Any:
    """(term, lane): by how much each derivative can raise a term's factors, on the line at `x`."""
    spread = zip(determinant.scales, determinant.shapes, strict=True)
    gammas = ((shape + 1) * scale / (1 + x * scale) for scale, shape in spread)
    return sum(gammas, determinant.lags + sum(determinant.windows))


def _rotation(angle: Any, length: Any) -> Pair:
    """length exp(-i angle), to rounding, by a Padé approximant: XLA's sine is not vectorised."""
    angle = angle - 2 * math.pi * jnp.floor(angle * (0.5 / math.pi) + 0.5)
    even, odd = horner(_PADE[::2], -(angle**2)), angle * horner(_PADE[1::2], -(angle**2))
    even, odd = computed_once((even, odd))
    scale = computed_once(length / (even**2 + odd**2))
    return scale * (even**2 - odd**2), scale * -2 * even * odd


def _mean_decay(u: Pair) -> tuple[Pair, Pair]:
    """`factors.mean_decay` in real arithmetic."""
    square, decay = u[0] ** 2 + u[1] ** 2, _rotation(u[1], jnp.exp(-u[0]))
    inverse = u[0] / square, -u[1] / square
    mean = _times((1 - decay[0], -decay[1]), inverse)
    far = mean, _times((decay[0] - mean[0], decay[1] - mean[1]), inverse)
    small = square < SERIES_RADIUS**2
    return jax.tree.map(lambda a, b: jnp.where(small, a, b), polynomial(SERIES, u), far)


def real_means(u: Any) -> Any:
    return jnp.where(u == 0, 1, -jnp.expm1(-u) / u)


def horner(coefficients: Any, x: Any) -> Any:
    *lower, result = coefficients
    for coefficient in reversed(lower):
        result = result * x + coefficient
    return result


def _product(a: tuple[Pair, Pair], b: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
    """The product of two functions, each given with its derivative."""
    return _times(a[0], b[0]), _plus(_times(a[1], b[0]), _times(a[0], b[1]))


def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _plus(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]
