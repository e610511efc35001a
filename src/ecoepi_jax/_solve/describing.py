"""From solved lanes to a sweep's figures, with a closer look at the runs that need one."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Int

from .._model.laws import laws_by_cell
from .growth import Perturbed, read_growth
from .landmarks import newest_first
from .lanes import Lane
from .outcomes import Outcome, Runs, Verdict, classify
from .status import Status

Members = Int[np.ndarray, " member"]
Figures = dict[str, np.ndarray]  # each is (member, ...)
# The lanes of some members. With perturbations to follow, it is a close look. The flag asks for
# a far tighter tolerance.
Solve = Callable[[Members, Perturbed | None, bool], Lane]


def endings(lane: Lane) -> Figures:
    """What every sweep gives, with or without summaries."""
    final = np.where(lane.status > Status.NEGATIVE, np.nan, lane.final)
    result = {"final": final, "status": np.asarray(lane.status, np.int8), "steps": lane.steps}
    if lane.trajectory is not None:
        result["trajectory"] = lane.trajectory
    return {name: np.moveaxis(np.asarray(value), -1, 0) for name, value in result.items()}


def describe(runs: Runs, solve: Solve, count: int, every_exponent: bool) -> Figures:
    """Every member's figures. Without `every_exponent`, only restless runs get one."""

    def look(members: Members, left_out: Bool[np.ndarray, "member state"] | None) -> Figures:
        some = runs.take(members)
        perturbed = None if left_out is None else _perturbed(some, left_out)
        figures = _figures(some, solve(members, perturbed, False))
        # A true oscillation keeps its size at a tighter tolerance, and one made of errors does not.
        if len(slight := np.flatnonzero(figures["slight"])):
            again = solve(
                members[slight], perturbed and Perturbed(*(x[slight] for x in perturbed)), True
            )
            _overwrite(figures, slight, _figures(some.take(slight), again))
        return figures

    nobody = np.zeros((count, len(runs.model.states)), bool)
    figures = look(np.arange(count), nobody if every_exponent else None)
    if not every_exponent:
        if len(restless := np.flatnonzero(figures["restless"])):
            _overwrite(figures, restless, look(restless, nobody[restless]))
        return figures
    # Measured against itself, a dying population's perturbation is neutral, and hides any decay.
    dying, exponent = np.isfinite(figures["decline"]), figures["exponent"]
    contracts = figures["outcome"] == Outcome.EXTINCT
    contracts |= (figures["outcome"] == Outcome.CYCLE) & (runs.period > 0)
    if len(members := np.flatnonzero(contracts & dying.any(axis=1))):
        rest = look(members, dying[members])
        decline = np.nanmax(figures["decline"][members], axis=1)
        some_left = figures["present"][members].any(axis=1)
        exponent[members] = np.where(some_left, np.maximum(rest["exponent"], decline), decline)
        figures["exponent_error"][members[some_left]] = rest["exponent_error"][some_left]
    return figures


def _overwrite(figures: Figures, members: Members, theirs: Figures) -> None:
    for name, values in theirs.items():
        figures[name][members] = values


def _perturbed(runs: Runs, left_out: Bool[np.ndarray, "member state"]) -> Perturbed:
    count, size = left_out.shape
    cells = laws_by_cell(runs.model, runs.values, count)
    states = ~left_out
    totals = np.zeros((count, max(len(laws.totals) for laws in cells), size))
    for laws, members in cells.items():
        states[:, list(laws.counters)] &= ~members[:, None]
        for place, total in enumerate(total for total in laws.totals if not total.integrals):
            weights = [np.broadcast_to(x, count) for x in total.row(runs.model, runs.values)]
            totals[members, place] = np.transpose(weights)[members]
    return Perturbed(states.astype(float), totals)


@np.errstate(all="ignore")
def _figures(runs: Runs, lane: Lane) -> Figures:
    summary, failed = lane.summary, np.asarray(lane.status > Status.NEGATIVE)
    assert summary is not None
    unknown = np.full(failed.shape, np.nan)
    exponent, error = read_growth(lane.growth) if lane.growth else (unknown, unknown)
    verdict = classify(runs, summary, np.asarray(lane.final), exponent, error)
    numbers = {
        "minimum": summary.low.min(axis=0),
        "maximum": summary.high.max(axis=0),
        "range_in_a_part": (summary.high - summary.low).mean(axis=0),
        "transient_size": summary.size,
        "mean": summary.integral / float(runs.window),
        "period": verdict.period,
        "exponent": exponent,
        "exponent_error": error,
        "decline": verdict.decline,
    }
    if lane.peaks:
        numbers["peaks"] = _peaks(lane, verdict)
    result = {name: np.where(failed, np.nan, value) for name, value in numbers.items()}
    result["outcome"] = np.where(failed, np.int8(Outcome.FAILED), verdict.outcome)
    result["present"] = verdict.present & ~failed
    result["slight"] = verdict.slight & ~failed
    result["restless"] = verdict.restless & ~failed
    return endings(lane) | {name: np.moveaxis(value, -1, 0) for name, value in result.items()}


def _peaks(lane: Lane, verdict: Verdict) -> np.ndarray:
    """(state, peak, member): the latest in order of time, then NaN. A resting state has none."""
    assert lane.peaks is not None
    values = newest_first(lane.peaks)[1]
    ages = np.minimum(lane.peaks.count, len(values)) - 1 - np.arange(len(values))[:, None, None]
    in_order = np.take_along_axis(values, np.maximum(ages, 0), 0)
    return np.where((ages >= 0) & verdict.moving, in_order, np.nan).swapaxes(0, 1)
