"""The fitted series at any times, with a band by the delta method."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._support.errors import InputError, NumericalError
from .noise import Gaussian
from .objective import Objective
from .unknowns import Points

if TYPE_CHECKING:
    import pandas as pd


def fitted_band(
    objective: Objective, point: Points, reach: Float[np.ndarray, "unknown unknown"], ts: Any
) -> "pd.DataFrame":
    """`reach` is the covariance in the unit cube, times the square of the band's quantile."""
    import pandas as pd

    observed, noise = objective.observed, objective.noise
    tables = []
    for replicate, own in enumerate(objective.unknowns.index):
        times = _times(observed.ts[replicate], ts)
        means, jacobian = _simulated(objective, point, replicate, times)
        half = np.sqrt(np.abs(((jacobian @ reach[np.ix_(own, own)]) * jacobian).sum(-1)))
        lower, upper = means - half, means + half
        if not isinstance(noise, Gaussian) or noise.logarithmic:  # then the band stays positive
            factor = np.exp(np.minimum(half / np.where(means > 0, means, np.inf), 50))
            lower, upper = np.where(means > 0, [means / factor, means * factor], [lower, upper])
        label = (
            {"replicate": observed.data.replicates[replicate]} if observed.data.replicates else {}
        )
        for i, name in enumerate(observed.data.names):
            band = {"fitted": means[:, i], "lower": lower[:, i], "upper": upper[:, i]}
            tables.append(pd.DataFrame({**label, "series": name, "time": times, **band}))
    return pd.concat(tables, ignore_index=True)


def _times(measured: np.ndarray, ts: Any) -> np.ndarray:
    if ts is None:
        return np.linspace(measured[0], measured[-1], np.clip(4 * len(measured), 300, 2000))
    try:
        times = np.sort(np.asarray(ts, float).ravel())
    except (TypeError, ValueError):
        times = np.zeros(0)
    if not (times.size and np.isfinite(times).all() and times[0] >= measured[0]):
        raise InputError(f"ts must be finite times, from the data's first ({measured[0]:g}) on.")
    return times


def _simulated(
    objective: Objective, point: Points, replicate: int, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means and their Jacobian. Times go in rows as long as the data's, which are compiled."""
    measured, own = objective.observed.ts[replicate], objective.unknowns.index[replicate]
    width = len(measured) - 1
    rows = np.pad(times, (0, -len(times) % width), "edge").reshape(-1, width)
    values = np.tile(objective.unknowns.values(point)[own], (len(rows), 1))
    found = objective.predictor(values, np.insert(rows, 0, measured[0], axis=1), objective.options)
    means, jacobian = (np.concatenate(x[:, 1:])[: len(times)] for x in found[:2])
    if not np.isfinite(means).all():
        failure = times[np.argmin(np.isfinite(means).all(axis=1))]
        raise NumericalError(f"The fitted model fails before time {failure:g}. Give earlier times.")
    return means, jacobian * objective.unknowns.slopes(point)[own]
