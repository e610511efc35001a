"""`steady_state`: one equilibrium refined from a guess, with implicit derivatives."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._model import base
from .._model.base import Model, State
from .._model.derivatives import TRACE
from .._model.system import by_state, check_delays, populations, require_autonomous, steady_field
from .._support.batches import namespace
from .._support.errors import InputError, NumericalError, ResultWarning
from .linearisation import linearise
from .newton import ROUNDS, Examined, examine, seek
from .parameter_sets import ACCEPTED, CAUTIOUS, NEWTON, ParameterSets, require_double_precision

Guess = ArrayLike | Sequence[Any] | Mapping[str, Any]

_CAUTIONS = np.array([NEWTON, NEWTON, NEWTON, CAUTIOUS])  # one for each of the `_attempts`
_TIE = 1e-9  # of two attempts that end equally near the guess, but for rounding, the first wins


def steady_state(model: Model, guess: Guess) -> State:
    """The equilibrium nearest to `guess`, differentiable in the model's parameters.

    Where none is found it raises `NumericalError`, or gives NaN under `jit` and `vmap`.

    Args:
        model: Autonomous equations, with or without delays.
        guess: A state near the equilibrium, with shape (state,), as the result has.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(ee.steady_state(model, [2, 2]).round(6))
        [2.  2.4]
        >>> slope = jax.grad(lambda k: ee.steady_state(model.replace(k=k), [2, 2])[1])(10.0)
        >>> print(f"{slope:.4f}")
        0.4000
    """
    state, _ = locate(model, guess)
    return follow(model, state) if is_traced(model) else state


def is_traced(*trees: Any) -> bool:
    """Whether a JAX transformation is following any of the leaves."""
    return any(map(base.is_traced, jax.tree.leaves(trees)))


def locate(model: Model, guess: Guess) -> tuple[Any, Examined]:
    """The refined state and its examination, without derivatives: NumPy arrays if possible."""
    require_autonomous(model, "equilibria")
    require_double_precision()
    model, start = _constant(model), _constant(_as_state(model, guess))
    if is_traced(model, start):
        return _locate_traced(model, start)
    return _locate_concrete(model, np.asarray(start))


def _locate_concrete(model: Model, guess: np.ndarray) -> tuple[np.ndarray, Examined]:
    if not np.isfinite(guess).all():
        raise InputError(f"The state {guess.tolist()} is not finite. Give a number for each state.")
    sets, cell = ParameterSets.of(model), np.zeros(len(_CAUTIONS), dtype=int)
    starts, floor = _attempts(guess, sets.signed)
    ends = sets.seek(cell, starts, _CAUTIONS, floor)
    examined = sets.examine(cell, ends)
    check_delays(model, examined.delays[:, 0])
    state, examined = _nearest(guess, ends, examined)
    _report(model, guess, state)
    return state, examined


def _as_state(model: Model, guess: Guess) -> Any:
    guess = getattr(guess, "state", guess)  # an equilibrium or a Hopf point stands for its state
    if isinstance(guess, jax.Array) and guess.shape == (len(model.states),):
        return guess.astype(float)
    values = by_state(model, guess, "The state")  # pyright: ignore[reportArgumentType]
    if missing := [state for state in model.states if state not in values]:
        raise InputError(f"The state has no value for {', '.join(missing)}. Give 0 if absent.")
    numbers = [values[state] for state in model.states]
    try:
        return (jnp if is_traced(numbers) else np).array(numbers, dtype=float).reshape(len(numbers))
    except (TypeError, ValueError):
        raise InputError(f"The state must be one real number a state, not {guess!r}.") from None


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _attempts(guess: Any, signed: np.ndarray) -> tuple[Any, Any]:
    """Starts and floors for four ways of refining a guess.

    The first keeps the absent populations absent, the second frees them, and the last two also
    keep the present ones present, which converges from further away.
    """
    xp, size = namespace(guess), abs(guess)
    least = xp.where(size > 0, size, xp.inf).min()
    free = xp.where(size > 0, size, xp.where(least < xp.inf, least, 1.0))
    kept = xp.where(signed | (guess < 0), free, 0)
    floor = xp.stack([xp.where(signed, free, size), free, kept, kept], axis=1)
    return xp.stack([guess] * len(_CAUTIONS), axis=1), floor


def _nearest(guess: Any, ends: Any, examined: Examined) -> tuple[Any, Examined]:
    xp, guess = namespace(ends), guess[:, None]
    distance = (xp.abs(ends - guess) / (xp.abs(ends) + xp.abs(guess) + 1e-300)).sum(axis=0)
    good = (
        (examined.residual < ACCEPTED) & xp.isfinite(distance) & (examined.delays >= 0).all(axis=0)
    )
    best = xp.where(good, distance + _TIE * np.arange(len(_CAUTIONS)), xp.inf).argmin()
    state = xp.where(good.any(), ends[:, best], xp.nan)
    return state, Examined(*(xp.where(good.any(), part[..., best], xp.nan) for part in examined))


@eqx.filter_jit
def _locate_traced(model: Model, guess: State) -> tuple[State, Examined]:
    values = jnp.asarray(list(model.parameters.values()), dtype=float)
    parameters = jnp.tile(values[:, None], len(_CAUTIONS))
    signed = ~populations(model)
    starts, floor = _attempts(guess, signed)
    ends = jax.lax.fori_loop(
        0, ROUNDS, lambda _, y: seek(model, parameters, y, floor, _CAUTIONS)[0], starts
    )
    examined = Examined(*examine(model, parameters, ends, floor * signed[:, None]))
    return _nearest(guess, ends, examined)


def _report(model: Model, guess: np.ndarray, state: np.ndarray) -> None:
    if not np.isfinite(state).all():
        raise NumericalError(
            f"No equilibrium of {model.name} was found near {guess.tolist()}. "
            "Take a state from equilibria(model), which needs no guess."
        )
    if (populations(model) & (state < 0) & (guess >= 0)).any():
        warnings.warn(
            f"The equilibrium nearest to {guess.tolist()} has a negative population: "
            f"{state.tolist()}. equilibria(model) lists those that have none.",
            ResultWarning,
            stacklevel=5,
        )


@eqx.filter_jit
def follow(model: Model, state: State) -> State:
    """The equilibrium `state`, with the derivatives that the implicit function theorem gives."""
    numbers, rest = eqx.partition(model, eqx.is_inexact_array)

    @jax.custom_jvp
    def equilibrium(numbers: Model, state: State) -> State:
        return state

    @equilibrium.defjvp
    def _(primals: tuple[Model, State], tangents: tuple[Model, State]) -> tuple[State, State]:
        numbers, y = primals[0], equilibrium(*primals)
        linear = linearise(eqx.combine(numbers, rest), y)
        slopes = linear.A0 + linear.As.sum(axis=0)
        absent = populations(model) & (y == 0)
        # At a singular point the field is 0/0; its limit from inside moves the present states.
        singular = ~jnp.isfinite(slopes).all()
        inside = jnp.where(singular & absent, TRACE, y)
        _, push = jax.jvp(
            lambda p: steady_field(eqx.combine(p, rest), inside), (numbers,), tangents[:1]
        )
        return y, -response(slopes, absent, singular) @ push

    return equilibrium(numbers, jnp.asarray(state))


def response(slopes: Any, absent: Any, singular: Any = False) -> Any:
    """The inverse of the Jacobian, where a boundary equilibrium needs only part of it to exist.

    At an invasion threshold the absent states' block is singular, yet they stay absent.
    """
    xp, identity = namespace(slopes), np.eye(len(absent))
    lower, outer = absent[:, None] & ~absent, absent[:, None] & absent
    slopes = xp.where(singular & (absent[:, None] | absent), identity, slopes)
    invariant = (xp.where(lower, slopes, 0) == 0).all()
    invaders = xp.where(outer, slopes, identity)
    stuck = invariant & (xp.linalg.slogdet(_constant(invaders))[0] == 0)
    slopes = xp.where(outer & stuck, identity, slopes)
    # A state that nothing drives, such as S in an SIR model without infection, stays as it is.
    inner = ~absent[:, None] & ~absent
    idle = invariant & ~absent & (xp.where(inner, slopes, 0) == 0).all(axis=1)
    slopes = xp.where(idle[:, None], identity, slopes)
    # Inverting the two blocks apart keeps the zeros below them exact.
    upper = xp.where(invariant & lower.T, slopes, 0)
    inverse = xp.linalg.inv(slopes - upper)
    return inverse - inverse @ upper @ inverse
