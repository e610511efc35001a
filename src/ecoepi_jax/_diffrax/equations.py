"""The vector field that diffrax sees, and the break points of its solution.

The term holds all that is known of the model. The solver and the controller read it from there,
so neither can be out of date.
"""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model import Model
from .._model.base import State
from .._model.system import delays, field
from .._solve.history import History, Points
from .._solve.ring import Time, slack
from .._solve.stops import plan_stops
from .._support.errors import InputError
from .past import Past
from .switches import has_schedule, held_rates

_LEAST_GAP = 1e-60  # at t = 0; derivatives divide by its square
_NO_PAST = (
    "These terms work only in the steps of the solver that for_diffrax returned with them. Pass "
    "that solver to diffeqsolve. steady_state_event and ImplicitAdjoint cannot evaluate them."
)


class Equations(eqx.Module):
    """f(t, y, past). The wrapped solver passes the past in the place of diffrax's `args`."""

    model: Model
    history: History | None
    t0: Time
    needs_solver: bool = eqx.field(static=True)

    def __call__(self, t: Any, y: State, past: Any) -> State:
        self.check(y)
        if not self.needs_solver:
            return field(self.model, t, y, [])
        if not isinstance(past, Past):
            # Not raised here, because diffeqsolve traces any term once to learn its shape.
            return eqx.error_if(y, ~jnp.isnan(t), _NO_PAST)
        if has_schedule(self.model):
            return held_rates(self.model, past.start, t, y, past(t, y))
        return field(self.model, t, y, past(t, y))

    def check(self, y: Any) -> None:
        if getattr(y, "shape", None) != (len(self.model.states),):
            raise InputError(
                f"y0 must be one array with an entry for each of {', '.join(self.model.states)}, "
                "such as jnp.array([...]). For many starts, use jax.vmap."
            )

    def gap(self, t: Array) -> Array:
        """How far apart two stops near t are kept."""
        return 4 * slack(jnp.abs(self.t0) + jnp.abs(t - self.t0)) + _LEAST_GAP

    def stops(self, order: int) -> tuple[Float[Array, " stop"], Float[Array, " delay"]]:
        """The break points in order, and those at which each delay leaves the history.

        A step is known to the solver only by its ends. So stops that coincide are set a few
        roundings apart, and each gets a step whose end moves with its own delay.
        """
        lags, none = delays(self.model), jnp.zeros(0)
        kinks = jnp.asarray(self.history.times) if isinstance(self.history, Points) else none
        times = plan_stops(lags, None, self.t0[None], kinks, none, order).times[:-1]
        ranking = jnp.argsort(times, stable=True)
        times = times[ranking]
        fixed = lax.stop_gradient(times)
        # Those before the start come from measured points, and are never reached.
        reached = fixed >= self.t0
        gaps = jnp.where(reached, self.gap(fixed), 0)
        before = jnp.cumsum(gaps)
        spread = lax.cummax(fixed + gaps - before) + before
        times += lax.stop_gradient(spread - fixed)
        return jnp.append(times, jnp.inf), times[jnp.argsort(ranking)[: len(lags)]]

    def next_stop(self, stops: Float[Array, " stop"], t: Time) -> Time:
        """The first of `stops` that a step from t has yet to reach."""
        passed = lax.stop_gradient(stops) <= lax.stop_gradient(t) + self.gap(t) / 4
        return stops[jnp.minimum(passed.sum(), len(stops) - 1)]


def no_rates(t: Any, y: State, args: Any) -> State:
    """The explicit half of an implicit-explicit solver."""
    return jnp.zeros_like(y)


def unwrapped(terms: Any) -> tuple[Equations, Array]:
    """The equations in the terms that diffeqsolve hands on, and the direction of time."""
    parts = terms.terms if isinstance(terms, diffrax.MultiTerm) else (terms,)
    *others, found = (getattr(getattr(x, "term", None), "vector_field", None) for x in parts)
    if isinstance(found, Equations) and all(other is no_rates for other in others):
        return found, parts[-1].direction
    inner = jax.tree.leaves(terms, is_leaf=lambda x: type(x).__name__ == "AdjointTerm")
    if any(type(x).__name__ == "AdjointTerm" for x in inner):
        raise InputError(
            "BacksolveAdjoint solves the equations backwards, which delays and switches do not "
            "allow. Use the default adjoint, ForwardMode or DirectAdjoint."
        )
    raise InputError(
        "The solver and the controller from for_diffrax take only the terms that it returned. "
        "Write any further term into the model."
    )
