"""`simulate`: checks its arguments, runs the solver, and says what went wrong."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from .._model import Model
from .._model.base import is_traced
from .._model.noise import say_noise_is_ignored
from .._model.switches import hides_switches
from .._model.terms import why_unread
from .._support.errors import InputError, ResultWarning
from .failures import explain
from .held import roles_in_a_run
from .history import as_floats
from .methods import method
from .noisy.arguments import read_steps, read_word
from .noisy.path import NOISY, noisy_path
from .options import Options, first_ring, ring_sizes
from .posing import Inputs, Plan, Start, read_start
from .problem import pack_limits
from .single import solve_single
from .solution import Solution
from .status import Status

_RING_SIZE = 2048
_MAX_STEPS = 5_000_000


def simulate(
    model: Model,
    ts: Float[ArrayLike, " time"],
    y0: Any = None,
    history: Any = None,
    rtol: float = 1e-8,
    atol: float = 1e-10,
    *,
    solver: Any = "tsit5",
    max_steps: int | None = None,
    max_step: float | None = None,
    first_step: float | None = None,
    ring_size: int | None = None,
    seed: Int[ArrayLike, ""] | None = None,
    dt: float | None = None,
    replicate: Int[ArrayLike, ""] | None = None,
) -> Solution:
    """Solve y'(t) = f(t, y(t), y(t - delays)) from `ts[0]`, and give y at each of `ts`.

    Works under `jit`, `vmap`, `grad`, `jvp` and `hessian`. Called directly, a failed run raises
    `NumericalError`; under `jit` or `vmap` it sets `status`, and its remaining outputs are NaN.

    Args:
        model: The equations and their parameters.
        ts: The output times, in order.
        y0: The state at `ts[0]`, as a sequence or by name. By default the history's value
            there, or else the model's initial values.
        history: The states before `ts[0]`: numbers, a function of t, measured points
            `(times, values)`, or a `Solution` to continue. By default the model's own history,
            or else constant at the initial state.
        rtol: The relative error allowed in each step.
        atol: The absolute error allowed in a signed state. Populations have relative control.
        solver: A diffrax Runge-Kutta solver or its name; "kvaerno5" for stiff equations.
        max_steps: How many steps may be tried; five million by default.
        max_step: The longest step.
        first_step: The first step to try.
        ring_size: How many steps one delay may span. It grows by itself in a direct call.
        seed: With `dt`, the whole number that picks the noise; 0 by default.
        dt: The fixed step of a noisy path. Without it a model's noise is left out, with a warning.
        replicate: With `dt`, which of that seed's paths in a `sweep` to give; 0 by default.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> solution = ee.simulate(model, np.linspace(0, 100, 101))
        >>> solution.ys.shape
        (101, 2)
        >>> print(f"{solution['y'][-1]:.3f}")
        1.455
    """
    options = Options.checked(
        rtol=rtol,
        atol=atol,
        solver=solver,
        max_steps=max_steps,
        max_step=max_step,
        first_step=first_step,
        ring_size=ring_size,
    )
    times = read_times(ts)
    start = checked_start(model, y0, history)
    if not (seed is None and dt is None and replicate is None):
        usual = Options()
        unused = {"rtol": rtol, "atol": atol, "solver": options.solver}
        unused = {k: x for k, x in unused.items() if is_traced(x) or x != getattr(usual, k)}
        unused |= {"max_step": max_step, "first_step": first_step}
        steps = read_steps(model, times, dt, start, options.max_steps, unused)
        seed = read_word("seed", 0 if seed is None else seed)
        replicate = read_word("replicate", 0 if replicate is None else replicate)
        return noisy_path(model, times, start, steps, seed, replicate, options.ring_size)
    say_noise_is_ignored(model)
    inputs = Inputs(model, times, start, pack_limits(model, times, options, _MAX_STEPS, ()))
    size, *larger = ring_sizes(first_ring(model, options, _RING_SIZE))
    # Under a transformation a run cannot be repeated, so it is careful from the start.
    careful = any(map(is_traced, jax.tree.leaves(inputs)))
    if careful and hides_switches(model):
        warnings.warn(
            f"The rates of {model.name} compare states, and cannot be read. {why_unread(model)} "
            "If a rate jumps there, derivatives lack the term for the moment of the jump. Smooth "
            "the switch with tanh, or state it as an event.",
            ResultWarning,
            stacklevel=2,
        )
    plan = Plan(method(options.solver), size, careful=careful)
    # A run that is then repeated gives NaN, and one that fails has its own message.
    with jax.debug_nans(False):
        while True:
            solution, report = solve_single(inputs, plan)
            status = _known(solution.status)
            if status == Status.RING_FULL and larger:
                plan = plan._replace(ring_size=larger.pop(0))
            elif (
                status in (None, Status.UNDERFLOW)
                and not plan.careful
                and roles_in_a_run(model).terms
            ):
                plan = plan._replace(careful=True)
            else:
                break
    if status:
        explain(Status(status), inputs, options, solution, report)
    return solution


def checked_start(model: Model, y0: Any, history: Any) -> Start:
    if isinstance(history, Solution) and history._stored == NOISY:
        raise InputError(
            "A noisy path keeps only its outputs. To continue it, pass those, and another seed: "
            "history=(solution.ts, solution.ys)."
        )
    return read_start(model, y0, history)


def read_times(ts: Any) -> Float[Any, " time"]:
    """The output times as an array, checked where their values are known."""
    times = as_floats(ts, "ts")
    if times.ndim != 1 or not len(times):
        raise InputError(
            f"ts has shape {times.shape}. Give a list of output times that begins with the "
            "start, such as numpy.linspace(0, 500, 1001)."
        )
    if isinstance(times, np.ndarray) and (times[1:] < times[:-1]).any():
        i = np.argmax(times[1:] < times[:-1])
        raise InputError(
            f"ts goes backwards, from {times[i]:g} to {times[i + 1]:g}. Sort the times."
        )
    return times


def _known(status: Any) -> int | None:
    try:
        return int(status)
    except jax.errors.JAXTypeError:
        return None
