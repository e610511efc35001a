"""The user's solver, with the ring in its state."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._model.base import State
from .._model.structure import structure
from .._model.system import delays
from .._solve.history import Points, resolve
from .._solve.problem import stored_states
from .._solve.ring import Index, Piece, Ring, Time, empty_ring
from .._support.errors import InputError
from .equations import Equations, unwrapped
from .past import Past
from .pieces import Interpolating, interpolation_error, nodes, sampled, straight
from .switches import as_constants, guarded, has_schedule, leaves_inputs

_MOST_PASSES = 8  # over a step that is longer than a delay
_SETTLED = 0.1  # of the tolerance
_FIXED_RTOL = 1e-11  # of the passes, where the controller has no tolerance
_UNSETTLED = 1e-3  # of a fixed step's change; passes that still differ by more have failed


class _State(NamedTuple):
    inner: Any
    ring: Ring
    count: Index  # of the pieces so far
    first: Int[Array, " delay"]  # the earliest piece that each delay still reads
    lags: Float[Array, " delay"]
    stops: Float[Array, " stop"]
    crossings: Float[Array, " delay"]  # when each delay leaves the history
    start: State
    t: Time  # where the last step ended
    y: State
    on_stop: Array  # ... and whether that was a break point


class _Pass(NamedTuple):
    number: Index
    piece: Piece
    change: Float[Array, " stored"]  # since the pass before
    outcome: Any  # what the inner step returned


class Remembering(diffrax.AbstractWrappedSolver):
    """Takes the steps of `solver`, and keeps their polynomials for the delays to read."""

    solver: diffrax.AbstractSolver
    tolerances: tuple[Any, Any] | None  # the controller's
    ring_size: int = eqx.field(static=True)

    # diffrax reads and sets these as if this were the solver inside.
    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return Interpolating(self.solver.interpolation_cls)

    @property
    def root_finder(self) -> Any:
        return self.solver.root_finder  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def scan_kind(self) -> Any:
        return getattr(self.solver, "scan_kind", "bounded")

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    @property
    def _degree(self) -> int:
        """That of the interpolant of each of diffrax's solvers, or more."""
        return max(order_of(self.solver) - 1, 3)

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> _State:
        equations, direction = unwrapped(terms)
        equations.check(y0)
        if jnp.result_type(t0) != jnp.result_type(float):
            raise InputError("Break points need times in double precision. Give float64 times.")
        lags, stored = delays(equations.model), stored_states(structure(equations.model))
        faults = {
            "A delay is negative or not finite: the equations cannot read the future.": (
                ~((lags >= 0) & jnp.isfinite(lags)).all()
            ),
            "Delays and switches are solved only forwards in time. Give a t1 after t0.": (
                (direction < 0) & (t1 > t0)
            ),
            "diffeqsolve and for_diffrax start at different times. Give both the same t0.": (
                jnp.abs(t0 * direction - equations.t0) > equations.gap(equations.t0) / 4
            ),
            UNCOVERED: ~covers(equations.history, equations.t0, lags),
        }
        y0 = _checked(y0, faults)
        state = _State(
            None,
            empty_ring(
                self.ring_size if stored else 1, self._degree + 1, y0[np.array(stored, int)]
            ),
            jnp.zeros((), np.int32),
            jnp.zeros(len(lags), np.int32),
            lags,
            *equations.stops(order_of(self.solver)),
            start=y0,
            t=jnp.asarray(t0, float),
            y=y0,
            on_stop=jnp.array(False),
        )
        past = self._past(equations, state, t0, t1, y0)
        return state._replace(inner=self.solver.init(terms, t0, t1, y0, past))

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: State,
        args: Any,
        solver_state: _State,
        made_jump: Any,
    ) -> tuple[State, State | None, dict[str, Any], _State, diffrax.RESULTS]:
        equations, state = unwrapped(terms)[0], solver_state
        stop = equations.next_stop(state.stops, t0)
        past = self._past(equations, state, t0, t1, y0)
        y0 = _checked(y0, self._faults(equations, state, past, stop, y0), t1 > t0)
        slope, stored = equations(t0, y0, past), np.array(stored_states(past.shape), int)
        line = straight(t0, y0[stored], slope[stored], self._degree)
        # The last stage of the step before was on the other side of the break point.
        afresh = made_jump | state.on_stop | has_schedule(equations.model)

        def attempt(estimate: Piece) -> tuple[Piece, Any]:
            reading = dataclasses.replace(past, estimate=estimate)
            outcome = self.solver.step(terms, t0, t1, y0, reading, state.inner, afresh)
            dense = self.solver.interpolation_cls(t0=jnp.zeros(()), t1=t1 - t0, **outcome[2])
            piece = sampled(lambda x: dense.evaluate(x)[stored], line, t1, outcome[0][stored])
            return piece, outcome

        if len(stored):
            _, piece, change, outcome = self._passes(attempt, line, past)
        else:
            (piece, outcome), change = attempt(line), jnp.zeros(0)
        y1, error, dense, inner, result = outcome
        y1 = guarded(equations.model, t0, y1)
        if self.tolerances is None:
            moved = jnp.abs(piece.coefficients[1:]).sum(axis=0) * (t1 - t0)
            failed = (change > _UNSETTLED * moved + _FIXED_RTOL * jnp.abs(y0[stored])).any()
            diverged: Any = diffrax.RESULTS.nonlinear_divergence
            result = diffrax.RESULTS.where(failed, diverged, result)
        elif error is not None:
            if len(stored) and _has_cubic(self.solver):
                change += self._cubic_error(equations, past, piece, dense)[stored]
            error = jnp.abs(error).at[stored].add(change)
        state = state._replace(
            inner=inner,
            ring=state.ring.open(state.count, t0, t1 - t0).fill(state.count, piece.coefficients),
            count=state.count + 1,
            first=past.first,
            t=t1,
            y=y1,
            on_stop=t1 >= stop - equations.gap(t1) / 4,
        )
        return y1, error, {"inner": dense, "y0": y0, "slope": slope}, state, result

    def _past(self, equations: Equations, state: _State, t0: Time, t1: Time, y0: State) -> Past:
        model, ring, last = equations.model, state.ring, state.count - 1
        shape, start = structure(model), dict(zip(model.states, state.start, strict=True))
        first = [
            ring.find(t0 - lag, i, last) for lag, i in zip(state.lags, state.first, strict=True)
        ]
        now = y0[np.array(stored_states(shape), int)]
        return Past(
            shape=shape,
            states=model.states,
            overshoots=_overshoots(self.solver),
            history=resolve(model, equations.t0, start, equations.history)[1],
            origin=equations.t0,
            lags=state.lags,
            in_history=t0 < state.crossings - equations.gap(t0) / 4,
            ring=ring,
            first=jnp.asarray(first, np.int32),
            last=last,
            start=t0,
            end=t1,
            # For the slope at the start, a delay of zero needs a piece with the right tangent.
            estimate=_continued(ring.read(jnp.maximum(last, 0)), t0, now),
        )

    def _passes(self, attempt: Any, line: Piece, past: Past) -> _Pass:
        """Repeat a step that reads itself until its polynomial stays the same."""
        rtol, atol = self.tolerances or (_FIXED_RTOL, 0.0)
        times = past.start + nodes(self._degree)[:, None] * (past.end - past.start)
        overlaps = past.overlaps.any()

        def is_unsettled(last: _Pass) -> Array:
            allowed = _SETTLED * (atol + rtol * jnp.abs(last.piece(past.end)))
            # Even where the first guess was right, its derivative was not.
            again = (last.number < 2) | (last.change > allowed).any()
            return (last.number == 0) | (overlaps & again)

        def again(last: _Pass) -> _Pass:
            piece, outcome = attempt(last.piece)
            change = lax.stop_gradient(jnp.abs(piece(times) - last.piece(times))).max(axis=0)
            return _Pass(last.number + 1, piece, jnp.where(overlaps, change, 0), outcome)

        blank = jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(lambda: attempt(line)[1])
        )
        return eqxi.while_loop(
            is_unsettled,
            again,
            _Pass(jnp.zeros((), np.int32), line, jnp.zeros_like(line.coefficients[0]), blank),
            max_steps=_MOST_PASSES,
            kind=self.scan_kind or "checkpointed",
            checkpoints=_MOST_PASSES,
            base=_MOST_PASSES,
        )

    def _cubic_error(self, equations: Equations, past: Past, piece: Piece, dense: Any) -> State:
        past = dataclasses.replace(past, estimate=piece)
        equations, past, dense = as_constants((equations, past, dense))
        h = past.end - past.start
        cubic = self.solver.interpolation_cls(t0=jnp.zeros(()), t1=h, **dense)
        return interpolation_error(lambda x, y: equations(past.start + x, y, past), cubic)

    def _faults(
        self, equations: Equations, state: _State, past: Past, stop: Time, y0: State
    ) -> dict[str, Array]:
        t0, t1, gap = past.start, past.end, equations.gap(past.end)
        resumed = (jnp.abs(y0 - state.y) > 1e-9 * jnp.abs(state.y).max()).any()
        resumed |= jnp.abs(t0 - state.t) > gap
        resumed |= (jnp.abs(delays(equations.model) - state.lags) > 1e-12 * state.lags).any()
        return {
            "A solver_state goes on only from the time and the state at which it was saved, and "
            "with the same delays. To change one, use simulate with history=solution.": resumed,
            "A step crosses a break point. Pass the controller from for_diffrax as "
            "stepsize_controller; with a saved controller_state, also pass dt0=None.": (
                t1 > stop + 2 * gap
            ),
            f"A delay spans more than the {self.ring_size} steps that are kept. Give for_diffrax a "
            "larger ring_size, or loosen the tolerances.": (
                (state.first < state.count - state.ring.size).any()
            ),
            "The run leaves the times of a measured input. Shorten it, or extend the input.": (
                leaves_inputs(equations.model, t0, t1)
            ),
        }


UNCOVERED = (
    "The points of the history must reach from the longest delay before t0 up to t0. Add points."
)


def covers(history: Any, t0: Time, lags: Float[Array, " delay"]) -> Array:
    is_measured = isinstance(history, Points)
    return history.cover(t0, lags.max(initial=0)) if is_measured else jnp.array(True)


def order_of(solver: diffrax.AbstractSolver) -> int:
    return solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1


def _has_cubic(solver: Any) -> bool:
    kinds = diffrax.AbstractRungeKutta, diffrax.AbstractImplicitSolver
    return all(isinstance(solver, kind) for kind in kinds)


def _overshoots(solver: Any) -> bool:
    if not isinstance(solver, diffrax.AbstractRungeKutta):
        return False
    tableaus: Any = getattr(solver.tableau, "tableaus", [solver.tableau])
    return any(tableau.c.max() > 1 + 1e-12 for tableau in tableaus)


def _continued(piece: Piece, t: Time, y: Array) -> Piece:
    slope = jax.jvp(piece, (t,), (jnp.ones_like(t),))[1]
    return straight(t, y, slope, len(piece.coefficients) - 1)


def _checked(y: State, faults: dict[str, Array], applies: Any = True) -> State:
    """`y`, or an error with the first message whose condition holds."""
    found = jnp.stack(list(faults.values())) & applies
    return eqx.branched_error_if(y, found.any(), found.argmax(), list(faults))
