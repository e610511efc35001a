"""Words for a run that failed, or took a population below zero."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model import Model
from .._model.base import without_derivative
from .._model.events import event_name, events
from .._model.sums import joined
from .._model.switches import switched
from .._model.system import check_delays, delays, field, structure
from .._model.terms import terms, why_unread
from .._support.errors import InputError, NumericalError, ResultWarning
from .history import Points
from .methods import method
from .misreading import misread_error
from .options import Options
from .posing import Inputs
from .roles import roles
from .single import Report
from .solution import Solution
from .spans import beyond_input, check_events
from .status import Status

_FEW_STEPS = 10


def explain(
    status: Status, inputs: Inputs, options: Options, solution: Solution, report: Report
) -> None:
    """Raise the error that `status` stands for, or warn if the values are still right."""
    inputs, solution, report = jax.tree.map(without_derivative, (inputs, solution, report))
    model, ending = inputs.model, solution._ending
    if status == Status.NEGATIVE:
        state, t = model.states[int(report.crossing.state)], ending.origin + report.crossing.time
        causes = "equations or events" if events(model) else "equations"
        message = (
            f"The {causes} of {model.name} take {state} below zero at t = {t:.6g}. "
            f"{_blame(model, int(report.crossing.state), float(t), np.array(report.crossing.y))}"
            f"Nothing was clipped. Check the equations, or list {state} as signed if it may be "
            "negative."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
        return
    t, y = (
        float(ending.origin + ending.t),
        np.asarray(ending.y) * np.exp(np.asarray(ending.memory.scale)),
    )
    if status == Status.BAD_INPUT and report.outside is not None and report.outside >= 0:
        how = f"outside those from t = {ending.origin + report.changed_at:.8g} on"
        raise InputError(beyond_input(model, int(report.outside), how))
    if report.misread is not None and (np.asarray(report.misread) != -np.inf).any():
        check_delays(model, np.zeros(0))
        if status in (Status.BAD_INPUT, Status.RING_FULL):
            raise misread_error(status, inputs, t, np.asarray(report.misread))
    if status == Status.BAD_INPUT:
        raise InputError(_bad_input(inputs, y))
    where = ", ".join(f"{state} = {x:.6g}" for state, x in zip(model.states, y, strict=True))
    cause = _cause(status, model, options, t, y, int(solution.steps), float(report.step))
    if status == Status.PILE_UP and _is_of_delay(report):
        cause = (
            "a delay that depends on the state sticks at a jump in the past, and the equations "
            "have no solution beyond. Make the history meet the initial values."
        )
    elif status == Status.PILE_UP:
        t, cause = float(ending.origin + report.changed_at), _pile_up(model, report.culprit)
    elif status == Status.STEP_LIMIT and _is_recent(report, ending.t):
        cause += f" One of the last steps ended at {_culprit(model, report.culprit)}."
    raise NumericalError(f"{model.name} stopped at t = {t:.8g}, with {where}: {cause}")


def _is_of_delay(report: Report) -> bool:
    return report.misread is not None and (report.culprit is None or bool(report.culprit < 0))


def _is_recent(report: Report, t: Any) -> bool:
    if report.culprit is None or report.culprit < 0:
        return False
    return bool(t - report.changed_at <= _FEW_STEPS * report.step)


def _culprit(model: Model, number: Any) -> str:
    switches = switched(model).switches
    if number < len(switches):
        return f"the switch on {switches[number].text}"
    return event_name(model, int(number) - len(switches))


def _pile_up(model: Model, culprit: Any) -> str:
    if culprit < len(switched(model).switches):
        return (
            f"{_culprit(model, culprit)} is crossed back and forth without end, and the solution "
            "cannot slide along it. Smooth the switch with tanh, or give it a delay."
        )
    return (
        f"{_culprit(model, culprit)} fires again and again, ever sooner, so its firings pile up "
        "at this time. Let it move the state clear of its condition, or end the run earlier."
    )


def _blame(model: Model, state: int, t: float, y: np.ndarray) -> str:
    """A sentence on the terms that still remove from `state` when nothing of it is left."""
    read, allowed = terms(model), roles(model)
    if read is None:
        return ""
    y[state] = 0
    past = np.where(allowed.population & (y <= 0), 1, y)  # only its sign matters
    values = read.values(model, t, y, past[list(structure(model).lag_states)])
    harvest = allowed.harvests[state] if allowed.harvests else {}
    losses = [
        text
        for text, term in read.term_texts(state)
        if values.of(term) < 0 and not term.keys() <= harvest.keys()
    ]
    name = model.states[state]
    return f"When {name} is zero it still loses {joined(losses)}. " if losses else ""


def _bad_input(inputs: Inputs, y0: np.ndarray) -> str:
    model, t0, (_, history, earlier) = inputs.model, float(inputs.ts[0]), inputs.start
    lags = np.asarray(delays(model))
    check_delays(model, lags)
    check_events(model, t0, t0, np.inf)
    for state, value in zip(model.states, y0, strict=True):
        if not np.isfinite(value):
            return f"{state} starts at {value}. Check the initial value and the history at {t0:g}."
        if value < 0 and state not in model.signed:
            return (
                f"{state} starts at {value:g}, but it is a population. Start it at zero or above, "
                "or list it as signed."
            )
    reach = t0 - lags.max(initial=0)
    if isinstance(history, Points):
        first, last = history.times[0], history.times[-1]
        return (
            f"The history's points cover t = {first:g} to {last:g}, but the run reads "
            f"t = {reach:g} to {t0:g}. Add points, or move the start."
        )
    if earlier is None:
        return "ts must be finite and in order. Sort the times."
    end = float(earlier.origin + earlier.t)
    if not np.isclose(end, t0, rtol=1e-13, atol=0):
        return f"The earlier run ended at t = {end!r}, but ts starts at {t0!r}. Start ts there."
    return (
        f"The earlier run has not kept its past back to t = {reach:g}. "
        "Repeat it with a larger ring_size."
    )


def _why_plain(model: Model) -> str:
    live = structure(model).is_live
    return "They have a varying or distributed delay." if live else "They have too many terms."


def _cause(
    status: Status, model: Model, options: Options, t: float, y: np.ndarray, steps: int, h: float
) -> str:
    if status == Status.RING_FULL:
        return "one delay spans too many steps to store. Loosen rtol, or choose solver='kvaerno5'."
    lagged = y[list(structure(model).lag_states)]  # near enough to name the state at fault
    rates = np.asarray(field(model, t, jnp.asarray(y), jnp.asarray(lagged)))
    with np.errstate(all="ignore"):
        fastest = model.states[int(np.argmax(np.abs(rates) / np.maximum(np.abs(y), 1e-300)))]
    if status == Status.NOT_FINITE:
        broken = [s for s, rate in zip(model.states, rates, strict=True) if not np.isfinite(rate)]
        return (
            f"the rate of {', '.join(broken or [fastest])} is not finite just after this. Look in "
            "the equations and the history for 0/0, an overflow, or the root or logarithm of a "
            f"negative number.{' Look at what the events set, too.' * bool(events(model))}"
        )
    if status == Status.UNDERFLOW:
        lowest = min((x, s) for s, x in zip(model.states, np.abs(y), strict=True) if x > 1e-145)[1]
        return (
            f"{lowest} is growing back from below 1e-150, where its size cannot be trusted, "
            "because the equations could not be read term by term. "
            f"{why_unread(model) or _why_plain(model)} "
            f"End the run earlier, or write the equation for log({lowest}) as a signed state."
        )
    if status == Status.BLOW_UP:
        return (
            f"the step shrank to nothing, so {fastest} blows up or meets a singularity here. "
            "Check the equations and the parameters, or end the run earlier."
        )
    jacobian = np.nan_to_num(jax.jacfwd(lambda x: field(model, t, x, jnp.asarray(lagged)))(y))
    if not method(options.solver).implicit and -h * np.linalg.eigvals(jacobian).real.min() > 1:
        return (
            f"{steps:,} steps did not reach the end, because the equations are stiff. Choose an "
            "implicit solver: solver='kvaerno5' (--solver kvaerno5)."
        )
    return (
        f"{steps:,} steps did not reach the end. Raise max_steps or loosen rtol; if the "
        "equations are stiff, choose solver='kvaerno5' (--solver kvaerno5)."
    )
