"""A fitted model remembers when its initial values hold, so that later data do not restart it."""

from typing import NamedTuple

import numpy as np

from .._data.series import TimeSeries
from .._model import Model
from .._support.errors import InputError
from .noise import Noise
from .timing import Times, start_times

# Not a field of the model: as part of the pytree it would compile everything again for each fit.
_ATTRIBUTE = "_origin"


class Origin(NamedTuple):
    data: TimeSeries
    starts: dict[str, float]  # by replicate; "" is the model's own
    reports: dict[str, Times]  # when the last counts were taken
    restarted: bool


def origin_of(noise: Noise, replicate: int = 0) -> Origin:
    observed = noise.observed
    starts = dict(zip(observed.labels, observed.ts[observed.is_first, 0].tolist(), strict=True))
    reported = (observed.present & observed.measures.accumulated).any(axis=2)
    reports = {
        label: observed.ts[reported & (observed.owners == i)[:, None]]
        for i, label in enumerate(observed.labels)
    }
    own = observed.labels[replicate]
    starts[""], reports[""] = starts[own], reports[own]
    return Origin(observed.data, starts, reports, not observed.is_first.all())


def with_origin(model: Model, noise: Noise, replicate: int) -> Model:
    """`model`, which must be a fresh copy. `replace` passes the origin on."""
    vars(model)[_ATTRIBUTE] = origin_of(noise, replicate)
    return model


def remembered_start(
    model: Model, data: TimeSeries, segment: float | None
) -> tuple[TimeSeries, dict[str, float] | None, dict[str, Times] | None]:
    """`data` on the fit's clock, with its start and reports, if they continue a fit of `model`."""
    if (origin := vars(model).get(_ATTRIBUTE)) is None:
        return data, None, None
    later, labels = data._times_from(origin.data), data.replicates or [""]
    common = origin.starts[""] if len(set(origin.starts.values())) == 1 else np.inf
    starts = {label: origin.starts.get(label, common) for label in labels}
    firsts = np.array(start_times(later, None))
    if (firsts < list(starts.values())).any():
        return data, None, None
    if origin.restarted and segment is None and (firsts > list(starts.values())).any():
        raise InputError(
            "This model was fitted in segments, and holds only the start of the first. "
            "Score later data with fit.score(data), or say with start= where to begin."
        )
    return later, starts, origin.reports
