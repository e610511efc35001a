"""A distributed delay in a run: Gauss-Kronrod panels of the widths that its error allows.

A panel never crosses a jump or a corner of the past, and its end moves with that. So the value has
the right derivative too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._model.distributed import Gamma, Kernel

Number = Float[Array, ""]

_MOST_PANELS = 4096  # rejected ones included; each can span a few oscillations
_NARROWEST = 1e-13  # of the range: a jump inside such a panel does not count
_WIDEST = 12  # over the kernel's nodes, of the range: so that a narrow peak meets some node
_PROBES = np.array([0.41, 0.63, 0.87])  # shares of the range, for the integrand's typical size


def _kronrod() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On 0 to 1: the nodes, their weights, and three estimates of the error.

    The first is the difference from Gauss's seven nodes. The others compare the fifteen's curve
    with a node beside each end, for a jump between the last of them and the end would go unseen.
    """
    gauss, of_gauss = np.polynomial.legendre.leggauss(7)
    added = [0.2077849550078985, 0.5860872354676911, 0.8648644233597691, 0.9914553711208126]
    nodes = np.concatenate([gauss, added, np.negative(added), [1e-9 - 1, 1 - 1e-9]])
    values = np.polynomial.legendre.legvander(nodes, 14)
    coefficients = np.pad(np.linalg.inv(values[:15]), ((0, 0), (0, 2)))
    at_ends = (np.eye(17) - values @ coefficients)[15:] * (1 - added[-1]) / 2
    errors = np.vstack([coefficients[0] - np.pad(of_gauss / 2, (0, 10)), at_ends])
    return (nodes + 1) / 2, coefficients[0], errors


_NODES, _WEIGHTS, _ERRORS = _kronrod()


class _March(NamedTuple):
    x: Number
    wanted: Number
    total: Number
    mass: Number  # the integral of the kernel alone
    size: Number  # ... and of the integrand's magnitude
    tried: Array


def ends_of(kernel: Kernel) -> tuple[Any, Any]:
    """The values of s between which the integral is taken."""
    if isinstance(kernel, Gamma):
        return jnp.zeros(()), kernel.mean * jnp.exp(kernel.log_range()[1])
    return jnp.asarray(kernel.low, float), jnp.asarray(kernel.high, float)


def mean_over(
    kernel: Kernel,
    integrand: Callable[..., Number],
    next_break: Callable[[Number], Number],
    tolerance: Number,
    reversible: bool,
) -> Number:
    """The kernel's weighted mean of `integrand`, a function of the share of the way between ends.

    `integrand(share, factor)` multiplies all that it reads by `factor`. `next_break(share)` is the
    first later share at which the past is not smooth.
    """
    if isinstance(kernel, Gamma):  # in log s, where the kernel is smooth whatever its shape
        (low, high), weight, widest = kernel.log_range(), kernel.weight, 0.5
        to_share, from_share = lambda x: jnp.exp(x - high), lambda share: jnp.log(share) + high
        shape = lax.stop_gradient(kernel.shape)
        mass, probes = jnp.sqrt(2 * np.pi / shape) + 1 / shape, (_PROBES - 0.63) * high
    else:
        low, high, weight, widest = (
            jnp.zeros(()),
            jnp.ones(()),
            jnp.ones_like,
            _WIDEST / kernel.nodes,
        )
        to_share = from_share = lambda x: x
        mass, probes = 1.0, _PROBES
    # Where terms cancel in the integrand, the past's own error is more than a share of the rest.
    factors = 1 + tolerance * np.array([[0.0], [1.0]])
    plain, moved = jnp.vectorize(integrand)(to_share(probes), factors)
    floor = lax.stop_gradient(
        mass * (tolerance * jnp.abs(plain) / 100 + jnp.abs(moved - plain)).max()
    )
    span = high - low

    def panel(at: _March) -> _March:
        stop = from_share(next_break(to_share(at.x)))
        end = jnp.minimum(jnp.where((stop > at.x) & (stop < high), stop, high), at.x + at.wanted)
        width = end - at.x
        places = at.x + width * _NODES
        weights = width * weight(places)
        values = weights * jax.vmap(lambda x: integrand(to_share(x), 1.0))(places)
        size = at.size + (_WEIGHTS * jnp.abs(values)).sum()
        ratio = jnp.abs((_ERRORS * values).sum(axis=1)).sum() / (tolerance * size + floor + 1e-300)
        ratio = jnp.maximum(ratio, jnp.abs((_ERRORS[0] * weights).sum()) / (tolerance * mass))
        ratio, tried, size = lax.stop_gradient((ratio, width, size))
        good = ~(ratio > 1) | (tried <= _NARROWEST * span)  # NaN goes on into the result
        growth = jnp.clip(0.85 * ratio ** (-1 / 14), 0.1, jnp.where(good, 4.0, 0.5))
        wanted = jnp.where(
            good & ~(growth < 1), jnp.fmax(at.wanted, tried * growth), tried * growth
        )
        return _March(
            jnp.where(good, end, at.x),
            jnp.clip(wanted, _NARROWEST * span / 2, widest * span),
            at.total + jnp.where(good, (_WEIGHTS * values).sum(), 0),
            at.mass + jnp.where(good, (_WEIGHTS * weights).sum(), 0),
            jnp.where(good, size, at.size),
            at.tried + 1,
        )

    def goes_on(at: _March) -> Array:
        return (at.x < high) & (at.tried < _MOST_PANELS) & ~jnp.isnan(at.total)

    zero = jnp.zeros(())
    start = _March(low, widest * span, zero, zero, zero, jnp.int32(0))
    if reversible:
        found = eqxi.while_loop(goes_on, panel, start, max_steps=_MOST_PANELS, kind="bounded")
    else:
        found = lax.while_loop(goes_on, panel, start)
    return jnp.where(found.x < high, jnp.nan, found.total / found.mass)
