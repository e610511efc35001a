"""Distributed delays: `integral` and `gamma_delay`, and the rules by which they are summed.

Each tool sums them in its own way. The analyses see a few discrete delays (`at_nodes`), which
they check against `fine_rule`. The solver integrates its own past under error control.
Outside the equations, as in an initial value, there is no past and `fine_rule` serves.
"""

import contextlib
import contextvars
import functools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.errors import InputError
from .base import Scalar

NODES, MOST_NODES = 24, 200
_TAIL = 40.0  # a gamma kernel is cut off where it has fallen by this many powers of e
_PANELS, _PANEL_NODES = 64, 8

Integrand = Callable[[Any], Any]


class Window(NamedTuple):
    low: Any
    high: Any
    nodes: int


class Gamma(NamedTuple):
    mean: Any
    shape: Any

    def log_range(self) -> tuple[Array, Array]:
        """The least and the greatest log(s / mean) that count."""
        depth = _TAIL / jax.lax.stop_gradient(jnp.asarray(self.shape, float))
        spread = depth + jnp.sqrt(2 * depth)
        return -spread, jnp.log1p(spread)

    def weight(self, log_share: Array) -> Array:
        """The density of log(s / mean), but for a factor. Unlike that of s, it is always smooth."""
        return jnp.exp(self.shape * (log_share - jnp.expm1(log_share)))


Kernel = Window | Gamma
Rule = Callable[[Integrand, Kernel], Any]


def integral(
    integrand: Callable[[Scalar], Scalar], low: Scalar, high: Scalar, nodes: int = NODES
) -> Float[Array, ""]:
    """The integral of `integrand(s)` over s from `low` to `high`, for use in a model's `rates`.

    Args:
        integrand: A function of s that may read the past, usually as `past("A", s)`.
        low, high: The limits. They may depend on the parameters, the time and the state.
        nodes: How many Gauss-Legendre nodes stand for it in the analyses, which ask for more
            where they need them. Simulations control their own error.

    Example:
        >>> class Crowded(ee.Model):
        ...     r: float = 1.0
        ...     tau: float = 2.0
        ...     states = ("N",)
        ...     initial = (0.5,)
        ...
        ...     def rates(self, t, y, past):
        ...         mean = ee.integral(lambda s: past("N", s), 0, self.tau) / self.tau
        ...         return [self.r * y[0] * (1 - mean)]
        >>> print(Crowded().rates(0.0, [0.5], lambda state, delay: 0.5)[0].round(9))
        0.25
    """
    _check_arguments("integral", integrand, low, high)
    return _RULE.get()(integrand, Window(low, high, checked_nodes(nodes)))


def gamma_delay(value: Callable[[Scalar], Scalar], mean: Scalar, shape: Scalar) -> Float[Array, ""]:
    """The mean of `value(s)` over delays s with a gamma distribution, for use in `rates`.

    Args:
        value: What something was s ago, such as `lambda s: past("A", s)`.
        mean: The mean delay.
        shape: Any number above zero: 1 is the exponential kernel, and a large one is nearly a
            fixed delay. The variance is mean^2 / shape.

    Example:
        >>> class Lagging(ee.Model):
        ...     m: float = 2.0
        ...     k: float = 2.5
        ...     states = ("N",)
        ...     initial = (0.5,)
        ...
        ...     def rates(self, t, y, past):
        ...         return [y[0] * (1 - ee.gamma_delay(lambda s: past("N", s), self.m, self.k))]
        >>> print(Lagging().rates(0.0, [0.5], lambda state, delay: 0.5)[0])
        0.25
    """
    _check_arguments("gamma_delay", value, mean, shape)
    return _RULE.get()(value, Gamma(mean, shape))


def checked_nodes(nodes: Any) -> int:
    if not (isinstance(nodes, numbers.Real) and nodes in range(2, MOST_NODES + 1)):
        raise InputError(
            f"An integral's nodes must be a whole number from 2 to {MOST_NODES}, not {nodes!r:.40}."
        )
    return int(float(nodes))


def _check_arguments(name: str, function: Any, *given: Any) -> None:
    if not callable(function) or any(map(np.ndim, given)):
        raise InputError(
            f"{name} takes a function and two single numbers: "
            f'{name}(lambda s: past("A", s), 1, self.tau).'
        )


@contextlib.contextmanager
def integrating(rule: Rule) -> Iterator[Rule]:
    """Equations in this context sum their distributed delays by `rule`. Gives the rule before."""
    outer, token = _RULE.get(), _RULE.set(rule)
    try:
        yield outer
    finally:
        _RULE.reset(token)


def at_nodes(integrand: Integrand, kernel: Kernel) -> Any:
    """A window as discrete delays, and a gamma kernel as one at its mean.

    The latter is exact for a constant past, and for a linearisation that knows the kernel.
    """
    if isinstance(kernel, Gamma):
        return _distributed(integrand(_spread(*kernel)))
    low, width = kernel.low, kernel.high - kernel.low
    shares, weights = _gauss_legendre(kernel.nodes)
    terms = [w * integrand(low + width * x) for x, w in zip(shares, weights, strict=True)]
    return _distributed(width * sum(terms[1:], terms[0]))


def fine_rule(integrand: Integrand, kernel: Kernel, panels: int = _PANELS) -> Array:
    """A fixed rule with many nodes, for a smooth integrand; more for a window that has more."""
    more = math.ceil(kernel.nodes / NODES) if isinstance(kernel, Window) else 1
    places, weights = fine_nodes(kernel, more * panels)
    return jnp.tensordot(weights, jax.vmap(integrand)(places), 1)


def fine_nodes(kernel: Kernel, panels: int = _PANELS) -> tuple[Float[Array, " node"], Array]:
    """The values of s, and their weights."""
    if isinstance(kernel, Gamma):
        return _gamma_nodes(kernel, panels)
    places, sizes = _between(np.linspace(0, 1, panels + 1))
    return kernel.low + (kernel.high - kernel.low) * places, (kernel.high - kernel.low) * sizes


@functools.partial(jax.jit, static_argnums=1)  # eagerly, each operation would be compiled apart
def _gamma_nodes(kernel: Gamma, panels: int) -> tuple[Array, Array]:
    # Even steps in s follow an oscillation in the tail, and those in log s the kernel's start.
    low, high = kernel.log_range()
    even = jnp.log(jnp.linspace(jnp.exp(low), jnp.exp(high), panels + 1)[1:])
    # The latter widen by a constant factor, since a small shape has its weight spread over decades.
    steps = jnp.log1p(even[0] - low) * np.linspace(1, 0, panels // 4 + 1)[:-1]
    graded = even[0] - jnp.expm1(steps)
    places, sizes = _between(jnp.concatenate([graded, even]))
    sizes *= kernel.weight(places)
    return kernel.mean * jnp.exp(places), sizes / sizes.sum()


def _between(edges: Any) -> tuple[Any, Any]:
    """The nodes and the weights of a panel between each two `edges`."""
    shares, weights = map(np.array, _gauss_legendre(_PANEL_NODES))
    widths = (edges[1:] - edges[:-1])[:, None]
    return (edges[:-1, None] + widths * shares).ravel(), (widths * weights).ravel()


@functools.cache
def _gauss_legendre(count: int) -> tuple[list[float], list[float]]:
    """On 0 to 1. The weights' decimals add up to exactly 1, so that a total's flows cancel."""
    places, weights = np.polynomial.legendre.leggauss(count)
    digits = np.round(weights / 2 * 1e15).astype(np.int64)
    digits[count // 2] += 10**15 - digits.sum()
    return ((places + 1) / 2).tolist(), (digits / 1e15).tolist()


# The reader of structure knows these two by their names.
@jax.jit
def _distributed(value: Scalar) -> Array:
    return 1.0 * jnp.asarray(value)


@jax.jit
def _spread(mean: Scalar, shape: Scalar) -> Array:
    return jnp.asarray(mean) + 0.0 * shape


_RULE: contextvars.ContextVar[Rule] = contextvars.ContextVar("rule", default=at_nodes)
