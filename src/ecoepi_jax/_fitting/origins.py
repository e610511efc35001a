"""A fitted model remembers when its initial values hold, so that later data do not restart it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._data.series import TimeSeries
from .._model import Model
from .._model.base import is_traced
from .._solve.posing import starts_among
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
    initial: dict[str, Any] | None = None  # the model's; other values start another run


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
    vars(model)[_ATTRIBUTE] = origin_of(noise, replicate)._replace(initial=model._start)
    return model


def remembered_start(
    model: Model, data: TimeSeries, segment: float | None
) -> tuple[TimeSeries, dict[str, float] | None, dict[str, Times] | None]:
    """`data` on the fit's clock, with its start and reports, if they continue a fit of `model`."""
    origin = vars(model).get(_ATTRIBUTE)
    if origin is None or not _same(origin.initial or {}, model._start or {}):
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


def doubts_about_carrying_on(
    model: Model, data: TimeSeries, starts: dict[str, float], parameters: Mapping[str, Any]
) -> Iterator[str]:
    """Other initial values than the fit's may be meant for the first time of later data."""
    fitted, first, start = model._start or {}, min(start_times(data, None)), max(starts.values())
    given = {s: x for s, x in starts_among(model, parameters).items() if not is_traced(x)}
    if first > start and not _same(given, {s: fitted.get(s) for s in given}):
        yield (
            f"The initial values are taken to hold at the start of this model's fit, at time "
            f"{start:g}, and the data begin at {first:g}. Say which with start=."
        )


def _same(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return not any(map(is_traced, second.values())) and dict(first) == dict(second)
