"""What the noise alone does to one path in one step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array

from .kinds import Kind, Layout

Values = list[Any]  # a number for each state, coefficient or process
_NEAR = 0.1  # a step's variance over its population's square, above which zero is within reach
_STRONGEST = 0.25  # the most that this may be for proportional noise, where it is not exact


def kick(
    noise: Layout, function: Callable[[Values], Values], y: Values, h: Array, dw: Values
) -> tuple[Values, dict[int, Array], dict[int, Array]]:
    """`y` after the increments `dw` of a step `h`, where `function(y)` gives the coefficients.

    Also gives, by state, the factor of geometric noise, and whether `h` is too long for the noise.
    """
    geometric, roots = noise.of_kind(Kind.GEOMETRIC), noise.of_kind(Kind.ROOT)
    # A root has no derivative at zero. It is taken beside zero, and left out of the result.
    least = jnp.finfo(float).tiny ** 0.2
    absent = {i: y[i] <= least for i in roots}
    point = [jnp.where(absent[i], least, x) if i in absent else x for i, x in enumerate(y)]
    point = [jnp.ones_like(x) if i in geometric else x for i, x in enumerate(point)]

    def sizes(moved: dict[int, Array]) -> Values:
        found = [jnp.asarray(x, float) for x in function([moved.get(*x) for x in enumerate(point)])]
        for k, states in enumerate(noise.vanishes_with):
            for i in states:
                found[k] = jnp.where(absent[i], 0, found[k])
        return found

    g = sizes({})
    own: dict[int, dict[int, Array]] = {}
    for (i, j), size in zip(noise.places, g, strict=True):
        own.setdefault(i, {})[j] = size
    change: dict[int, Any] = {
        i: sum(size * dw[j] for j, size in row.items()) for i, row in own.items()
    }
    variance = {i: h * sum(size**2 for size in row.values()) for i, row in own.items()}
    near = {i: ~absent[i] & (variance[i] > _NEAR * y[i] ** 2) for i in roots}
    terms = _milstein(noise, sizes, point, own, change, h, dw)
    for (i, j), term in zip(noise.places, terms, strict=False):
        if i not in geometric:
            usable = jnp.isfinite(term)  # not so for the root of a coefficient that is zero
            for k in (k for k in roots if j in own[k]):
                usable &= ~near[k]
            change[i] += jnp.where(usable, term, 0)

    factors = {i: jnp.exp(change[i] - variance[i] / 2) for i in geometric}
    new = [x * factors[i] if i in factors else x + change.get(i, 0) for i, x in enumerate(y)]
    guarded = noise.of_kind(Kind.PROPORTIONAL, Kind.ROOT)
    for i in guarded:
        if i in roots:
            wanted = _near_zero(near[i], y[i], new[i], variance[i])
        else:
            wanted = _kept_positive(y[i], new[i])
        # The change is made through the processes, so that states which share them keep a total.
        share = h * (wanted - new[i]) / jnp.where(variance[i] > least**2, variance[i], jnp.inf)
        for k, row in own.items():
            if k != i and k not in geometric and (shared := row.keys() & own[i].keys()):
                new[k] += share * sum(row[j] * own[i][j] for j in sorted(shared))
        new[i] = wanted
    for i in guarded:  # a neighbour's change may have undone its own
        new[i] = jnp.where((y[i] >= 0) & (new[i] < 0), 0 if i in roots else y[i] / 16, new[i])
    strong = {i: variance[i] > _STRONGEST * y[i] ** 2 + least**4 for i in guarded if i not in roots}
    return new, factors, strong


def _milstein(
    noise: Layout,
    sizes: Callable[[dict[int, Array]], Values],
    point: Values,
    own: dict[int, dict[int, Array]],
    change: dict[int, Any],
    h: Array,
    dw: Values,
) -> Values:
    """Each coefficient's second-order term, without the Lévy areas between processes."""

    def along(direction: dict[int, Array]) -> Values:
        direction = {i: x for i, x in direction.items() if i in noise.moving}
        return jax.jvp(sizes, ({i: point[i] for i in direction},), (direction,))[1]

    if not noise.moving:
        return []
    directions: dict[int, dict[int, Array]] = {group: {} for group in noise.groups}
    for i, j in noise.places:
        direction = directions[noise.groups[j]]
        direction[i] = direction.get(i, 0) + own[i][j]
    whole, each = along(change), {group: along(x) for group, x in directions.items()}
    return [
        (whole[k] * dw[j] - h * each[noise.groups[j]][k]) / 2
        for k, (_, j) in enumerate(noise.places)
    ]


def _kept_positive(old: Array, new: Array) -> Array:
    """`new`, but a fall by more than half bends smoothly away from zero."""
    steep = (old > 0) & (new < old / 2)
    return jnp.where(steep, old * (old / 4 / jnp.where(steep, old - new, 1)), new)


def _near_zero(near: Array, old: Array, new: Array, variance: Array) -> Array:
    """Andersen's quadratic-exponential step: never negative, and of the right mean and variance.

    Clipping at zero would add to the mean, and under weak immigration start outbreaks that no
    shorter step removes. Far from zero this step is Milstein's.
    """
    variance, size = jnp.where(near, variance, 1), jnp.where(near, old, 1)
    z, ratio = (new - old) / jnp.sqrt(variance), variance / size**2
    inverse = 2 / jnp.minimum(ratio, 1.5)
    square = inverse - 1 + jnp.sqrt(inverse * (inverse - 1))
    quadratic = (jnp.sqrt(square) + z) ** 2 / (1 + square)
    survival = 2 / (1 + ratio)
    exponential = jnp.log(jnp.maximum(survival / ndtr(-jnp.minimum(z, 8)), 1)) / survival
    return jnp.where(near, old * jnp.where(ratio > 1.5, exponential, quadratic), new)
