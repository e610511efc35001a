"""`roots` and `sensitivities`: verified on the host, differentiated in JAX.

The mean of the roots inside a fixed circle is a contour integral of the characteristic matrix.
Differentiating that integral gives a root's derivatives of every order, without eigenvectors.
"""

import functools
import numbers
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._errors import InputError, NumericalError, ResultWarning
from .._model.base import Model, State
from .._model.system import structure
from .candidates import neighbourhood
from .counting import log_slope
from .linear import (
    Linearisation,
    assemble,
    blocks,
    characteristic_matrix,
    characteristic_slope,
    coupled,
    linearise,
    nonzero,
    on_host,
)
from .newton import Examined
from .spectrum import rightmost_roots
from .steady import Guess, follow, is_traced, locate

MAX_ROOTS = 200
_CIRCLE = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)


class Circles(NamedTuple):
    """A circle about each root that holds no other."""

    root: Any  # -inf where the equation has no more roots, NaN where they are unverified
    radius: Any
    multiplicity: Any
    coupled: Any  # (state, state): the entries that the determinant depends on


def roots(model: Model, state: Guess, count: int = 6) -> Complex[Array, " root"]:
    """The `count` rightmost characteristic roots at the equilibrium nearest to `state`.

    They are sorted by real part, a root with Im > 0 before its conjugate, and repeated by
    multiplicity. An equation with fewer roots gives those that it has. Derivatives are total:
    the equilibrium moves with the parameters.
    """
    if (
        isinstance(count, bool)
        or not isinstance(count, numbers.Integral)
        or not 0 < count <= MAX_ROOTS
    ):
        raise InputError(f"count must be a whole number from 1 to {MAX_ROOTS}, not {count!r}.")
    state, examined = locate(model, state)
    linear = assemble(structure(model), examined.jacobian, examined.delays)
    if not is_traced(model, linear):
        return rightmost_roots(linear, int(count))  # pyright: ignore[reportReturnType]
    count = int(count) if len(linear.delays) else min(int(count), len(linear.A0))
    return _moving_roots(model, state, circles(linear, count))


def sensitivities(model: Model, state: Guess) -> dict[str, Any]:
    """The derivative of the rightmost root (Im >= 0) with respect to each parameter.

    The derivatives are total, and complex: the real part tells the effect on stability.
    """
    state, examined = locate(model, state)
    found = circles(assemble(structure(model), examined.jacobian, examined.delays), 1)
    slopes = _slopes(model, state, found)
    if not is_traced(slopes):
        slopes = np.asarray(slopes).tolist()
        _check_differentiable(examined, found, slopes)
    return dict(zip(model.parameters, slopes, strict=True))


def _check_differentiable(examined: Examined, found: Circles, slopes: list[complex]) -> None:
    if 0 < examined.conditioning < 1e-12:
        raise NumericalError(
            "This equilibrium is at a fold or on a continuum, so the parameters do not determine "
            "how it moves. Change a parameter a little, or remove a conserved total."
        )
    if found.multiplicity[0] > 1:
        warnings.warn(
            f"The rightmost root is repeated {found.multiplicity[0]:.0f} times and may split. "
            "The sensitivities are those of the mean of its copies.",
            ResultWarning,
            stacklevel=3,
        )
    if not np.isfinite(slopes).all():
        warnings.warn(
            "The rightmost root has no finite derivative with respect to some parameters.",
            ResultWarning,
            stacklevel=3,
        )


def circles(linear: Linearisation, count: int) -> Circles:
    """Exactly `count` verified roots and their circles, by a callback if `linear` is traced."""
    if not is_traced(linear):
        return _circles(on_host(linear), count)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), _unverified(linear, count)
    )
    callback = functools.partial(_circles_or_nan, count)
    return jax.pure_callback(callback, shapes, linear, vmap_method="sequential")


def _unverified(linear: Linearisation, count: int) -> Circles:
    nan = np.full(count, np.nan)
    return Circles(nan * (1 + 1j), nan, nan, np.ones(linear.A0.shape, dtype=bool))


def _circles_or_nan(count: int, linear: Linearisation) -> Circles:
    try:
        return _circles(on_host(linear), count)
    except NumericalError:
        return _unverified(linear, count)


def _circles(linear: Linearisation, count: int) -> Circles:
    found, parts = rightmost_roots(linear, count), blocks(linear)
    radius, multiplicity = np.array([_isolate(parts, root) for root in found]).T
    missing = 0, count - len(found)
    return Circles(
        np.pad(found, missing, constant_values=-np.inf),
        np.pad(radius, missing, mode="edge"),
        np.pad(multiplicity, missing, mode="edge"),
        coupled(nonzero(linear)),
    )


def _isolate(parts: list[Linearisation], root: complex) -> tuple[float, int]:
    """The radius of a circle that is far from all other roots, and how many roots it holds."""
    rooms = [float(neighbourhood(part, np.asarray(root))) for part in parts]
    radii = (min(filter(None, rooms), default=1.0)) * 10.0 ** -np.arange(1.5, 12)
    offsets = radii[:, None] * _CIRCLE
    slopes = sum(log_slope(part, (root + offsets).ravel())[0] for part in parts)
    with np.errstate(all="ignore"):
        weights = offsets * np.reshape(slopes, offsets.shape)
        inside = np.round(weights.mean(axis=1).real)
        # About a lone root the weights are constant: other roots, and rounding, make them vary.
        ripple = np.nan_to_num(np.abs(weights - inside[:, None]).max(axis=1), nan=np.inf)
    clean = np.flatnonzero((ripple < 0.05) & (inside > 0))
    if not len(clean):
        raise NumericalError(f"The root {root:.6g} is too close to others to be differentiated.")
    best = clean[inside[clean].argmin()]
    return radii[best], inside[best]


@eqx.filter_jit
def _moving_roots(model: Model, state: State, found: Circles) -> Complex[Array, " root"]:
    return attach(linearise(model, follow(model, state)), found)


def attach(linear: Linearisation, found: Circles) -> Complex[Array, " root"]:
    """`found.root`, with the derivatives that it has through `linear`."""
    exists = found.root.real != -jnp.inf

    def mean_offset(root: Any, radius: Any, multiplicity: Any) -> Any:
        # Far to the left, a delayed term that the determinant lacks would swamp the rest.
        far = -root.real * linear.delays[:, None, None] > 25
        kept = linear._replace(As=jnp.where(far & ~found.coupled, 0, linear.As))
        points = root + radius * _CIRCLE
        quotient = jnp.linalg.solve(
            characteristic_matrix(kept, points), characteristic_slope(kept, points)
        )
        return (
            jnp.mean((radius * _CIRCLE) ** 2 * jnp.trace(quotient, axis1=1, axis2=2)) / multiplicity
        )

    last = found.root[exists.sum() - 1]
    offset = jax.vmap(mean_offset)(
        jnp.where(exists, found.root, last), found.radius, found.multiplicity
    )
    change = jnp.where(exists, offset - jax.lax.stop_gradient(offset), 0)
    return found.root + jnp.where(found.root.imag == 0, change.real, change)


@eqx.filter_jit
def _slopes(model: Model, state: State, found: Circles) -> Complex[Array, " parameter"]:
    names = list(model.parameters)
    if not names:
        return jnp.zeros(0, dtype=complex)

    def rightmost(values: Any) -> Any:
        changed = model.replace(**dict(zip(names, values, strict=True)))
        return _moving_roots(changed, state, found)[0]

    return jax.jacfwd(rightmost)(jnp.asarray(list(model.parameters.values())))
