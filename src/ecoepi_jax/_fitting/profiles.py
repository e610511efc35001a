"""Profile-likelihood intervals: all ends are followed outwards as one batch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .diagnostics import Spread
from .objective import Objective
from .scales import Points

_MOST_TRIALS = 60
_PRECISION = 1e-3  # relative, in the signed root of the likelihood ratio


class Ends(NamedTuple):
    """The lower and the upper end of each interval, in the unit cube."""

    places: Float[np.ndarray, "chosen 2"]  # NaN where the end was not found
    open: Bool[np.ndarray, "chosen 2"]  # the bound came first
    improvement: float  # on the fit's log-likelihood, met on the way


def profile_ends(
    objective: Objective,
    point: Points,
    spread: Spread,
    chosen: Int[np.ndarray, " chosen"],
    target: float,
) -> Ends:
    """Where sqrt(2 (loss - least loss)) reaches `target`, with the other unknowns refitted."""
    axes, signs = np.repeat(chosen, 2), np.tile([-1.0, 1.0], len(chosen))
    held = np.eye(len(point), dtype=bool)[axes]
    least = lowest = objective(point[None]).loss[0]
    room = np.where(signs > 0, 1 - point[axes], point[axes])
    # How the others move with each profiled unknown: at first by the covariance, then by secants.
    variances = np.where(spread.flat, np.inf, np.diag(spread.covariance))[axes, None]
    drift = np.where(held, 1, spread.covariance[axes] / variances) * signs[:, None]
    inside = np.tile(point, (len(axes), 1))
    near, near_root = np.zeros((2, len(axes)))
    far, far_root = np.full((2, len(axes)), np.inf)
    trial = np.minimum(np.minimum(0.5 * target * spread.errors[axes], 0.05), room)
    ends, is_open = np.full(len(axes), np.nan), np.zeros(len(axes), bool)

    for _ in range(_MOST_TRIALS):
        if not (live := np.flatnonzero(np.isnan(ends))).size:
            break
        guesses = np.clip(inside + drift * (trial - near)[:, None], 0, 1)[live]
        found, _ = objective.descend(objective(guesses), 60, 1e-6, radius=0.05, held=held[live])
        lowest = min(lowest, found.loss.min())
        for i, place, loss in zip(live, found.points, found.loss, strict=True):
            root = np.sqrt(2 * max(loss - least, 0))
            if root < target:
                drift[i] = (place - inside[i]) / max(trial[i] - near[i], 1e-300)
                inside[i], near[i], near_root[i] = place, trial[i], root
            else:
                far[i], far_root[i] = trial[i], root
            is_open[i] = root < target and trial[i] >= room[i]
            if is_open[i] or abs(root / target - 1) < _PRECISION or near[i] > (1 - 1e-5) * far[i]:
                ends[i] = trial[i]
            else:
                following = _next_trial(near[i], near_root[i], far[i], far_root[i], target)
                trial[i] = min(following, room[i])
    ends[np.isinf(far_root) & (near > (1 - 1e-5) * far)] = np.nan  # only a failed run ended it
    places = np.where(is_open, signs > 0, point[axes] + signs * ends)
    return Ends(places.reshape(-1, 2), is_open.reshape(-1, 2), float(least - lowest))


def _next_trial(near: float, near_root: float, far: float, far_root: float, target: float) -> float:
    """The root is nearly linear in the distance: extrapolate with care, or interpolate."""
    if np.isinf(far):
        return min(near * target / max(near_root, target / 2), near + 0.1)
    share = (target - near_root) / (far_root - near_root)
    return near + (far - near) * (np.clip(share, 0.02, 0.98) if far_root < 3 * target else 0.5)
