"""What each delay makes of exp(z t): the factor exp(-z * effective_delay(z)).

`spreads` is None, or has three rows like `delays`: the mean and the shape of the gamma
distribution that spreads each delay (0 and 1 for a plain one), and its grain. A gamma gives the
factor exp(-z (delay - mean)) (1 + z mean / shape)^-shape. A delay with a grain is one node of a
quadrature, which stands for its integral only while |z| grain < 1.

`z` broadcasts against `delays`. All but `held` work in JAX too.
"""

import math
from typing import Any

import numpy as np

from .._support.batches import namespace

LARGEST_EXPONENT = 600.0  # beyond it, a delayed term that is zero would become 0 * inf

# Within this distance of zero `mean_decay` would cancel, and its series is exact to rounding.
SERIES_RADIUS = 0.25
SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(13)]
# The same for `_log_remainder`.
_LOG_RADIUS = 0.05
_LOG_SERIES = [(-1) ** (k + 1) / (k + 2) for k in range(12)]


def effective_delay(delays: Any, spreads: Any, z: Any) -> Any:
    """The plain delay that would have the same factor at `z`."""
    if spreads is None:
        return delays
    x = z * spreads[0] / spreads[1]
    return delays + spreads[0] * x * _log_remainder(x)


def factor(delays: Any, spreads: Any, z: Any) -> Any:
    """exp(-z * effective_delay), kept finite."""
    exponent = -z * effective_delay(delays, spreads, z)
    xp = namespace(exponent)
    return xp.exp(xp.where(exponent.real > LARGEST_EXPONENT, LARGEST_EXPONENT, exponent))


def local_delay(delays: Any, spreads: Any, z: Any) -> Any:
    """The derivative of z * effective_delay in z."""
    if spreads is None:
        return delays
    return delays - spreads[0] + spreads[0] / (1 + z * spreads[0] / spreads[1])


def delay_change(spreads: Any, z: Any, by_delays: Any, by_spreads: Any) -> Any:
    """The derivative of `effective_delay` as the delays and the spreads move."""
    if spreads is None:
        return by_delays
    scale = spreads[0] / spreads[1]
    x = z * scale
    by_shape = scale * x * (1 / (1 + x) + _log_remainder(x))
    return by_delays - by_spreads[0] * x / (1 + x) + by_spreads[1] * by_shape


def held(delays: Any, spreads: Any, z: Any) -> tuple[np.ndarray, np.ndarray]:
    """(1 - factor) / z, which a flow exp(z t) has on its way through the delay; and its slope."""
    length = effective_delay(delays, spreads, z)
    mean, change = mean_decay(z * length)
    slope = change * length**2
    if spreads is not None:
        x = z * spreads[0] / spreads[1]
        shortening = spreads[0] ** 2 / spreads[1] * (1 / (1 + x) + _log_remainder(x))
        slope = slope - shortening * factor(length, None, z)
    return mean * length, slope


def mean_decay(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of exp(-u s) over s from 0 to 1, which is (1 - exp(-u)) / u; and its derivative."""
    small, series = np.abs(u) < SERIES_RADIUS, np.polynomial.Polynomial(SERIES)
    near, far = np.where(small, u, 0), np.where(small, 1, u)
    decay = np.exp(np.where(-np.real(far) > LARGEST_EXPONENT, LARGEST_EXPONENT, -far))
    mean = np.where(small, series(near), (1 - decay) / far)
    return mean, np.where(small, series.deriv()(near), (decay - mean) / far)


def _log_remainder(x: Any) -> Any:
    """(log(1 + x) - x) / x^2."""
    xp, small = namespace(x), abs(x) < _LOG_RADIUS
    near, far = xp.where(small, x, 0), xp.where(small, 1, x)
    series: Any = _LOG_SERIES[-1]
    for coefficient in _LOG_SERIES[-2::-1]:
        series = series * near + coefficient
    return xp.where(small, series, (xp.log(1 + far) - far) / far**2)
