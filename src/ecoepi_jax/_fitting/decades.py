"""How far towards zero a range must be searched.

A transmission rate bounded by 0 and 0.1 may matter only below 1e-9. So each range that reaches
zero is tried a decade at a time, and its scale is made logarithmic as far down as the fit changes.
"""

import numpy as np
from jaxtyping import Bool, Float

from .objective import Objective
from .scales import LINEAR_SHARE, Points

_RUNGS = 10.0 ** -np.arange(31)  # shares of the range's largest value
_MANY_DECADES = 1e-16  # a positive range this wide reaches zero for all practical purposes
_NOTABLE = 2.0  # a change in the log-likelihood
_NOTABLE_EACH = 0.05  # ... or this for each observation, far from the optimum


def lowered_knees(
    objective: Objective, points: Points, together: bool
) -> tuple[Float[np.ndarray, " unknown"], Float[np.ndarray, " unknown"] | None]:
    """Knees that hide no optimum, and the best values met; None if no simulation succeeds.

    The unknowns go down one at a time from the best of `points`, and first `together`.
    """
    unknowns, scales = objective.unknowns, objective.unknowns.scales
    knee, wide = scales.knee.copy(), reaches_zero(objective)
    fine = unknowns.with_knees(np.where(wide, _RUNGS[-1] * scales.largest, knee))
    probing = objective.replace(unknowns=fine)

    def losses(values: Points) -> np.ndarray:
        return probing(fine.points(values)).loss

    tried = unknowns.values(points)
    if together:
        small = _RUNGS[3::2, None, None] * np.where(scales.upper > 0, 1, -1) * scales.largest
        tried = np.vstack(
            [tried, *np.where(wide, np.clip(small, scales.lower, scales.upper), tried)]
        )
    found = losses(tried)
    if not np.isfinite(found).any():
        return knee, None
    best, columns = tried[found.argmin()], np.unique(unknowns.columns[wide])
    notable = max(_NOTABLE, _NOTABLE_EACH * objective.observed.count * together)
    for column in np.tile(columns, 1 + (together and len(columns) > 1)):
        chosen = wide & (unknowns.columns == column)
        signs = [1.0] * (scales.upper[chosen] > 0).any().item()
        signs += [-1.0] * (scales.lower[chosen] < 0).any().item()
        rungs = np.outer(signs, _RUNGS).reshape(-1, 1) * scales.largest
        tried = np.vstack(
            [best, np.where(chosen, np.clip(rungs, scales.lower, scales.upper), best)]
        )
        found = losses(tried)
        shares = (np.abs(tried) / scales.largest)[:, chosen].max(axis=1)
        best, good = tried[found.argmin()], found <= found.min() + notable
        if (highest := max(shares[good].max(), _RUNGS[-1])) < 0.99 * LINEAR_SHARE:
            lowered, now = highest / 10 * scales.largest, np.where(knee > 0, knee, np.inf)
            knee = np.where(chosen, np.minimum(lowered, now), knee)
    return knee, best


def reaches_zero(objective: Objective) -> Bool[np.ndarray, " unknown"]:
    unknowns, scales = objective.unknowns, objective.unknowns.scales
    return (scales.lower <= _MANY_DECADES * scales.upper) & (scales.upper >= 0) & ~unknowns.restarts


def knees_for_intervals(
    objective: Objective, values: Points, errors: Points
) -> Float[np.ndarray, " unknown"]:
    """The usual scale, linear near zero, but magnified where the estimate would be lost in it."""
    scales = objective.unknowns.scales
    size = 10 * np.maximum(np.abs(values), errors)
    usual = scales.usual(scales.lower, scales.upper).knee
    tiny = (usual > 0) & (size > 0) & (size < LINEAR_SHARE * scales.largest)
    return np.where(objective.unknowns.restarts, scales.knee, np.where(tiny, size, usual))
