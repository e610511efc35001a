"""The likelihood of other data under a finished fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.series import TimeSeries
from .._support.errors import InputError, unknown_name
from .forecasts import at_observations
from .noise import WITH_DISPERSION, WITH_SIGMA, Noise, choose_noise
from .objective import Objective
from .observations import Observations, checked_data
from .origins import origin_of
from .scales import Points


def score(
    objective: Objective, point: Points, settled: Noise, data: Any, zeros: Any, trials: Any
) -> float:
    """Minus infinity if the run fails, or gives a value under which the data are impossible."""
    fitted, origin = objective.observed, origin_of(settled)
    data = checked_data(data)._times_from(fitted.data)
    replicates = _replicates(objective, point, data)
    for name in data.names:
        if name not in fitted.data.names:
            raise InputError(unknown_name("fitted series", name, fitted.data.names))
    series = tuple(fitted.measures.series[fitted.data.names.index(name)] for name in data.names)
    starts = {label: origin.starts[label] for label in data.replicates or [""]}
    measures = fitted.measures._replace(series=series)
    observed = Observations.of(data, measures, starts, earlier=origin.reports)

    def wanted(values: Mapping[str, Any]) -> dict[str, Any] | None:
        return {name: x for name, x in values.items() if name in data.names} or None

    kinds = {name: settled.kinds[name] for name in data.names}
    if isinstance(trials, Mapping) and "binomial" in kinds.values():
        trials = {
            name: x for name, x in trials.items() if name in data.names or name not in settled.kinds
        }
    noise = choose_noise(
        observed,
        kinds,
        zeros=zeros if "lognormal" in kinds.values() else None,
        trials=trials if "binomial" in kinds.values() else None,
        sigma=wanted(settled.sizes(WITH_SIGMA)),
        dispersion=wanted(settled.sizes(WITH_DISPERSION)),
    )
    means, present = (
        at_observations(objective, point, noise.observed, replicates),
        noise.observed.present,
    )
    if (present & ~(np.isfinite(means) & noise.possible(means))).any():
        return -np.inf
    return float(noise.log_density(means, present))


def _replicates(objective: Objective, point: Points, data: TimeSeries) -> list[int]:
    """The fit's number for each replicate of `data`, which must have kept its conditions."""
    observed, known = objective.observed, objective.observed.data.replicates
    if known and not data.replicates:
        raise InputError("The fit has replicates, and these data have none. Give replicate=.")
    for label in data.replicates:
        if label not in known:
            raise InputError(unknown_name("fitted replicate", label, known))
    numbers = [known.index(label) for label in data.replicates] or [0]
    for name, column in data.conditions.items():
        for label, number in zip(data.replicates or [""], numbers, strict=True):
            run = int(np.flatnonzero(observed.is_first)[number])
            used = objective.predictor.model.parameters | objective.unknowns.changes_at(point, run)
            value = column[data.replicate == label][0] if label else column[0]
            if used.get(name, value) != value:
                raise InputError(
                    f"{name} is {value:g} in these data, and {used[name]:g} in the fitted run. "
                    "Score another experiment with log_likelihood."
                )
    return numbers
