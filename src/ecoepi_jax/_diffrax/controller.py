"""The user's controller, with steps that end on the break points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model.base import State
from .._solve.ring import Time
from .equations import Equations, unwrapped
from .switches import has_pulses, has_schedule, next_switch, resolving


class _State(NamedTuple):
    inner: Any
    wanted: Any  # where the inner controller would have the step end
    stops: Float[Array, " stop"]
    equations: Equations  # diffrax shows a controller the terms only at the start


class Stopping(diffrax.AbstractStepSizeController):
    """Around a controller whose steps are fixed beforehand. A break point splits one in two."""

    controller: diffrax.AbstractStepSizeController
    order: int = eqx.field(static=True)

    def wrap(self, direction: Any) -> "Stopping":
        return type(self)(self.controller.wrap(direction), self.order)

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: State,
        dt0: Any,
        args: Any,
        func: Callable[..., Any],
        error_order: Any,
    ) -> tuple[Time, _State]:
        equations = unwrapped(terms)[0]
        equations.check(y0)
        wanted, inner = self.controller.init(terms, t0, t1, y0, dt0, args, func, error_order)
        timing = Equations(equations.model, None, equations.t0, True)
        state = _State(inner, lax.stop_gradient(wanted), equations.stops(self.order)[0], timing)
        return self._end(state, t0), state

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: State,
        y1_candidate: State,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: _State,
    ) -> tuple[Any, Time, Time, Any, _State, diffrax.RESULTS]:
        # Of all the steps' ends only the break points have a derivative.
        state, (start, end) = controller_state, lax.stop_gradient((t0, t1))
        keep, _, wanted, jumped, inner, result = self.controller.adapt_step_size(
            start, end, y0, y1_candidate, args, y_error, error_order, state.inner
        )
        # A step that was cut short says little about the next, so the inner controller forgets it.
        cut = keep & (end < state.wanted)
        wanted = jnp.where(cut, self._after_cut(start, end, state.wanted, wanted), wanted)
        inner = jax.tree.map(lambda old, new: jnp.where(cut, old, new), state.inner, inner)
        result = diffrax.RESULTS.where(cut, diffrax.RESULTS.successful, result)
        state = state._replace(inner=inner, wanted=lax.stop_gradient(wanted))
        t = jnp.where(keep, t1, t0)
        return keep, t, self._end(state, t), jumped, state, result

    def _after_cut(self, start: Time, end: Time, wanted: Time, proposed: Any) -> Time:
        return wanted

    def _end(self, state: _State, t: Time) -> Time:
        """Of the step from t. It stretches by a rounding or two to reach a break point."""
        equations, wanted = state.equations, state.wanted
        stop = equations.next_stop(state.stops, t)
        end = jnp.where(wanted + 2 * equations.gap(wanted) > stop, stop, wanted)
        if not has_schedule(equations.model):
            return end
        switch = next_switch(equations.model, equations.t0, t)
        return jnp.where(switch < end, switch, end)


class _Floored(eqx.Module):
    """A root finder's norm, in which a correction far below the tolerance is none.

    Where the rates hardly depend on the present, as between two close break points, the first
    guess is right. diffrax takes the roundings that follow, which do not shrink, for divergence.
    """

    norm: Callable[[Any], Any]

    def __call__(self, scaled: Any) -> Array:
        size = self.norm(scaled)
        return jnp.where(size < 1e-3, 0, size)


class AdaptiveStopping(Stopping, diffrax.AbstractAdaptiveStepSizeController):
    """Implicit solvers take their tolerances from here."""

    @property
    def rtol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.controller.rtol  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def atol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.controller.atol  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def norm(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return _Floored(self.controller.norm)  # pyright: ignore[reportAttributeAccessIssue]

    def _after_cut(self, start: Time, end: Time, wanted: Time, proposed: Any) -> Time:
        return jnp.maximum(end + (wanted - start), proposed)

    def _end(self, state: _State, t: Time) -> Time:
        model, end = state.equations.model, super()._end(state, t)
        return resolving(model, t, end) if has_pulses(model) else end
