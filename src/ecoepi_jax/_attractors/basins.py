"""Telling apart the attractors that the members of a sweep reach."""

import numpy as np
import pandas as pd
import xarray as xr

from .grouping import groups, within

_FLOOR = 1e-3  # of its largest settled size: a signed state that tends to zero never gets there
_MOST = 8  # attractors of one kind; more are a continuum, and share one name
_SETTLED = ("steady", "cycle", "extinct")


def fate(outcome: str, survivors: str) -> str:
    """A member's outcome and survivors in a few words."""
    if outcome == "extinct":
        return "all extinct" if survivors == "none" else f"only {survivors} left"
    return (
        f"{outcome}, {survivors}" if outcome not in ("undecided", "failed", "pending") else outcome
    )


def fates(result: xr.Dataset) -> xr.DataArray:
    """The `fate` of each member of a sweep."""
    (i, outcomes), (j, survivors) = (
        pd.factorize(result[name].to_numpy().astype(object).ravel())
        for name in ("outcome", "survivors")
    )
    words = np.array([[fate(a, b) for b in survivors] for a in outcomes], dtype=object)
    return result["outcome"].copy(data=words[i, j].reshape(result["outcome"].shape))


def attractors(result: xr.Dataset) -> xr.DataArray:
    """A name for the attractor of each member of a sweep over initial values.

    Members of one fate are grouped by where they end, or by the extremes of their cycle.
    """
    named = fates(result)
    names = named.to_numpy().ravel().copy()
    states = [str(state) for state in result["state"].to_numpy()]
    final, low, high = (
        result[name].transpose(*named.dims, "state").to_numpy().reshape(len(names), -1)
        for name in ("final", "minimum", "maximum")
    )
    outcome, survivors, period = (
        result[name].to_numpy().ravel() for name in ("outcome", "survivors", "period")
    )
    resting = np.isnan(period)[:, None]
    extent = np.stack([np.where(resting, final, low), np.where(resting, final, high)], axis=1)
    settled = np.isin(outcome, _SETTLED)  # the others may be growing without bound
    floor = _FLOOR * np.fmax(np.abs(low), np.abs(high))[settled].max(axis=0, initial=0)
    kinds, labels = pd.factorize(names)
    for kind, label in enumerate(labels):
        members = np.flatnonzero(kinds == kind)
        left = np.isin(states, str(survivors[members[0]]).split("+"))
        if settled[members[0]] and left.any():
            for group in groups(extent[members][..., left], within(floor[left]), _MOST):
                typical = np.median(extent[members[group]], axis=0).T
                where = ", ".join(_describe(states[i], *typical[i]) for i in np.flatnonzero(left))
                names[members[group]] = f"{label}: {where}"
    return named.copy(data=names.reshape(named.shape))


def _describe(state: str, low: float, high: float) -> str:
    first, last = (f"{float(f'{value:.3g}'):g}" for value in (low, high))
    return f"{state} = {first}" if first == last else f"{state} = {first} to {last}"
