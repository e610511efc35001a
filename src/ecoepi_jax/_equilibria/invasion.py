"""Whether what is absent can invade an equilibrium: growth rates, and R0."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._model.base import Model, State
from .._model.reduced import lift, whole
from .._model.system import by_state, populations
from .._roots.blocks import groups
from .._roots.circles import attach, circles
from .._roots.linear import Linearisation, on_host, restrict
from .._roots.rightmost import abscissa
from .._support.batches import concretely, namespace
from .._support.errors import InputError, NumericalError
from .following import follow
from .linearisation import examined_linearisation, linearise
from .steady import Guess, is_traced, locate

NO_GENERATIONS = (
    "Without new infections the infected states do not simply move on and die out here, so "
    "R0 is not defined. Check that the incidence holds every term that makes new "
    "infections; with a latent delay, that is the term by which they become infectious."
)
_attached = jax.jit(attach)  # eagerly, each operation of its derivative would be compiled apart


def invasion_rates(model: Model, state: Guess) -> dict[str, Any]:
    """The growth rate, when rare, of each population absent from the equilibrium near `state`."""
    model, point, examined = locate(model, state)
    if is_traced(point):
        raise InputError(
            "Which populations are absent is not known under jit or vmap, so invasion_rates "
            "cannot run there. It works under grad; roots works under all three."
        )
    absent = np.flatnonzero(populations(model) & (point == 0))
    invaders = restrict(examined_linearisation(model, examined), absent)
    rates = {}
    for group in groups(invaders):
        linear = restrict(invaders, group)
        if is_traced(model):
            moving = restrict(linearise(model, follow(model, point)), absent[group])
            rate = _attached(moving, circles(linear, 1))[0].real
            if rate == -np.inf and moving.spreads is not None:  # a kernel's tail sets the rate
                felt = linear.As.any(axis=(1, 2))
                rate = -1 / (moving.spreads[0] / moving.spreads[1])[felt].max()
        else:
            rate = abscissa(linear)
        rates.update(dict.fromkeys(absent[group], rate))
    return {model.states[i]: rates[i] for i in absent}


def reproduction_number(model: Model, state: Guess) -> Any:
    """R0 at the disease-free equilibrium near `state`: the spectral radius of F V^-1."""
    model, point, examined = locate(model, state)
    sources = incidence_states(model)
    if is_traced(point):
        return _traced_number(model, follow(model, point), sources)
    if (point[list(sources)] != 0).any():
        raise InputError(
            f"R0 is defined at a disease-free equilibrium, and {lift(model, point).tolist()} "
            f"is not one. Give a state with {', '.join(model.states[i] for i in sources)} at zero."
        )
    if is_traced(model):
        return _traced_number(model, follow(model, point), sources)
    linear = on_host(examined_linearisation(model, examined))
    new = incidence_slopes(model, point)
    if not np.isfinite(examined.jacobian[list(sources)]).all():
        raise NumericalError(
            "The infected states' equations have no derivative at this equilibrium (a term such "
            "as 0/0), so R0 is not defined there."
        )
    transitions = _transitions(model, point, linear, new)
    if not np.isfinite(transitions).all() or np.linalg.eigvals(transitions).real.min() <= 0:
        raise NumericalError(NO_GENERATIONS)
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(transitions.T, new.T))).max())


def incidence_slopes(model: Model, state: np.ndarray) -> np.ndarray:
    """(state, state): how much each state adds to the new infections of each."""
    with concretely():
        return np.asarray(_new_infections(model, state))


def _incidence(model: Model, y: State) -> dict[str, Any]:
    terms = model.incidence(0.0, y, lambda state, delay: y[model.states.index(state)])
    return by_state(model, terms, f"{model.name}.incidence")


def incidence_states(model: Model) -> tuple[int, ...]:
    """The states that new infections enter."""
    names = eqx.filter_eval_shape(_incidence, model, np.ones(len(model.states)))
    if not names and eqx.filter_eval_shape(
        _incidence, whole(model), np.ones(len(whole(model).states))
    ):
        raise NumericalError(NO_GENERATIONS)
    if not names:
        raise InputError(
            f"{model.name} does not say which terms are new infections, so it has no R0. "
            "Add an [incidence] table to its file, or an incidence method to its class."
        )
    return tuple(sorted(model.states.index(name) for name in names))


@eqx.filter_jit
def _new_infections(model: Model, state: State | np.ndarray) -> Any:
    """The Jacobian of the incidence, with rows of zeros for the states that have none."""

    def incidence(y: State) -> State:
        terms = _incidence(model, y)
        return jnp.asarray([terms.get(name, 0.0) for name in model.states], dtype=float)

    return jax.jacfwd(incidence)(state)


def _transitions(model: Model, state: Any, linear: Linearisation, new: Any) -> Any:
    """V, with the identity in place of the states that are not infected.

    The infected states are the absent ones on a path from a new infection to the next. V is NaN if
    one of them drains another, which no movement between states does.
    """
    flows = linear.A0 + linear.As.sum(axis=0) - new
    absent = state == 0  # an infected state may be signed
    links = (flows != 0) & absent & absent[:, None]
    reached, infectious = (new != 0).any(axis=1) & absent, (new != 0).any(axis=0) & absent
    for _ in model.states:
        reached = reached | (links & reached).any(axis=1)
        infectious = infectious | (links.T & infectious).any(axis=1)
    xp, identity = namespace(flows), np.eye(len(state))
    infected = reached & infectious
    drained = (flows < -1e-12 * abs(new)) & (identity == 0) & infectious & reached[:, None]
    return xp.where(drained.any(), xp.nan, xp.where(infected & infected[:, None], -flows, identity))


@eqx.filter_jit
def _traced_number(model: Model, state: State, sources: tuple[int, ...]) -> Any:
    new = _new_infections(model, state)
    transitions = _transitions(model, state, linearise(model, state), new)
    number = jnp.abs(jnp.linalg.eigvals(jnp.linalg.solve(transitions.T, new.T))).max()
    decays = jnp.linalg.eigvals(jax.lax.stop_gradient(transitions)).real.min() > 0
    return number * jnp.where(decays & (state[np.array(sources)] == 0).all(), 1, jnp.nan)
