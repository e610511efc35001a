"""The derivatives of characteristic roots, from integrals on a small circle about each.

The mean of the roots inside a fixed circle is a contour integral of the characteristic matrix.
Differentiating that integral gives derivatives of every order, without eigenvectors, and holds
for a repeated root too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._support.batches import namespace
from .._support.errors import NumericalError
from .blocks import blocks, groups
from .counting import log_slope
from .factors import effective_delay
from .linear import (
    Linearisation,
    characteristic_change,
    characteristic_matrix,
    characteristic_slope,
    neighbourhood,
    on_host,
)
from .rightmost import rightmost_roots
from .totals import total_count

_CIRCLE = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)
CLEARANCE = 0.05  # radius over distance to the next root: to the 12th power it is rounding error
_RADII = 10.0 ** -np.arange(1.5, 12)  # to try, relative to a root's neighbourhood
_FAR_LEFT = 25  # from exp(25) on, a delayed term leaves too few digits of the others


class Circles(NamedTuple):
    """A circle about each root that holds no other."""

    root: Any  # -inf where the equation has no more roots, NaN where they are unverified
    radius: Any
    multiplicity: Any
    group: Any  # (state,): the determinant depends only on entries within a group
    totals: Any  # how many roots at zero do not count


def circles(linear: Linearisation, count: int) -> Circles:
    """Exactly `count` verified roots and their circles, by a callback if `linear` is traced."""
    if not any(isinstance(part, jax.core.Tracer) for part in linear):  # pyright: ignore[reportAttributeAccessIssue]
        return _circles(on_host(linear), count)
    nan = np.full(count, np.nan)
    unverified = Circles(nan * (1 + 1j), nan, nan, np.zeros(len(linear.A0)), np.zeros(()))
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), unverified)

    def on_values(linear: Linearisation) -> Circles:
        try:
            return _circles(on_host(linear), count)
        except NumericalError:
            return unverified

    return jax.pure_callback(on_values, shapes, linear, vmap_method="sequential")


def _circles(linear: Linearisation, count: int) -> Circles:
    found, parts = rightmost_roots(linear, count), blocks(linear)
    sizes = [_isolate(parts, root) for root in found] or [(1.0, 1)]
    radius, multiplicity = np.pad(np.transpose(sizes), ((0, 0), (0, count)), "edge")[:, :count]
    group, totals = np.zeros(len(linear.A0)), np.asarray(sum(map(total_count, parts)), float)
    for number, states in enumerate(groups(linear)):
        group[states] = number
    padded = np.pad(found, (0, count - len(found)), constant_values=-np.inf)
    return Circles(padded, radius, multiplicity, group, totals)


def _isolate(parts: list[Linearisation], root: complex) -> tuple[float, int]:
    """The radius of a circle that is far from all other roots, and how many roots it holds."""
    rooms = [float(neighbourhood(part, root)) for part in parts]
    radii = min(filter(None, rooms), default=1.0) * _RADII
    offsets = radii[:, None] * _CIRCLE
    slopes = sum(log_slope(part, (root + offsets).ravel())[0] for part in parts)
    with np.errstate(all="ignore"):
        weights = offsets * np.reshape(slopes, offsets.shape)
        inside = np.round(weights.mean(axis=1).real)
        # About a lone root the weights are constant: other roots, and rounding, make them vary.
        ripple = np.abs(weights - inside[:, None]).max(axis=1)
    clean = np.flatnonzero((ripple < CLEARANCE) & (inside > 0))
    if not len(clean):
        raise NumericalError(f"The root {root:.6g} is too close to others to be differentiated.")
    best = clean[inside[clean].argmin()]
    return float(radii[best]), int(inside[best])


@jax.custom_jvp
def attach(linear: Linearisation, found: Circles) -> Complex[Array, " root"]:
    """`found.root`, with the derivatives that it has through `linear`."""
    return jnp.asarray(found.root)


@attach.defjvp
def _(primals: tuple[Linearisation, Circles], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    linear, found = primals[0], jax.lax.stop_gradient(primals[1])
    exists = found.root.real != -jnp.inf

    def slope(root: Any, radius: Any) -> Any:
        return root_slopes(near(linear, found, root), [tangents[0]], root, radius, found.totals)[0]

    slopes = jax.vmap(slope)(
        jnp.where(exists, found.root, found.root[exists.sum() - 1]), found.radius
    )
    return attach(linear, found), jnp.where(exists, slopes, 0)


def root_slopes(
    linear: Linearisation, changes: list[Linearisation], root: Any, radius: Any, totals: Any = 0
) -> Any:
    """(change, ...): the derivative of `root`, one or an array, along each of `changes`.

    A change must keep the number of `totals`. Their roots stay at zero, so they add nothing to
    the integral of the change, and only have to be left out of the roots that share it.
    """
    xp = namespace(*linear, root)
    offsets = xp.asarray(radius)[..., None] * _CIRCLE
    points = xp.asarray(root)[..., None] + offsets
    weights = offsets[..., None, None] * xp.linalg.inv(characteristic_matrix(linear, points))
    integral = functools.partial(xp.einsum, "...cji,...cij->...", weights)
    moved = xp.array([integral(characteristic_change(linear, each, points)) for each in changes])
    inside = integral(characteristic_slope(linear, points)) - totals * (offsets / points).sum(-1)
    slopes = -moved / inside
    return xp.where(root.imag == 0, slopes.real, slopes)


def near(linear: Linearisation, found: Circles, root: Any) -> Linearisation:
    """`linear` without the delayed terms that the determinant lacks, if they are huge at `root`."""
    exponents = -root * effective_delay(linear.delays, linear.spreads, root)
    far = ~(exponents.real <= _FAR_LEFT)[:, None, None]
    unfelt = far & (found.group[:, None] != found.group)
    return linear._replace(As=namespace(linear.As, unfelt).where(unfelt, 0, linear.As))
