"""A model together with its linearisation, as another model that `simulate` can solve."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cycles.coordinates import between_samples, has_logarithm
from .._model import system
from .._model.base import Model, Past, Scalar, State, evaluate_rates
from .._model.distributed import at_nodes, integrating
from .._model.structure import Call, record_calls

Frame = Float[Array, "vector state"]


class Variational(Model):
    """The states of `base`, then `count` perturbations of them, each in `units`.

    Only the `perturbed` states take part. If a state is the logarithm of a population that changes
    at the mean rate in `trends`, its perturbation is made to grow as the population's would.
    """

    base: Model
    units: Float[np.ndarray, " state"]
    perturbed: Bool[np.ndarray, " state"]
    trends: Float[np.ndarray, " state"]
    count: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def states(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return *self.base.states, *self._added_states()

    @property
    def signed(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        # A stock may be a little below zero, by the errors of its inflow.
        pairs = zip(self.base.states, has_logarithm(self.base), strict=True)
        return *(state for state, positive in pairs if not positive), *self._added_states()

    def _timed_like(self) -> Model:
        return self.base

    def _added_states(self) -> list[str]:
        return [f"perturbation {k + 1} of {s}" for k in range(self.count) for s in self.base.states]

    def _linearised(
        self, t: Scalar, now: Any, then: Any, field: Callable[..., State] = system.field
    ) -> tuple[State, Frame]:
        """The rates of the state and of the perturbations, which are the rows of `now`."""
        shape, then_units = system.structure(self.base), self._lagged(self.units)
        with integrating(at_nodes):  # to a run, these are discrete delays
            rates, linear = jax.linearize(functools.partial(field, self.base, t), now[0], then[0])
        if not any(shape.varying):  # or else no state is a logarithm
            delays = system.delays(self.base)[np.array(shape.lag_delays, int)]
            then_units *= jnp.exp(self._lagged(self.trends) * delays)
        images = jax.vmap(linear)(now[1:] * self.units, then[1:] * then_units) / self.units
        return rates, jnp.where(self.perturbed, images + self.trends * now[1:], 0.0)

    def _lagged(self, values: Any) -> Array:
        columns = [values[..., i : i + 1] for i in system.structure(self.base).lag_states]
        return jnp.concatenate([values[..., :0], *columns], axis=-1)


class Orthonormal(Variational):
    """Without delays: the perturbations stay orthonormal, and last come their growths' logarithms.

    With the frame Q as columns, Q' = J Q - Q U for a triangular U, whose diagonal is the growth.
    """

    def _added_states(self) -> list[str]:
        return [*super()._added_states(), *(f"growth {k + 1}" for k in range(self.count))]

    def rates(self, t: Scalar, y: State, past: Past) -> State:
        now = y[: -self.count].reshape(self.count + 1, -1)
        rates, images = self._linearised(t, now, self._lagged(now))
        frame, identity = now[1:], np.eye(self.count)
        half = np.triu(np.ones_like(identity)) - identity / 2
        stretching = _product(frame, images.T)
        triangle = (stretching + stretching.T) * half
        # Without this correction, a contracting frame would drift away from orthonormality.
        defect = _product(frame, frame.T) - identity
        drift = _product(defect, triangle)
        correction = (0.1 * jnp.abs(stretching).max() * defect - drift - drift.T) * half
        turning = images - _product((triangle + correction).T, frame)
        growth = ((triangle + correction) * identity).sum(axis=1)
        return jnp.concatenate([rates, turning.ravel(), growth])


class Restarted(Variational):
    """With delays: the history is `samples`, evenly spaced from `span[0]` to `span[1]`."""

    span: Float[np.ndarray, " 2"]
    samples: Float[np.ndarray, "time state"]

    def rates(self, t: Scalar, y: State, past: Past) -> State:
        shape, size = system.structure(self.base), len(self.base.states)
        delays, names = list(system.delays(self.base)), self.states
        pairs = list(zip(shape.lag_states, shape.lag_delays, strict=True))
        then = [
            [past(names[first + state], delays[delay]) for state, delay in pairs]
            for first in range(0, len(names), size)
        ]
        rates, images = self._linearised(t, y.reshape(-1, size), jnp.asarray(then))
        return jnp.concatenate([rates, images.ravel()])

    def history(self, t: Scalar) -> dict[str, Scalar]:
        return dict(zip(self.states, between_samples(self.span, self.samples, t), strict=True))


class WithMovingDelays(Restarted):
    """A perturbation that lengthens a delay also reads an earlier part of the run itself."""

    nudge: Float[np.ndarray, ""]  # the interval over which the slope of the past is taken

    def rates(self, t: Scalar, y: State, past: Past) -> State:
        shape, size, names = system.structure(self.base), len(self.base.states), self.states
        entries, delays, then, slopes = iter(shape.calls), {}, {}, {}

        def read(call: Call) -> Array:
            if (k := next(entries)) not in then:
                number, state = shape.lag_delays[k], names[call.state]
                delay = delays.setdefault(number, call.delay)
                then[k] = [past(name, delay) for name in names[call.state :: size]]
                if shape.state_in_delays and shape.varying[number]:  # backwards, as it may be zero
                    near, far = (past(state, delay + i * self.nudge) for i in (1, 2))
                    slopes[k] = (3 * then[k][0] - 4 * near + far) / (2 * self.nudge)
            return then[k][0]

        def field(base: Model, t: Scalar, y: State, lagged: Array) -> State:
            entries = iter(shape.calls)

            def moved(state: str, delay: Any) -> Array:
                k = next(entries)
                return lagged[k] - slopes.get(k, 0.0) * (delay - jax.lax.stop_gradient(delay))

            return evaluate_rates(base, t, y, moved)

        now = y.reshape(-1, size)
        record_calls(self.base, t, now[0], read)
        rates, images = self._linearised(t, now, jnp.asarray([*then.values()]).T, field)
        return jnp.concatenate([rates, images.ravel()])

    def history(self, t: Scalar) -> dict[str, Scalar]:
        """Not a number before the samples, so that a delay which outgrows them stops the run."""
        known = t >= self.span[0] - self.nudge
        return {name: jnp.where(known, x, np.nan) for name, x in super().history(t).items()}


def _product(left: Array, right: Array) -> Array:
    """left @ right, written out so that the solver's loop remains one kernel."""
    return (left[:, :, None] * right).sum(axis=1)
