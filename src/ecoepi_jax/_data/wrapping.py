"""Times that start again, at midnight or New Year, in a table that does not say the day or year."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._support.errors import InputError
from . import entries as cells
from .codes import LEAP
from .headers import part_named
from .table import Row, Table

# By the column's name: the first value, the usual length of the cycle, and its greatest length.
_CYCLES = {
    "hour": (0, 24, 24),
    "day": (1, 365, 366),
    "day of year": (0, 365, 366),
    "week": (0, 52, 53),
    "month": (1, 12, 12),
}
_FEWEST_IN_A_CYCLE = 3  # rows; shuffled rows step back at every second one

Runs = Sequence[np.ndarray]  # the positions of each replicate's rows, in the file's order


def unwrapped(
    table: Table, rows: Sequence[Row], column: int, times: np.ndarray, runs: Runs, *,
    clock: bool, stated: bool,
) -> np.ndarray:  # fmt: skip
    """`times`, counted on past each new start if that is `stated` or, for a `clock`, evident."""
    part = "hour" if clock else part_named(table.headers[column])
    if part == "day" and not stated:
        _refuse_days_of_months(table, rows, column, times, runs)
    first, length, most = _CYCLES.get(part or "", (0, 0, -1))
    if times.min() < first or times.max() > most or not length:
        if stated:
            raise InputError(
                f"{table.source}: date_format='wrapping' needs times of day, or a column called "
                "hour, day, week or month whose numbers lie within one day or year."
            )
        return times
    counted = _counted_on(times, runs, length, most)
    falling = [run for run in runs if _steps_back(times[run])]
    if stated or not falling:
        return counted if stated else times
    repeats = any(np.ptp(counted[run]) >= length and _comes_again(times[run]) for run in falling)
    evident = all(_wraps(times[run], counted[run]) for run in falling)
    if clock and evident and not (repeats and _stacked(table, rows, column, times, falling[0])):
        return counted
    if not clock and (repeats or not evident):
        return times  # rows out of order; or repeats, which are asked about later
    at = int(np.argmax(np.diff(times[falling[0]]) < 0))
    before, after = (rows[i] for i in falling[0][at : at + 2])
    raise InputError(
        f"{table.place(before, after)}: {table.headers[column]} goes back from "
        f"{cells.as_text(before.at(column))} to {cells.as_text(after.at(column))}. Did "
        f"{'midnight' if part == 'hour' else 'New Year'} pass? If so, give date_format='wrapping'. "
        "If the rows are only out of order, give date_format='number'; if another run begins, "
        "replicate=."
    )


def _refuse_days_of_months(
    table: Table, rows: Sequence[Row], column: int, times: np.ndarray, runs: Runs
) -> None:
    """29, 30, 1, 2 cannot be counted on, because the length of the month is not known."""
    for run in runs if 1 <= times.min() <= times.max() <= 31 else ():
        days = times[run]
        falls = np.flatnonzero(np.diff(days) < 0)
        if len(falls) != 1 or len(days) < _FEWEST_IN_A_CYCLE or days[-1] >= days[0]:
            continue
        if days[-1] + 31 - days[0] < np.ptp(days):
            row = rows[int(run[int(falls[0]) + 1])]
            raise InputError(
                f"{table.place(row)}: {table.headers[column]} seems to start "
                "again with a new month. If so, add columns called year and month. If the rows "
                "are only out of order, give date_format='number'."
            )


def _counted_on(times: np.ndarray, runs: Runs, length: int, most: int) -> np.ndarray:
    counted = times.copy()
    for run in runs:
        before = times[run][:-1]
        cycles = np.where(before >= length + 1, most, length)  # after a week 53 or a day 366
        counted[run[1:]] += np.cumsum((np.diff(times[run]) < 0) * cycles)
    # A replicate that was first sampled after midnight belongs to the second day.
    start = max((times[run[0]] for run in runs if counted[run[-1]] != times[run[-1]]), default=0)
    for run in runs:
        counted[run] += length * (times[run[0]] < start - length / 2)
    return counted


def _steps_back(times: np.ndarray) -> bool:
    """Whether the times fall somewhere, other than in a table that simply runs backwards."""
    steps = np.diff(times)
    return bool((steps < 0).any() and ((steps > 0).any() or (steps < 0).sum() == 1))


def _comes_again(times: np.ndarray) -> bool:
    distinct = [time for time, _ in itertools.groupby(times.tolist())]
    return len(set(distinct)) < len(distinct)


def _wraps(times: np.ndarray, counted: np.ndarray) -> bool:
    """Whether counting on draws the times together, or keeps the pace of their other steps."""
    back, steps = np.diff(times) < 0, np.diff(counted)
    steady = steps[back].max() <= LEAP * steps[~back].max(initial=0)
    rare = _FEWEST_IN_A_CYCLE * back.sum() < len(times)
    even = len(steps) > 1 and np.ptp(steps) == 0
    closer = np.ptp(counted) < np.ptp(times) or (np.ptp(counted) == np.ptp(times) and rare)
    return bool(closer or (steady and rare) or even)


def _stacked(
    table: Table, rows: Sequence[Row], column: int, times: np.ndarray, run: np.ndarray
) -> bool:
    """Whether another column changes just where the times fall, as a replicate's label would."""
    falls = (np.diff(times[run]) < 0).tolist()
    pairs = list(itertools.pairwise(rows[i] for i in run))
    others = (other for other in range(len(table.headers)) if other != column)
    return any([a.at(other) != b.at(other) for a, b in pairs] == falls for other in others)
