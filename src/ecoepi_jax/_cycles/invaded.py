"""Where a population invades a cycle: who it is, and the first cycle that holds it."""

import numpy as np

from .._bifurcation.continuation import Point, correct
from .._support.errors import NumericalError
from .collocation import ROUGH_ERROR
from .curve import PARAMETER, CycleProblem, Setting
from .cycle import Cycle
from .growth import growth_by_state
from .newcomers import Invaded
from .remeshing import adapted
from .results import CyclePoint
from .starts import Interval

_AT_THRESHOLD = 1e-3  # factors of e in a period; a crossing is located far more closely
_FIRST_EFFECT = 1e-3  # by how much the invaders move the coordinates in a period, at first


def invaders_at(cycle: Cycle) -> tuple[str, ...]:
    """The absent populations that neither grow nor decline on `cycle`."""
    rates = growth_by_state(cycle.replace())
    rises = {name: abs(growth.rate) * cycle.period for name, growth in rates.items()}
    least = min(*rises.values(), _AT_THRESHOLD)
    return tuple(name for name, rise in rises.items() if rise == least)


def from_invasion(residents: Cycle, point: CyclePoint, interval: Interval, error: float) -> Point:
    """A cycle with a few of the point's invaders, heading for more."""
    name, (low, high) = point.parameter, interval
    invaded = Invaded(residents, np.isin(residents.model.states, point.invaders))
    peak = invaded.peak_with_effect(_FIRST_EFFECT)
    for share in 10.0 ** -np.arange(4):
        cycle = invaded.with_peak(share * peak, unit=peak / _FIRST_EFFECT)
        for _ in range(2):
            cycle = adapted(cycle, min(error, ROUGH_ERROR))
        if not cycle.keeps_its_community():
            break
        own = cycle.coordinates
        more = np.where(own.logarithmic, 1.0, cycle.profile.values) * invaded.newcomers[own.present]
        problem = CycleProblem(Setting(name, low, high, error, cycle), cycle)
        first = correct(problem, problem.unknowns(cycle), problem.direction(more, 0.0, 0.0))
        if first is not None and low < first.u[PARAMETER] < high:
            return first
    raise NumericalError(
        f"No cycle with {'+'.join(point.invaders)} is born at {name} = {point.value:.8g} within "
        f"the range {low:.8g} to {high:.8g}. Check that the point belongs to this model with "
        "these parameters, and that the range covers the side on which the cycles lie."
    )
