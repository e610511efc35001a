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
from .._model.laws import may_hide_a_total
from .._model.reduced import kept, lift, named_totals, reduced, totals, whole
from .._model.system import by_state, check_delays, populations, require_autonomous
from .._support.batches import namespace
from .._support.errors import InputError, NumericalError, ResultWarning
from .degenerate import DEGENERATE, combinations_vanish
from .following import follow
from .newton import ROUNDS, Examined, examine, seek
from .parameter_sets import ACCEPTED, CAUTIOUS, NEWTON, ParameterSets, require_double_precision

Guess = ArrayLike | Sequence[Any] | Mapping[str, Any]

_CAUTIONS = np.array([NEWTON, NEWTON, NEWTON, CAUTIOUS])  # one for each of the `_attempts`
_TIE = 1e-9  # of two attempts that end equally near the guess, but for rounding, the first wins


def steady_state(model: Model, guess: Guess) -> State:
    """The equilibrium nearest to `guess`, differentiable in the model's parameters.

    It has the conserved totals of the model's own initial values and history, not those of the
    guess. Where none is found it raises `NumericalError`, or gives NaN under `jit` and `vmap`.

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
    core, state, _ = locate(model, guess)
    state = follow(core, state) if is_traced(model) else state
    return lift(core, state, _constant(_as_state(model, guess)))


def is_traced(*trees: Any) -> bool:
    """Whether a JAX transformation is following any of the leaves."""
    return any(map(base.is_traced, jax.tree.leaves(trees)))


def locate(model: Model, guess: Guess) -> tuple[Model, Any, Examined]:
    """The reduced model, its equilibrium near `guess`, and the examination of that.

    The last two have no derivatives, and are NumPy's arrays if possible.
    """
    require_autonomous(model, "equilibria")
    require_double_precision()
    core = reduced(model)
    fixed, start = _constant(core), _constant(_as_state(model, guess))
    if is_traced(fixed, start):
        doubtful = may_hide_a_total(whole(fixed))
        return core, *_locate_traced(fixed, jnp.asarray(start)[kept(core)], jnp.asarray(doubtful))
    return core, *_locate_concrete(fixed, np.asarray(start))


def _locate_concrete(model: Model, given: np.ndarray) -> tuple[np.ndarray, Examined]:
    if not np.isfinite(given).all():
        raise InputError(f"The state {given.tolist()} is not finite. Give a number for each state.")
    sets, cell = ParameterSets.of(model), np.zeros(len(_CAUTIONS), dtype=int)
    guess = given[kept(model)]
    starts, floor = _attempts(guess, sets.signed)
    ends = sets.seek(cell, starts, _CAUTIONS, floor)
    examined = sets.examine(cell, ends)
    check_delays(model, examined.delays[:, 0])
    # Huge terms can hide a rate that is far from zero, but only where the Jacobian is singular.
    if (doubtful := examined.conditioning < DEGENERATE).any():
        examined.residual[doubtful & ~combinations_vanish(sets, cell, ends)] = np.inf
    acausal = (examined.residual < ACCEPTED) & ~examined.causal.all(axis=0)
    state, examined = _nearest(guess, ends, examined)
    if acausal.any() and not np.isfinite(state).all():
        raise NumericalError(no_solution(model, ends[:, acausal.argmax()]))
    _report(sets, given, state)
    return state, examined


def no_solution(model: Model, state: np.ndarray) -> str:
    """A sentence on a `state` at which the rates vanish, but a delay has no meaning."""
    return (
        f"The rates of {model.name} vanish at {lift(model, state).tolist()}, but there a delay is "
        "negative or undefined, so it is no solution. To keep a delay at zero, use max(0, ...)."
    )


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
    good = (examined.residual < ACCEPTED) & xp.isfinite(distance) & examined.causal.all(axis=0)
    best = xp.where(good, distance + _TIE * np.arange(len(_CAUTIONS)), xp.inf).argmin()
    state = xp.where(good.any(), ends[:, best], xp.nan)
    return state, Examined(*(xp.where(good.any(), part[..., best], xp.nan) for part in examined))


@eqx.filter_jit
def _locate_traced(model: Model, guess: State, doubtful: Any) -> tuple[State, Examined]:
    """If it is `doubtful` that all totals are known, a point of a continuum may have another."""
    values = jnp.asarray(list(model.parameters.values()), dtype=float)
    parameters = jnp.tile(values[:, None], len(_CAUTIONS))
    signed = ~populations(model)
    starts, floor = _attempts(guess, signed)
    ends = jax.lax.fori_loop(
        0, ROUNDS, lambda _, y: seek(model, parameters, y, floor, _CAUTIONS)[0], starts
    )
    examined = Examined(*examine(model, parameters, ends, floor * signed[:, None]))
    refused = doubtful & (examined.conditioning < DEGENERATE)
    return _nearest(guess, jnp.where(refused, jnp.nan, ends), examined)


def _report(sets: ParameterSets, given: np.ndarray, state: np.ndarray) -> None:
    model, guess = sets.model, given[kept(sets.model)]
    if not np.isfinite(state).all():
        held = [f"{text} = {value:g}" for text, value in named_totals(model).items()]
        with_totals = f" with {' and '.join(held)}" if totals(model) else ""
        raise NumericalError(
            f"No equilibrium of {model.name}{with_totals} was found near {given.tolist()}. "
            "Take a state from equilibria(model), which needs no guess."
        )
    if (populations(model) & (state < 0) & (guess >= 0)).any():
        warnings.warn(
            f"The equilibrium nearest to {given.tolist()} has a negative population: "
            f"{lift(model, state).tolist()}. equilibria(model) lists those that have none.",
            ResultWarning,
            stacklevel=5,
        )
