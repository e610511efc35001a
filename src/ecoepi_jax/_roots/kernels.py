"""The two kernels on quasi-polynomials: one polishes a root, the other counts roots.

They know no model, and use real arithmetic only, which every back end vectorises. The arrays are
those of a `Determinant`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from .._support.batches import repeat_while
from .totals import SERIES, SERIES_RADIUS

_Pair = tuple[Any, Any]  # real and imaginary parts

_NEWTON_STEPS = 16
_CONVERGED = 1e-8  # after a relative step this short, what is left is its square: rounding
_COUNTING_STEPS = 4000
_DRIFT = 0.9  # one step loses at most this share of the determinant, so it cannot pass zero
_DOMINANT = 0.98  # once the other terms are this share of the leading one, no further turn comes
_PADE = [math.comb(11, k) / math.perm(22, k) for k in range(12)]


def polish_root(
    _: None, coefficients: Any, errors: Any, lags: Any, windows: Any, guess: Any
) -> tuple[Any, ...]:
    """Newton's method from `guess` (2, lane): the root's two parts, and a bound on its error.

    The bound is infinite where the iteration did not converge.
    """

    def iterate(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, y, _, _ = carry
        weights = jnp.exp(-x * lags[1:])
        factors = _factors(lags, windows, (x, y), weights)
        (u, v), (du, dv) = _evaluate(_polynomial, coefficients, (x, y), factors)
        slope = du**2 + dv**2
        dx, dy = (u * du + v * dv) / slope, (v * du - u * dv) / slope
        return x - dx, y - dy, dx**2 + dy**2, slope

    def unfinished(carry: tuple[Any, ...]) -> Any:
        x, y, step, _ = carry
        return (step > _CONVERGED**2 * (x**2 + y**2)).any()

    start = *guess, *jnp.full_like(guess, jnp.inf)
    x, y, step, slope = repeat_while(iterate, start, _NEWTON_STEPS, unfinished)
    modulus = jnp.sqrt(x**2 + y**2)
    weights = jnp.exp(-x * lags) * _real_means(x * windows).prod(axis=0)
    noise = sum(_horner(jnp.unstack(errors, axis=1), modulus) * weights)
    error = noise / jnp.sqrt(slope)
    converged = jnp.sqrt(step) <= _CONVERGED * modulus + error
    return x, jnp.abs(y), jnp.where(converged, error, jnp.inf)


def count_roots(
    degree: Any, coefficients: Any, errors: Any, lags: Any, windows: Any, line: Any
) -> tuple[Any]:
    """The number of roots whose real part exceeds `line[0]`; -1 where it cannot be proved.

    It follows p(line + i w) up from w = 0, with a first step of about `line[1]`. A bound on p''
    keeps each step so short that p turns by less than a right angle, so no turn is missed.
    """
    real, first_step = line
    weights = jnp.exp(-real * lags)
    shifted = _shifted(coefficients * weights[:, None], real)
    # On the line, each factor is largest where it is real, and so are its derivatives.
    means = _real_means(real * windows).prod(axis=0)
    sizes = jnp.abs(shifted) * means[:, None]
    bend = _second_derivative_bound(sizes, lags + windows.sum(axis=0))
    noise = sum(errors * (weights * means)[:, None])
    rest = _beyond_leading(sizes, degree, real, windows)

    def advance(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        w, reach, (u, v, growth), turns, status = carry
        size = jnp.sqrt(u**2 + v**2)
        curve = _horner(bend, w + reach) / size
        # The step at which curve step^2 / 2 - growth step = drift, in the form that cannot cancel.
        root = jnp.sqrt(growth**2 + 2 * _DRIFT * curve)
        rising = growth > 0
        safe = jnp.where(rising, root + growth, 2 * _DRIFT) / jnp.where(
            rising, curve, root - growth
        )
        clear = size > 4 * _horner(noise, jnp.abs(real) + w)
        status = jnp.where(clear & (status >= 0), jnp.where(_horner(rest, w) < 0, 1.0, 0.0), -1.0)
        w = w + jnp.where(status == 0, jnp.minimum(safe, reach), 0)
        factors = _factors(lags, windows, (real, w), 1.0)
        (new_u, new_v), (du, dv) = _evaluate(_polynomial_on_axis, shifted, (0.0, w), factors)
        point = new_u, new_v, (new_v * du - new_u * dv) / (new_u**2 + new_v**2)
        crossed = ((new_v < 0) != (v < 0)) & ((u * new_v - v * new_u > 0) == (new_v < 0))
        turns = turns + jnp.where(crossed, jnp.where(new_v < 0, 1.0, -1.0), 0.0)
        reach = 1.5 * jnp.clip(safe, reach / 8, 4 * reach)
        return w, reach, point, turns, status

    def unfinished(carry: tuple[Any, ...]) -> Any:
        return (carry[-1] == 0).any()

    zero, at_zero = jnp.zeros_like(real), sum(shifted[:, 0] * means)
    start = zero, first_step, (at_zero, zero, zero), zero, zero
    _, _, (u, v, _), turns, status = repeat_while(advance, start, _COUNTING_STEPS, unfinished)
    angle = jnp.arctan2(jnp.where(v == 0, 0, v), u)
    count = jnp.round(degree / 2 - 2 * turns - angle / jnp.pi + (at_zero < 0))
    return (jnp.where(status == 1, count, -1),)


def _polynomial(coefficients: Any, z: _Pair) -> tuple[_Pair, _Pair]:
    """A polynomial, whose coefficients are (power, ...), and its derivative."""
    *lower, leading = coefficients
    value, slope = (leading * z[0] + lower.pop(), leading * z[1]), (leading, 0.0)
    for coefficient in reversed(lower):
        slope, value = _plus(_times(slope, z), value), _times(value, z)
        value = value[0] + coefficient, value[1]
    return value, slope


def _polynomial_on_axis(coefficients: Any, z: _Pair) -> tuple[_Pair, _Pair]:
    """`_polynomial` where Re z = 0, so that the even and odd powers separate."""
    w, slopes = z[1], [power * c for power, c in enumerate(coefficients)][1:]
    value, slope = (
        (_horner(c[::2], -(w**2)), w * _horner(c[1::2], -(w**2)))
        for c in (list(coefficients), slopes)
    )
    return value, slope


def _evaluate(
    polynomial: Any, coefficients: Any, z: _Pair, factors: tuple[_Pair, _Pair]
) -> tuple[_Pair, _Pair]:
    """The sum of the polynomials, all but the first times its factor; and its derivative."""
    value, slope = polynomial(coefficients[0], z)
    if len(coefficients) == 1:
        return value, slope
    terms = _product(polynomial(jnp.unstack(coefficients[1:], axis=1), z), factors)
    q, dq = ((sum(real), sum(imaginary)) for real, imaginary in terms)
    return _plus(value, q), _plus(slope, dq)


def _factors(lags: Any, windows: Any, z: _Pair, weights: Any) -> tuple[_Pair, _Pair]:
    """weight exp(-i lag Im z) times each mean_decay(z window), and the derivative in z."""
    value = _rotation(z[1] * lags[1:], weights)
    factors = value, (-lags[1:] * value[0], -lags[1:] * value[1])
    for window in windows[:, 1:]:
        mean, change = _mean_decay((z[0] * window, z[1] * window))
        factors = _product(factors, (mean, (window * change[0], window * change[1])))
    return factors


def _rotation(angle: Any, length: Any) -> _Pair:
    """length exp(-i angle), to rounding, by a Padé approximant: XLA's sine is not vectorised."""
    angle = angle - 2 * math.pi * jnp.floor(angle * (0.5 / math.pi) + 0.5)
    even, odd = _horner(_PADE[::2], -(angle**2)), angle * _horner(_PADE[1::2], -(angle**2))
    square = even**2 + odd**2
    return length * (even**2 - odd**2) / square, length * -2 * even * odd / square


def _mean_decay(u: _Pair) -> tuple[_Pair, _Pair]:
    """`totals.mean_decay` in real arithmetic."""
    square, decay = u[0] ** 2 + u[1] ** 2, _rotation(u[1], jnp.exp(-u[0]))
    inverse = u[0] / square, -u[1] / square
    mean = _times((1 - decay[0], -decay[1]), inverse)
    far = mean, _times((decay[0] - mean[0], decay[1] - mean[1]), inverse)
    small = square < SERIES_RADIUS**2
    return jax.tree.map(lambda a, b: jnp.where(small, a, b), _polynomial(SERIES, u), far)


def _real_means(u: Any) -> Any:
    return jnp.where(u == 0, 1, -jnp.expm1(-u) / u)


def _beyond_leading(sizes: Any, degree: Any, real: Any, windows: Any) -> Any:
    """A polynomial in w. Once it is negative the leading power outweighs the others, for good."""
    leading = jnp.arange(sizes.shape[1])[:, None] == degree
    sizes = sizes.at[0].set(jnp.where(leading, -_DOMINANT, sizes[0]))
    if not len(windows):
        return sum(sizes)
    # A term with a window can have the leading power, but fades as 1 / w. So all is times w.
    window = windows.max(axis=0)[:, None]
    fading = (1 + jnp.exp(-real * window)) / (window * _real_means(real * window))
    same, raised = (jnp.pad(sizes, ((0, 0), ends, (0, 0))) for ends in ((0, 1), (1, 0)))
    return sum(jnp.where(window > 0, same * fading, raised))


def _shifted(coefficients: Any, origin: Any) -> Any:
    """The coefficients in powers of z - origin."""

    def times_z_plus(result: Any, coefficient: Any) -> tuple[Any, None]:
        return origin * result + jnp.concatenate([coefficient[:, None], result[:, :-1]], 1), None

    by_power = jnp.moveaxis(coefficients, 1, 0)
    return jax.lax.scan(times_z_plus, jnp.zeros_like(coefficients), by_power, reverse=True)[0]


def _second_derivative_bound(sizes: Any, lags: Any) -> Any:
    """A polynomial in w, increasing, that bounds |p''| on the axis up to w."""
    powers = jnp.arange(1, sizes.shape[1])[:, None]
    for _ in range(2):
        sizes = lags[:, None] * sizes + jnp.pad(powers * sizes[:, 1:], ((0, 0), (0, 1), (0, 0)))
    return sum(sizes)


def _horner(coefficients: Any, x: Any) -> Any:
    *lower, result = coefficients
    for coefficient in reversed(lower):
        result = result * x + coefficient
    return result


def _product(a: tuple[_Pair, _Pair], b: tuple[_Pair, _Pair]) -> tuple[_Pair, _Pair]:
    """The product of two functions, each given with its derivative."""
    return _times(a[0], b[0]), _plus(_times(a[1], b[0]), _times(a[0], b[1]))


def _times(a: _Pair, b: _Pair) -> _Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _plus(a: _Pair, b: _Pair) -> _Pair:
    return a[0] + b[0], a[1] + b[1]
