"""The fitted runs, carried on to any times."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._support.errors import NumericalError
from .diagnostics import explained
from .objective import Objective
from .observations import Observations
from .scales import Points


class Curve(NamedTuple):
    means: Float[np.ndarray, "time series"]
    errors: Float[np.ndarray, "time series"]  # standard errors, by the delta method


def carried_on(
    objective: Objective,
    point: Points,
    covariance: Float[np.ndarray, "unknown unknown"] | None,
    replicate: int,
    times: Float[np.ndarray, " time"],
    begins: Float[np.ndarray, "time series"],
    back: int = 0,
) -> Curve:
    """The series at `times`, with integrals from `begins`; NaN after a failure.

    Each value comes from the segment in which it begins, or from the one `back` before that.
    """
    observed, shape = objective.observed, begins.shape
    runs = np.flatnonzero(observed.owners == replicate)
    homes = np.searchsorted(observed.ts[runs, 0], begins, side="right") - 1 - back
    # The times go in rows as long as the data's, for which there is compiled code.
    width = observed.ts.shape[1]
    most, rows = max((width - 1) // (1 + observed.measures.accumulated.sum()), 1), []
    for home in np.unique(homes[homes >= 0]):
        wanted = np.flatnonzero((homes == home).any(axis=1))
        rows += [(home, wanted[i : i + most]) for i in range(0, len(wanted), most)]
    curve = Curve(np.full(shape, np.nan), np.full(shape, np.nan))
    if not rows:
        return curve
    laid = [_row(observed.ts[runs[h]], times[i], begins[i], homes[i] == h) for h, i in rows]
    chosen = runs[[home for home, _ in rows]]
    ts, since = (np.array([row[field] for row in laid]) for field in (0, 1))
    _, found = objective.with_room(lambda x: x.predict_runs(point[None], chosen, ts, since))
    for row, ((home, wanted), (_, _, slots)) in enumerate(zip(rows, laid, strict=True)):
        index, own = objective.unknowns.index[chosen[row]], homes[wanted] == home
        jacobian, variances = found.jacobian[0, row, slots], 0.0
        if covariance is not None:
            variances = ((jacobian @ covariance[np.ix_(index, index)]) * jacobian).sum(-1)
        for whole, part in zip(
            curve, (found.means[0, row, slots], abs(variances) ** 0.5), strict=True
        ):
            whole[wanted] = np.where(own, part, whole[wanted])
    return curve


def at_observations(
    objective: Objective, point: Points, wanted: Observations, replicates: list[int], back: int = 0
) -> Float[np.ndarray, "run time series"]:
    """The fit at the `wanted` observations, of some of its series in these of its `replicates`."""
    means = np.full(wanted.present.shape, np.nan)
    columns = [objective.observed.data.names.index(name) for name in wanted.data.names]
    for run, owner in enumerate(wanted.owners):
        slots = np.flatnonzero(wanted.present[run].any(axis=1))
        times = wanted.ts[run, slots]
        begins = np.repeat(times[:, None], len(objective.observed.data.names), axis=1)
        begins[:, columns] = np.where(
            wanted.present[run, slots], wanted.ts[run, wanted.since[run, slots]], times[:, None]
        )
        curve = carried_on(objective, point, None, replicates[owner], times, begins, back)
        means[run, slots] = curve.means[:, columns]
    return means


def forecast_skill(objective: Objective, point: Points) -> Float[np.ndarray, " series"]:
    """R squared when each segment is forecast by the run of the one before it."""
    observed = objective.observed
    means = at_observations(objective, point, observed, list(range(len(observed.labels))), back=1)
    return explained(objective.noise, means, observed.present & ~observed.is_first[:, None, None])


def check_reached(means: np.ndarray, times: np.ndarray) -> None:
    if (failed := np.isnan(means).all(axis=1)).any():
        raise NumericalError(
            f"The fitted model fails before time {times[failed][0]:g}. Give earlier times."
        )


def _row(
    like: Float[np.ndarray, " slot"], times: np.ndarray, begins: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, Int[np.ndarray, "slot series"], Int[np.ndarray, " time"]]:
    """`ts` and `since` for a run that starts as `like` does, and the slot of each time."""
    ts = np.sort(np.concatenate([like[:1], times, np.setdiff1d(begins[own], [like[0], *times])]))
    repeats = np.arange(len(times)) - np.searchsorted(times, times)
    slots, since = np.searchsorted(ts, times) + repeats, np.zeros((len(like), begins.shape[1]), int)
    since[slots] = np.searchsorted(ts, begins) * own
    return np.pad(ts, (0, len(like) - len(ts)), "edge"), since, slots
