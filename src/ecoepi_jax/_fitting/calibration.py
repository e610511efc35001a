"""`calibrate`: parameters for which a differentiable quantity meets a target."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._model import Model
from .._support.errors import InputError, NumericalError, ResultWarning
from .._support.results import (
    NAMED,
    Columns,
    Record,
)
from .descent import Loss, Quadratic, adam, trust_region
from .estimate import begin_search
from .scales import Points
from .unknowns import Unknowns

_TOLERANCE = 1e-6  # relative to the target

Slopes = Callable[[Points], tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration(Record):
    """Calibrated `parameters`, their `model`, and whether the target is `reached`."""

    model: Model
    parameters: dict[str, float]
    value: Any  # the quantity there: a float, or an array
    reached: bool

    _COLUMNS = NAMED, "value", "reached"
    _PLURAL = "Calibrations"

    def _named(self) -> Columns:
        return self.parameters


def calibrate(
    model: Model,
    quantity: Callable[[Model], Any],
    target: Float[ArrayLike, "..."],
    free: Mapping[str, tuple[float, float]],
    seed: int = 0,
    *,
    starts: int = 16,
) -> Calibration:
    """Parameters within `free` for which `quantity(model)` equals `target`.

    `quantity` is a JAX function of the model that gives one real number or several, such as
    `lambda m: steady_state(m, guess)[1]` or `lambda m: roots(m, guess)[0].real`. Descent starts
    at the model's own values; if that fails, from `starts` others. A target that is out of reach
    gives the nearest approach, with a warning.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> def predators(model):
        ...     return ee.steady_state(model, [2, 2])[1]
        >>> result = ee.calibrate(model, predators, 2.0, {"k": (5, 12)})
        >>> print(f"{result.parameters['k']:.4f}", result.reached)
        9.0000 True
    """
    random, unknowns = begin_search(model, seed, starts), Unknowns.of(model, free)
    if not callable(quantity):
        raise InputError("quantity must be a function of the model: lambda m: steady_state(m, y).")
    goal = _checked_target(target)
    slopes = _differentiated(model, quantity, unknowns, goal.size)
    others = unknowns.sample(random, starts)
    loss = _squared_misses(slopes, goal, _scales(slopes, goal, others))
    best = _descend(loss, loss(unknowns.own_point(model)[None]))
    if not _is_reached(best):
        best = Quadratic.joined([best, _descend(loss, adam(loss, loss(others), 10, 0.1))]).best(1)
    if not best.loss.size:
        raise NumericalError(
            "The quantity, or its derivative, is not finite anywhere that was tried. Check that "
            "the equilibrium exists within the bounds, and that the guess is near it."
        )
    calibrated = unknowns.model_at(model, best.points[0])
    value = np.asarray(quantity(calibrated), float)  # a direct call, so that it can warn
    if not (reached := _is_reached(best)):
        warnings.warn(
            f"The target {np.squeeze(goal).tolist()} was not reached within the bounds; the "
            f"nearest approach is {value.tolist()}. Widen the bounds, or free more parameters.",
            ResultWarning,
            stacklevel=2,
        )
    parameters = unknowns.by_name(unknowns.values(best.points[0]))
    return Calibration(calibrated, parameters, value if value.ndim else float(value), reached)


def _checked_target(target: Any) -> np.ndarray:
    goal = np.ravel(target)
    if goal.dtype.kind not in "fiu" or not goal.size or not np.isfinite(goal).all():
        raise InputError(f"target must be one finite, real number or several, not {target!r}.")
    return goal.astype(float)


def _differentiated(
    model: Model, quantity: Callable[[Model], Any], unknowns: Unknowns, size: int
) -> Slopes:
    """The quantity and its Jacobian in the unit cube, at each of a batch of points."""

    def evaluate(values: Array) -> tuple[Array, Array]:
        varied = model.replace(**{name: values[i] for i, name in enumerate(unknowns.free)})
        found = jnp.ravel(jnp.asarray(quantity(varied)))
        if jnp.iscomplexobj(found):
            raise InputError("quantity gives a complex number. Take its .real or .imag.")
        if found.size != size:
            raise InputError(f"quantity gives {found.size} number(s), and target has {size}.")
        return found, found

    compiled = jax.jit(jax.jacfwd(evaluate, has_aux=True))

    def slopes(points: Points) -> tuple[np.ndarray, np.ndarray]:
        try:
            results = [compiled(values) for values in unknowns.values(points)]
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "quantity must be differentiable by JAX: use jax.numpy, and no float() or `if` "
                f"on values. {str(error).splitlines()[0]}"
            ) from error
        jacobian, values = map(np.array, zip(*results, strict=True))
        return values, jacobian * unknowns.slopes(points)[:, None]

    return slopes


def _scales(slopes: Slopes, goal: np.ndarray, points: Points) -> np.ndarray:
    """What counts as a large miss: the target's size or, for a zero, the quantity's usual one."""
    if goal.all():
        return np.abs(goal)
    usual = np.ma.median(np.ma.masked_invalid(np.abs(slopes(points)[0])), axis=0).filled(0)
    return np.where(goal != 0, np.abs(goal), np.where(usual > 0, usual, 1))


def _squared_misses(slopes: Slopes, goal: np.ndarray, scales: np.ndarray) -> Loss:
    def loss(points: Points) -> Quadratic:
        values, jacobian = slopes(points)
        with np.errstate(all="ignore"):
            misses, jacobian = (values - goal) / scales, jacobian / scales[:, None]
            gradient, curvature = (misses[:, None] @ jacobian)[:, 0], jacobian.mT @ jacobian
            return Quadratic.checked(points, 0.5 * (misses**2).sum(1), gradient, curvature)

    return loss


def _descend(loss: Loss, start: Quadratic) -> Quadratic:
    # The ridge picks the shortest step where several reach the target.
    near, _ = trust_region(loss, start, 30, 1e-9, ridge=1e-9)
    return trust_region(loss, near.best(2), 50, 1e-26, radius=0.01)[0].best(1)


def _is_reached(best: Quadratic) -> bool:
    return bool((best.loss < 0.5 * _TOLERANCE**2).any())
