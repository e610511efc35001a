"""`roots` and `sensitivities`: verified on the host, differentiated in JAX."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._model.base import Model, State
from .._model.derivatives import second_order, sources, with_limits
from .._model.laws import special_parameters
from .._model.reduced import totals, whole
from .._model.system import structure
from .._roots.circles import Circles, attach, circles, near, root_slopes
from .._roots.linear import in_lanes
from .._roots.rightmost import rightmost_roots
from .._support.batches import concretely, namespace
from .._support.errors import NumericalError, ResultWarning, count_between
from .._support.skeleton import split
from .following import follow, response
from .linearisation import assemble, examined_linearisation, linearise
from .steady import Guess, is_traced, locate

MAX_ROOTS = 200
_UNDETERMINED = (
    "This equilibrium is at a fold or on a continuum, so the parameters do not determine how it "
    "moves. Change a parameter a little."
)


def roots(model: Model, state: Guess, count: int = 6) -> Complex[Array, " root"]:
    """The `count` rightmost characteristic roots at the equilibrium nearest to `state`.

    They are sorted by real part, a root with Im > 0 before its conjugate, and repeated by
    multiplicity. An equation with fewer roots gives those that it has. Derivatives are total:
    the equilibrium moves with the parameters. The zero roots of conserved totals and of counters
    are left out. A `gamma_delay` whose shape is no whole number has only the roots right of
    -shape/mean, which may be none.

    Args:
        model: Autonomous equations. Their roots solve det(z I - A0 - sum A_k exp(-z tau_k)) = 0.
        state: The equilibrium or a point near it, with shape (state,).
        count: How many. The result is complex, with shape (root,).

    Example:
        >>> model = ee.load_model("nicholson")
        >>> print(np.asarray(ee.roots(model, [2200], count=2)).round(4))
        [0.0403+0.1686j 0.0403-0.1686j]
    """
    count_between("count", count, 1, MAX_ROOTS)
    model, point, examined = locate(model, state)
    linear = examined_linearisation(model, examined)
    if not is_traced(model, linear):
        return rightmost_roots(linear, int(count))  # pyright: ignore[reportReturnType]
    count = (
        int(count) if len(linear.delays) else min(int(count), len(linear.A0) - len(totals(model)))
    )
    return _moving_roots(model, follow(model, point), circles(linear, count))


def sensitivities(model: Model, state: Guess) -> dict[str, Any]:
    """The derivative of the rightmost root (Im >= 0) with respect to each parameter.

    The derivatives are total, and complex: the real part tells the effect on stability.

    Args:
        model: Autonomous equations, with or without delays.
        state: The equilibrium or a point near it, with shape (state,).

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(f"{ee.sensitivities(model, [2, 2.4])['k']:.4f}")
        0.0250+0.0211j
    """
    model, point, examined = locate(model, state)
    found = circles(examined_linearisation(model, examined), 1)
    if is_traced(model, point):
        return dict(zip(model.parameters, _slopes(model, follow(model, point), found), strict=True))
    if structure(model).has_gamma and found.root[0].real == -np.inf:
        raise NumericalError(
            "No root lies right of -shape/mean of a gamma_delay, whose tail therefore sets the "
            "rate of return. That rate depends only on the mean and the shape."
        )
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


@eqx.filter_jit
def _moving_roots(model: Model, state: State, found: Circles) -> Complex[Array, " root"]:
    return attach(linearise(model, state), found)


def _slopes(model: Model, state: Any, found: Circles) -> Any:
    """The first root's derivative in each parameter.

    With concrete arguments only the model's own derivatives are compiled, which keeps it quick.
    """
    xp, shape, read = jnp if is_traced(model, state) else np, structure(model), sources(model)
    values, readings = xp.array(list(model.parameters.values()), dtype=float), state[read]
    derive = functools.partial(second_order, *split(model), values, shape=shape)
    at = with_limits(derive(readings), derive, readings, readings == 0, infinite=True)
    each_delay = len(state) + np.unique(np.array(shape.lag_delays, int), return_index=True)[1]
    times = at.timing[:, each_delay]
    linear = assemble(shape, at.gradient, times[0], times[1:])
    moves = -response(model, state, at.gradient) @ at.forcing
    by_parameter = at.mixed.swapaxes(1, 2) + at.hessian @ moves[read]
    times = at.timing_slopes[:, each_delay]
    if shape.state_in_delays:
        times = times + at.timing_gradient[:, each_delay] @ moves
    total, root = assemble(shape, by_parameter, times[0], times[1:]), found.root[0]
    changes = [in_lanes(total, parameter) for parameter in range(len(values))]
    slopes = root_slopes(near(linear, found, root), changes, root, found.radius[0], found.totals)
    special = np.isin(list(model.parameters), special_parameters(whole(model)))
    if shape.has_gamma:  # left of a whole shape's pole, any other shape leaves no such root
        lost = root.real * linear.spreads[0] < -linear.spreads[1]
        special = special | ((times[2] != 0) & lost[:, None]).any(axis=0) | (root.real == -np.inf)
    return namespace(slopes).where(special, np.nan, slopes)
