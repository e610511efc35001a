"""Multiple shooting: the states from which later segments start are unknowns too."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._model.laws import general_laws
from .._model.system import longest_delay, populations
from .._solve.posing import Inputs
from .._solve.problem import pack_limits
from .._solve.single import solve_single
from .design import replicate_key
from .noise import Noise
from .objective import Objective
from .pasts import History, Past, measured_pasts, measured_starts, needs_past
from .predictor import MAX_STEPS, plan_for
from .runs import Begun, run_all
from .scales import Points, Scales
from .timing import restart_key
from .unknowns import Unknowns

# The range of a restart, in multiples of the state's smallest and largest known sizes.
_MEASURED_RANGE, _HIDDEN_RANGE = (1e-4, 1e2), (1e-10, 1e5)
_PROBE_STEPS = 20_000


def restart_names(noise: Noise, run: int, states: tuple[str, ...]) -> list[str]:
    observed = noise.observed
    label = observed.labels[int(observed.owners[run])]
    return [replicate_key(restart_key(state, observed.ts[run, 0]), label) for state in states]


def segmented(objective: Objective, random: np.random.Generator) -> Objective:
    """`objective`, whose unknowns are those of the replicates, with those of every segment."""
    model, noise, observed = objective.predictor.model, objective.noise, objective.observed
    later, unknowns = ~observed.is_first, _by_run(objective)
    free, fixed = unknowns.free, unknowns.fixed
    starts = tuple(f"{state}(0)" for state in model.states)
    names = {"free": free, "fixed": fixed, "partial": unknowns.partial}
    predictor = dataclasses.replace(objective.predictor, **names)
    objective = objective.replace(predictor=predictor, unknowns=unknowns)
    if needs_past(model, noise):
        objective = objective.replace(pasts=measured_pasts(model, noise, _reach(objective)))
    probes = np.vstack([unknowns.own_point(model), unknowns.sample(random, 3)])
    initial, absent = _probe(objective, probes)
    index, names, ranges = unknowns.index.copy(), list(unknowns.names), []
    known = {name: values.copy() for name, values in unknowns.known.items()}
    idle = _idle(objective)
    for i, (state, name) in enumerate(zip(model.states, starts, strict=True)):
        held = absent[:, i] | idle[i]
        known[name][later], index[later, free.index(name)] = 0, -1
        for run in np.flatnonzero(later & ~held).tolist():
            index[run, free.index(name)] = len(names)
            names.append(restart_names(noise, run, (state,))[0])
        ranges += [_range(objective, i, initial)] * int((later & ~held).sum())
    old = unknowns.scales
    scales = Scales(*np.hstack([[old.lower, old.upper, old.knee], np.reshape(ranges, (-1, 3)).T]))
    restarts = np.arange(len(names)) >= len(unknowns)
    return objective.replace(unknowns=Unknowns(free, tuple(names), index, known, scales, restarts))


def guessed(objective: Objective, points: Points, passes: int = 1, drawn: bool = True) -> Points:
    """`points` with each restart at the measurements, or else where the run before it ends.

    A restart's range is mostly absurd, so one that was `drawn` at random is first brought to
    within a decade or so of the state's known size.
    """
    unknowns, model = objective.unknowns, objective.predictor.model
    if not unknowns.restarts.any() or not len(points):
        return points
    index = unknowns.index[:, [unknowns.free.index(f"{state}(0)") for state in model.states]]
    measured, values = measured_starts(model, objective.noise), unknowns.values(points)
    restarted = (index >= 0) & unknowns.restarts[index]
    known, hidden = restarted & ~np.isnan(measured), restarted & np.isnan(measured)
    smallest = unknowns.scales.knee[index] / _MEASURED_RANGE[0] / 2  # for a measured zero
    measured = np.where(populations(model) & (measured <= 0), smallest, measured)
    values[:, index[known]] = measured[known]
    if drawn:
        size, place = unknowns.scales.upper / _HIDDEN_RANGE[1], 2 * points - 1
        likely = size * np.where(unknowns.scales.lower < 0, 2 * place, 10**place)
        values[:, index[hidden]] = likely[:, index[hidden]]
    for _ in range(passes if hidden.any() else 0):
        ends = objective.replace(window=None).predict(unknowns.points(values)).final
        ends = np.roll(ends, 1, axis=1)[:, hidden]
        values[:, index[hidden]] = np.where(np.isfinite(ends), ends, values[:, index[hidden]])
    return np.where(unknowns.restarts, unknowns.points(values), points)


def fitted_pasts(objective: Objective) -> Callable[[Points], Past]:
    """A function from a point to the past that the fit there gives each run."""
    predictor, unknowns, options = objective.predictor, objective.unknowns, objective.options
    model, start, names = predictor.model, predictor.start, unknowns.free + unknowns.fixed

    def simulate(model: Any, ts: Any, y0: dict[str, Any], history: History | None) -> Any:
        begun = Begun(model, {}, y0, history).start(start)
        limits = pack_limits(model, ts, options, MAX_STEPS)
        return solve_single(Inputs(model, ts, begun, limits), plan_for(options))[0].ys

    @jax.jit
    def pasts(table: Any) -> Past | None:
        changes = dict(zip(names, table.T, strict=True))
        unset = {name: changes[name] != changes[name] for name in predictor.partial}
        return run_all(model, start, objective.noise, changes, unset, simulate)[1]

    def at(point: Points) -> Past:
        with jax.debug_nans(False):
            return jax.tree.map(np.asarray, pasts(unknowns.by_run(unknowns.values(point))))

    return at


def _by_run(objective: Objective) -> Unknowns:
    """Each run with its replicate's values, and a column for every state."""
    unknowns, owners = objective.unknowns, objective.observed.owners
    starts = [f"{state}(0)" for state in objective.predictor.model.states]
    free = tuple(dict.fromkeys([*unknowns.free, *starts]))
    added = ((0, 0), (0, len(free) - len(unknowns.free)))
    known = {name: np.full(len(owners), np.nan) for name in starts}
    known |= {name: values[owners] for name, values in unknowns.known.items()}
    index = np.pad(unknowns.index[owners], added, constant_values=-1)
    return dataclasses.replace(unknowns, free=free, index=index, known=known)


def _reach(objective: Objective) -> float:
    """The longest delay at the corners of the bounds."""
    unknowns, model = objective.unknowns, objective.predictor.model
    firsts = np.flatnonzero(objective.observed.is_first).tolist()
    measures = objective.observed.measures
    corners = np.zeros(len(unknowns)), np.ones(len(unknowns))
    models = (unknowns.model_at(model, point, run) for point in corners for run in firsts)
    return float(np.nanmax([longest_delay(measures.counting(each)) for each in models]))


def _probe(
    objective: Objective, points: Points
) -> tuple[Float[np.ndarray, "point run state"], Bool[np.ndarray, "run state"]]:
    """Each run's replicate's initial state; and which states are zero until the run, whatever
    the parameters, as a virus is in its control. A restart must not bring these in."""
    observed, model = objective.observed, objective.predictor.model
    firsts = np.flatnonzero(observed.is_first)[observed.owners]
    brief = objective.with_options(rtol=1e-3, max_steps=_PROBE_STEPS)
    begin, blank = observed.ts[firsts, :1], np.zeros_like(observed.since)
    initial, reached = (
        brief.predict_runs(
            points, firsts, np.where(np.arange(blank.shape[1]), end, begin), blank
        ).final
        for end in (begin, observed.ts[:, :1])
    )
    absent = (initial == 0).all(0) & (reached == 0).any(0) & (np.nan_to_num(reached) == 0).all(0)
    return initial, absent & ~(np.abs(measured_starts(model, objective.noise)) > 0)


def _idle(objective: Objective) -> Bool[np.ndarray, " state"]:
    """The states that neither the equations nor the series read."""
    model, series = objective.predictor.model, objective.observed.measures.series
    read = {name for programs in series for program in programs for name in program.names}
    counters = general_laws(model).counters if not read >= set(model.states) else ()
    return np.array([i in counters and state not in read for i, state in enumerate(model.states)])


def _range(objective: Objective, i: int, initial: np.ndarray) -> tuple[float, float, float]:
    """The lower and upper bound and the knee of a restart of state `i`."""
    model, data = objective.predictor.model, objective.observed.data
    measured = objective.noise.measurements(model.states[i])
    clues = (np.abs(x)[np.abs(x) > 0] for x in (measured, initial[..., i], initial, data.ys))
    sizes, is_measured = (
        next((x for x in clues if x.size), np.ones(1)),
        (np.abs(measured) > 0).any(),
    )
    below, above = _MEASURED_RANGE if is_measured else _HIDDEN_RANGE
    if populations(model)[i]:
        return 0, above * sizes.max(), below * sizes.min()
    return -above * sizes.max(), above * sizes.max(), sizes.max() * (1 if is_measured else 1e-2)
