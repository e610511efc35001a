"""Where a model's switches lie, found on the host: in time, and among the states."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._support.errors import InputError
from .base import Model
from .events import events
from .modes import Switched
from .structure import structure
from .switches import source_of_timing, switched

_GRID = 2048  # a window narrower than this share of the span is found at a turning point
_TIME_ROUNDING = 64 * np.finfo(float).eps
_DIVISIONS = 32
_MOST_TIMES = 4_000_000
_TRIALS, _SECANTS = 64, 12
_ON_SURFACE, _NO_JUMP = 1e-11, 1e-8  # relative to the sizes of an argument's sides, and of a rate


class Schedule(NamedTuple):
    """What happens at known times in a span, its start included and its end not."""

    switch_times: Float[np.ndarray, " switch"]  # where a rate jumps or bends
    jumps: Bool[np.ndarray, " switch"]  # whether it may jump there
    pulse_times: Float[np.ndarray, " pulse"]  # in the order of firing
    pulse_events: Int[np.ndarray, " pulse"]  # the number of each one's event


def schedule(model: Model, start: float, end: float, repeating: bool = False) -> Schedule:
    """The schedule of a concrete model. If `repeating`, pulses are also put before their first."""
    slack = _TIME_ROUNDING * max(abs(start), abs(end))
    times, jumps = _switch_times(source_of_timing(model), start - 2 * slack, end)
    inside = (times >= start - slack) & (times < end - slack)
    pulses = [_pulse_times(event, start - slack, end - slack, repeating) for event in events(model)]
    numbers = np.repeat(np.arange(len(pulses)), list(map(len, pulses)))
    at = np.maximum(np.concatenate([[], *pulses]), start)
    order = np.argsort(at, kind="stable")
    moment = np.cumsum(np.diff(at[order], prepend=start) > slack)
    order = order[np.lexsort([numbers[order], moment])]
    return Schedule(np.maximum(times[inside], start), jumps[inside], at[order], numbers[order])


def _pulse_times(event: Any, start: float, end: float, repeating: bool) -> np.ndarray:
    times = np.concatenate([[], *map(np.ravel, event.listed)])
    if event.every is not None:
        first, every = float(event.first), float(event.every)
        if not every > (end - start) / _MOST_TIMES:
            raise InputError(f"An event has every = {every:g}. Give it a longer interval.")
        counts = np.arange(np.floor((start - first) / every), (end - first) / every + 1)
        times = first + every * (counts if repeating else counts[counts >= 0])
        if event.until is not None:
            times = times[times <= event.until + _TIME_ROUNDING * abs(event.until)]
    return times[(times >= start) & (times < end)]


def _switch_times(model: Model, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    read = switched(model)
    timed = [k for k, x in enumerate(read.switches) if not (read.of_state[k] or x.condition)]
    if not timed:
        return np.zeros(0), np.zeros(0, bool)
    y, lagged = np.ones(len(model.states)), np.ones(structure(model).entry_count)
    places = [i for i, step in enumerate(read.steps) if step.operation == "mode"]

    def at(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            done = read.evaluate(model, times, y, lagged)
            rows = [(done[places[k]], read.argument(k, done)) for k in timed]
        both = np.array([np.broadcast_arrays(*row, times)[:2] for row in rows])
        # Rounding can hold an argument at exactly zero for a moment, which is no second switch.
        least = [[0 if read.switches[k].kind == "sign" else -np.inf] for k in timed]
        return np.fmax(both[:, 0], least), both[:, 1]

    grid, slack = np.linspace(start, end, _GRID + 1), _TIME_ROUNDING * max(abs(start), abs(end))
    grid = np.union1d(grid, _turning_points(grid, at(grid)[1]))
    while len(grid) < _MOST_TIMES:
        modes = at(grid)[0]
        changed = modes[:, 1:] != modes[:, :-1]
        wide = np.flatnonzero(changed.any(axis=0) & (np.diff(grid) > slack / 8))
        if not len(wide):
            break
        kept = np.flatnonzero(changed.any(axis=0))
        finer = np.linspace(grid[wide], grid[wide + 1], _DIVISIONS + 1)
        grid = np.union1d([grid[kept], grid[kept + 1]], finer)
    else:
        raise InputError(f"{model.name} switches too often between t = {start:g} and {end:g}.")
    jumping = changed[[read.switches[k].jumps for k in timed]].any(axis=0)
    times, jumping = grid[1:][changed.any(axis=0)], jumping[changed.any(axis=0)]
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) > slack)
    return times[firsts], np.logical_or.reduceat(jumping, firsts) if len(firsts) else jumping


def _turning_points(grid: np.ndarray, arguments: np.ndarray) -> np.ndarray:
    """The vertex of a parabola through each three neighbours whose middle one is an extreme."""
    rises = np.diff(arguments)
    turns = rises[:, :-1] * rises[:, 1:] < 0
    before, after = rises[:, :-1][turns], rises[:, 1:][turns]
    return grid[1:-1][turns.nonzero()[1]] + (grid[1] - grid[0]) * (before / (before - after) - 0.5)


def jumping_switches(model: Model) -> tuple[str, ...]:
    """The arguments, in words, of the switches in the state across which a rate jumps.

    `if(x > 0, x, 0)` only bends, and `if(N > 0, S/N, 0)` is never crossed. So each switch is tried
    at points on it, and one that has populations on one side only is left out.
    """
    read = switched(model)
    return tuple(
        switch.text
        for k, switch in enumerate(read.switches)
        if switch.jumps
        and switch.reads.solution
        and not switch.condition
        and _jumps(model, read, k)
    )


def _jumps(model: Model, read: Switched, k: int) -> bool:
    if read.switches[k].kind != "sign":
        return True
    random, sources = np.random.default_rng(0), structure(model).lag_states
    signed = np.isin(model.states, model.signed)[[*range(len(model.states)), *sources], None]
    signed = np.vstack([signed, np.ones((len(structure(model).kernels), 1), bool)])
    sides = random.choice([-1.0, 1.0], (len(read.switches), _TRIALS))
    t = random.uniform(0, 100, _TRIALS)

    def scattered(decades: float) -> np.ndarray:
        sizes = 10 ** random.uniform(-decades, decades, (len(signed), _TRIALS))
        return sizes * np.where(signed, random.choice([-1, 1], sizes.shape), 1)

    def at(point: np.ndarray, side: float) -> list[Any]:
        def mode_of(other: int, left: Any, right: Any) -> Any:
            if read.switches[other].kind != "sign":
                return read.natural_mode(model, other, left, right)
            return side if other == k else sides[other]

        return read.evaluate(
            model, t, point[: len(model.states)], point[len(model.states) :], mode_of
        )

    with np.errstate(all="ignore"):
        signs = np.sign([read.argument(k, at(scattered(d), 1.0)) for d in (1, 10, 30)])
        if not ((signs > 0).any() and (signs < 0).any()):
            return False
        older, newer = scattered(1), scattered(1)
        size = sum(abs(at(newer, 1.0)[i]) for i in read.switches[k][1:3])
        for _ in range(_SECANTS):
            before, after = (read.argument(k, at(point, 1.0)) for point in (older, newer))
            share = np.where(before == after, 0, after / (before - after))
            older, newer = newer, newer + share * (newer - older)
        above, below = at(newer, 1.0), at(newer, -1.0)
        on = np.abs(read.argument(k, above)) <= _ON_SURFACE * size
        usual = at(scattered(1), 1.0)
        gaps = [
            np.abs(above[i] - below[i]) > _NO_JUMP * (np.abs(usual[i]) + np.abs(above[i]))
            for i in read.rates
        ]
    return not on.any() or any((gap & on).any() for gap in gaps)
