"""The fitted series at any times, with a band for the curve or for new observations."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._support.errors import InputError
from .forecasts import Curve, carried_on, check_reached
from .noise import Noise
from .noise.counts import Binomial
from .noise.gaussian import Gaussian
from .objective import Objective
from .scales import Points
from .timing import Times, latest_before

if TYPE_CHECKING:
    import pandas as pd


class Band(NamedTuple):
    level: float
    reach: float  # the quantile of an estimate, in standard errors
    covariance: Float[np.ndarray, "unknown unknown"]  # in the unit cube
    noise: Noise | None  # settled, for a band of new observations
    widening: Float[np.ndarray, " series"]  # from the most likely sigma to the unbiased one


def fitted_band(objective: Objective, point: Points, band: Band, ts: Any) -> "pd.DataFrame":
    import pandas as pd

    observed, data, tables = objective.observed, objective.observed.data, []
    accumulated, given = observed.measures.accumulated, _given_times(objective, ts)
    for replicate, label in enumerate(observed.labels):
        own = observed.ts[observed.owners == replicate]
        curves: dict[int, tuple[Times, Curve]] = {}
        for series, name in enumerate(data.names):
            key = series if accumulated[series] else -1  # states share their simulations
            if key not in curves:
                times, since = _times(objective, replicate, key, given, own)
                begins = np.where(np.arange(len(data.names)) == key, since[:, None], times[:, None])
                curves[key] = (
                    times,
                    carried_on(objective, point, band.covariance, replicate, times, begins),
                )
                check_reached(curves[key][1].means, times)
            times, (means, errors) = curves[key]
            trials = _trials(objective, replicate, series, times)
            ends = _ends(objective.noise, band, series, means[:, series], errors[:, series], trials)
            columns = {"series": name, "time": times, "fitted": means[:, series]}
            columns |= dict(zip(("lower", "upper"), ends, strict=True))
            tables.append(pd.DataFrame(({"replicate": label} if label else {}) | columns))
    return pd.concat(tables, ignore_index=True)


def _given_times(objective: Objective, ts: Any) -> Times | None:
    if ts is None:
        return None
    observed = objective.observed
    try:
        times = np.asarray(ts).ravel()
        if times.dtype.kind not in "fiu" and observed.data.origin is not None:
            times = np.array([observed.data._time_of(str(time), "ts") for time in times])
        times = np.sort(times.astype(float))
    except (TypeError, ValueError):
        times = np.zeros(0)
    latest = observed.ts[observed.is_first, 0].max()
    if not (times.size and np.isfinite(times).all() and times[0] >= latest):
        raise InputError(f"ts must be finite times, from the start ({latest:g}) on.")
    return times


def _times(
    objective: Objective, replicate: int, series: int, given: Times | None, own: np.ndarray
) -> tuple[Times, Times]:
    """The times, and those from which `series` accumulates; -1 stands for all that do not."""
    observed = objective.observed
    if series < 0:
        count = np.clip(4 * len(np.unique(own)), 300, 2000)
        times = np.linspace(own.min(), own.max(), count) if given is None else given
        return times, times
    runs = observed.owners == replicate
    present = observed.present[runs, :, series]
    measured, first = np.unique(own[present], return_index=True)
    if given is None:
        return measured, np.take_along_axis(own, observed.since[runs, :, series], 1)[present][first]
    ends = np.append(latest_before(measured, given[0], own.min()), given)
    return given, ends[np.maximum(np.searchsorted(ends, given) - 1, 0)]


def _trials(objective: Objective, replicate: int, series: int, times: Times) -> Any:
    """Those of the data at these times, and elsewhere their median."""
    observed = objective.observed
    present = observed.present[..., series]
    own = observed.rows[..., series][present & (observed.owners == replicate)[:, None]]
    trials = objective.noise.trials[:, series]
    usual = np.ceil(np.median(trials[own if own.size else observed.rows[..., series][present]]))
    known = dict(zip(observed.data.ts[own], trials[own], strict=True))
    return np.array([known.get(time, usual) for time in times])


def _ends(
    noise: Noise, band: Band, series: int, means: np.ndarray, errors: np.ndarray, trials: Any
) -> tuple[np.ndarray, np.ndarray]:
    distribution, name = noise.errors_of(series), noise.observed.data.names[series]
    if band.noise is not None:
        size = band.noise.sizes().get(name, trials)
        if isinstance(distribution, Gaussian):
            return distribution.band(means, errors, size * band.widening[series], band.reach)
        defined = np.isfinite(means + errors)
        ends = distribution.band(
            np.where(defined, means, 0), np.where(defined, errors, 0), size, band.level
        )
        return np.where(defined, ends[0], np.nan), np.where(defined, ends[1], np.nan)
    half = band.reach * errors
    if distribution.name == "normal":
        return means - half, means + half
    # Otherwise the band stays positive, and that of a share stays below 1.
    rest = 1 - means if isinstance(distribution, Binomial) else np.ones(means.shape)
    inside = (means > 0) & (rest > 0)
    factor = np.exp(np.minimum(half / np.where(inside, means * rest, np.inf), 50))
    ends = np.array([means / factor, means * factor])
    if isinstance(distribution, Binomial):
        ends = ends / np.where(inside, ends + rest, 1)
    lower, upper = np.where(inside, ends, [means - half, means + half])
    return lower, upper
