"""`for_diffrax`: what it refuses, and what it wraps."""

import warnings
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._model import Model
from .._model.base import is_traced, without_derivative
from .._model.events import events
from .._model.noise import say_noise_is_ignored
from .._model.structure import structure
from .._model.switches import hides_switches, switched
from .._model.system import check_delays, delays
from .._solve.history import as_floats, read_history
from .._solve.options import Options, ring_sizes
from .._solve.solution import Solution
from .._support.errors import InputError, ResultWarning, briefly
from .controller import AdaptiveStopping, Stopping
from .equations import Equations, no_rates
from .solver import UNCOVERED, Remembering, covers, order_of
from .switches import has_pulses, has_schedule, scheduled, unscheduled_jumps

_RING_SIZE = 512  # diffrax copies a solver's state at every step, so it is smaller than simulate's
_ONE_STEP = (diffrax.AbstractRungeKutta, diffrax.Euler, diffrax.ImplicitEuler)


def for_diffrax(
    model: Model,
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractStepSizeController,
    t0: Any = 0.0,
    *,
    history: Any = None,
    ring_size: int | None = None,
) -> tuple[diffrax.AbstractTerm, diffrax.AbstractSolver, diffrax.AbstractStepSizeController]:
    """Terms, a solver and a controller with which `diffrax.diffeqsolve` solves a delay model.

    Pass all three on, with `y0` as one array in the order of `model.states`. Works under `jit`,
    `vmap` and derivatives in either mode, those in a delay included.

    Args:
        model: The equations and their parameters. Its delays must be constant.
        solver: The diffrax solver that takes the steps: Runge-Kutta or Euler, explicit or implicit.
        controller: The diffrax controller that chooses them. They also end on the break points.
        t0: The start, which `diffeqsolve` must be given too.
        history: The states before `t0`: numbers, a function of t, or measured points
            `(times, values)`. By default the model's own history, or else constant at `y0`.
        ring_size: How many steps one delay may span; 512 by default.

    Example:
        >>> import diffrax
        >>> model = ee.load_model("zhou-cui")
        >>> pid = diffrax.PIDController(rtol=1e-8, atol=1e-10)
        >>> terms, solver, controller = ee.for_diffrax(model, diffrax.Tsit5(), pid)
        >>> y0 = np.array([100.0, 50.0, 20.0])
        >>> solution = diffrax.diffeqsolve(
        ...     terms, solver, 0.0, 50.0, None, y0, stepsize_controller=controller
        ... )
        >>> solution.ys.shape
        (1, 3)
    """
    shape = structure(model)
    _check_parts(solver, controller)
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    _check_model(model, adaptive)
    if adaptive:
        _check_windows(model, controller)
    say_noise_is_ignored(model)
    size = ring_sizes(Options.checked(ring_size=ring_size).ring_size or _RING_SIZE)[0]
    if np.ndim(t0 := as_floats(t0, "t0")):
        raise InputError(f"t0 has shape {t0.shape}. Give one number.")
    if isinstance(history, Solution):
        raise InputError(
            "A solution of simulate cannot be continued inside diffrax. Pass its points instead: "
            "history=(solution.ts, solution.ys)."
        )
    wraps = bool(shape.delay_count or has_schedule(model) or unscheduled_jumps(model))
    wraps |= adaptive and has_pulses(model)
    equations = Equations(model, read_history(model, history), jnp.asarray(t0), wraps)
    if not is_traced(lags := without_derivative(delays(model))):
        check_delays(jax.tree.map(without_derivative, model), np.asarray(lags))
        if not is_traced(covered := covers(equations.history, t0, lags)) and not covered:
            raise InputError(UNCOVERED)
    terms = diffrax.ODETerm(equations)
    if solver.term_structure is not diffrax.AbstractTerm:
        terms = diffrax.MultiTerm(diffrax.ODETerm(no_rates), terms)
    if not wraps:
        return terms, solver, controller
    tolerances = (controller.rtol, controller.atol) if adaptive else None
    return terms, Remembering(solver, tolerances, size), _stopping(controller, order_of(solver))


def _stopping(controller: Any, order: int) -> diffrax.AbstractStepSizeController:
    if isinstance(controller, diffrax.ClipStepSizeController):  # its own times must still be met
        return eqx.tree_at(
            lambda x: x.controller, controller, _stopping(controller.controller, order)
        )
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    wrapper: Any = AdaptiveStopping if adaptive else Stopping
    return wrapper(controller, order)


def _check_parts(solver: Any, controller: Any) -> None:
    if isinstance(solver, Remembering) or isinstance(controller, Stopping):
        raise InputError("This solver or controller came from for_diffrax. Give diffrax's own.")
    if not isinstance(solver, _ONE_STEP):
        raise InputError(
            f"solver is {briefly(solver)}. Give one of diffrax's Runge-Kutta or Euler solvers, "
            "such as diffrax.Tsit5(): others cannot restart at a break point."
        )
    if not isinstance(controller, diffrax.AbstractStepSizeController):
        raise InputError(
            f"controller is {briefly(controller)}. Give one of diffrax's, such as "
            "diffrax.PIDController(rtol=1e-8, atol=1e-10)."
        )


def _check_model(model: Model, adaptive: bool) -> None:
    read, jumps = switched(model), unscheduled_jumps(model)
    # Error control finds a jump that the state sets off, but can step over a window in time.
    timed = [k for k in jumps if read.switches[k].reads.time or not read.of_state[k]]
    if events(model):
        cause = "events, and a diffrax solver cannot change the state between steps"
    elif structure(model).is_live:
        cause = "a delay that varies or is distributed, whose break points are not known beforehand"
    elif timed:
        cause = (
            f"a rate that jumps with {read.switches[timed[0]].text}, which steps could pass over"
        )
    elif jumps and not adaptive:
        cause = f"a rate that jumps with {read.switches[jumps[0]].text}, which fixed steps miss"
    else:
        if hides_switches(model):
            warnings.warn(
                f"The rates of {model.name} compare states, and cannot be read. If a rate jumps "
                "there, derivatives lack the term for the moment of the jump. Smooth it with tanh.",
                ResultWarning,
                stacklevel=3,
            )
        return
    raise InputError(f"{model.name} has {cause}. Use simulate.")


def _check_windows(model: Model, controller: Any) -> None:
    """max(0, sin(t) - 0.99) is zero at every stage of most steps, so error control is blind."""
    while isinstance(controller, diffrax.ClipStepSizeController):
        controller = controller.controller
    read = switched(model)
    for k, switch in enumerate(read.switches):
        unseen = not read.of_state[k] and k not in scheduled(model)
        if unseen and getattr(controller, "dtmax", np.inf) is None:
            raise InputError(
                f"A rate of {model.name} bends with {switch.text}, and a step could pass over two "
                "such bends. Give the controller a dtmax below the time between them, or use "
                "simulate."
            )
