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

from .._model.base import Model, State
from .._model.system import populations, steady_field, structure
from .._roots.candidates import neighbourhood
from .._roots.counting import log_slope
from .._roots.linear import (
    Linearisation,
    blocks,
    characteristic_matrix,
    characteristic_slope,
    coupled,
    delay_factors,
    nonzero,
    on_host,
)
from .._roots.rightmost import rightmost_roots
from .._support.batches import concretely, namespace
from .._support.errors import InputError, NumericalError, ResultWarning
from .linearisation import assemble, linearise
from .newton import TRACE
from .steady import Guess, follow, is_traced, locate, response

MAX_ROOTS = 200
_CIRCLE = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)
_UNDETERMINED = (
    "This equilibrium is at a fold or on a continuum, so the parameters do not determine how it "
    "moves. Change a parameter a little, or remove a conserved total."
)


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
    point, examined = locate(model, state)
    linear = assemble(structure(model), examined.jacobian, examined.delays)
    if not is_traced(model, linear):
        return rightmost_roots(linear, int(count))  # pyright: ignore[reportReturnType]
    count = int(count) if len(linear.delays) else min(int(count), len(linear.A0))
    return _moving_roots(model, point, circles(linear, count))


def sensitivities(model: Model, state: Guess) -> dict[str, Any]:
    """The derivative of the rightmost root (Im >= 0) with respect to each parameter.

    The derivatives are total, and complex: the real part tells the effect on stability.
    """
    point, examined = locate(model, state)
    found = circles(assemble(structure(model), examined.jacobian, examined.delays), 1)
    if is_traced(model, point):
        return dict(zip(model.parameters, _slopes(model, follow(model, point), found), strict=True))
    if 0 < examined.conditioning < 1e-12:
        raise NumericalError(_UNDETERMINED)
    try:
        with np.errstate(all="ignore"), concretely():
            slopes = _slopes(model, point, found).tolist()
    except np.linalg.LinAlgError:
        raise NumericalError(_UNDETERMINED) from None
    _warn_unless_smooth(found, slopes)
    return dict(zip(model.parameters, slopes, strict=True))


def _warn_unless_smooth(found: Circles, slopes: list[complex]) -> None:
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
    return float(radii[best]), int(inside[best])


@eqx.filter_jit
def _moving_roots(model: Model, state: State, found: Circles) -> Complex[Array, " root"]:
    return attach(linearise(model, follow(model, state)), found)


def attach(linear: Linearisation, found: Circles) -> Complex[Array, " root"]:
    """`found.root`, with the derivatives that it has through `linear`."""
    exists = found.root.real != -jnp.inf

    def mean_offset(root: Any, radius: Any, multiplicity: Any) -> Any:
        kept = _near(linear, found, root)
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


def _slopes(model: Model, state: Any, found: Circles) -> Any:
    """The first root's derivative in each parameter: the integral of -tr(Delta^-1 dDelta).

    With concrete arguments only the model's own derivatives are compiled, which keeps it quick.
    """
    derivatives = _second_derivatives(model, state)
    if not is_traced(derivatives, found):
        derivatives = jax.tree.map(np.asarray, derivatives)
    (pushes, partial), linear = derivatives
    xp, count = namespace(linear.A0), len(model.parameters)
    absent = populations(model) & (state == 0)
    moves = -response(linear.A0 + linear.As.sum(axis=0), absent) @ pushes[:, :count]
    dA0, dAs, dlags = (part[..., :count] + part[..., count:] @ moves for part in partial)
    linear = _near(linear, found, found.root[0])
    offsets = found.radius[0] * _CIRCLE
    points = found.root[0] + offsets
    weights = offsets[:, None, None] * xp.linalg.inv(characteristic_matrix(linear, points))
    factors = delay_factors(linear, points)
    stretched = xp.einsum("cji,ck,kij->k", weights, factors * points[:, None], linear.As) @ dlags
    changed = xp.einsum("cji,ijp->p", weights, dA0) + xp.einsum(
        "cji,ck,kijp->p", weights, factors, dAs
    )
    slopes = (changed - stretched) / (len(_CIRCLE) * found.multiplicity[0])
    return xp.where(found.root[0].imag == 0, slopes.real, slopes)


@eqx.filter_jit
def _second_derivatives(
    model: Model, state: State
) -> tuple[tuple[Any, Linearisation], Linearisation]:
    """The rates' and the linearisation's derivatives in the parameters, then the states."""
    names = list(model.parameters)

    def linearised(point: Any) -> tuple[tuple[Any, Linearisation], Linearisation]:
        changed = model.replace(**dict(zip(names, point, strict=False)))
        linear = linearise(changed, point[len(names) :])
        return (steady_field(changed, point[len(names) :]), linear), linear

    def at(state: State) -> Any:
        point = jnp.asarray([*model.parameters.values(), *state])
        return jax.jacfwd(linearised, has_aux=True)(point)

    # A power such as x^1.5 makes 0 * inf at x = 0; the limit from inside has the right value.
    both = jax.vmap(at)(jnp.stack([state, jnp.where(state == 0, TRACE, state)]))
    return jax.tree.map(lambda pair: jnp.where(jnp.isnan(pair[0]), pair[1], pair[0]), both)


def _near(linear: Linearisation, found: Circles, root: Any) -> Linearisation:
    """Far to the left, a delayed term that the determinant lacks would swamp the rest."""
    far = -root.real * linear.delays[:, None, None] > 25
    return linear._replace(As=namespace(linear.As).where(far & ~found.coupled, 0, linear.As))
