"""Where a population invades a cycle: who it is, and the first cycle that holds it."""

import numpy as np
from jaxtyping import Bool

from .._bifurcation.continuation import Point, correct
from .._model.base import Model
from .._support.errors import NumericalError
from .arguments import check_states
from .collocation import ROUGH_ERROR
from .coordinates import Coordinates, has_logarithm
from .curve import PARAMETER, CycleProblem, Setting
from .cycle import Cycle
from .growth import fastest_solution, growth_by_state, reached, resolving_mesh
from .mesh import Profile
from .results import CyclePoint
from .starts import Interval, laws_along, under

_AT_THRESHOLD = 1e-3  # factors of e in a period; a crossing is located far more closely
_FIRST_EFFECT = 1e-3  # by how much the invaders move the coordinates in a period, at first
_UNFELT = 1e-30  # a peak of the invaders that no resident feels, in any units

States = Bool[np.ndarray, " state"]


def invaders_at(cycle: Cycle) -> tuple[str, ...]:
    """The absent populations that neither grow nor decline on `cycle`."""
    rates = growth_by_state(cycle.replace())
    rises = {name: abs(growth.rate) * cycle.period for name, growth in rates.items()}
    least = min(*rises.values(), _AT_THRESHOLD)
    return tuple(name for name, rise in rises.items() if rise == least)


def from_invasion(model: Model, point: CyclePoint, interval: Interval, error: float) -> Point:
    """A cycle with a few of the point's invaders, heading for more."""
    check_states(model, point.orbit.states)
    name, (low, high) = point.parameter, interval
    residents = under(model.replace(**{name: point.value}), laws_along(model, name), point.orbit)
    invaded = _Invaded(residents, np.isin(model.states, point.invaders))
    peak = invaded.peak_with_effect(_FIRST_EFFECT)
    for share in 10.0 ** -np.arange(4):
        cycle = invaded.with_peak(share * peak, unit=peak / _FIRST_EFFECT)
        for _ in range(2):
            cycle = cycle.on(cycle.profile.adapted_mesh(min(error, ROUGH_ERROR)))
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


class _Invaded:
    """The residents, and beside them the shape that the `newcomers` have while they are rare."""

    def __init__(self, residents: Cycle, invaders: States) -> None:
        absent = residents.coordinates.absent
        members = reached(residents.rare.links(), invaders[absent])
        self.newcomers = np.isin(np.arange(len(absent)), np.flatnonzero(absent)[members])
        self.residents = residents.on(resolving_mesh(residents.rare.among(members)).divided(2))
        values, scales = fastest_solution(self.residents.rare.among(members))
        with np.errstate(divide="ignore"):
            logs = np.log(np.abs(values)) + scales[:, None]
        self._logs, self._signs = logs - logs.max(), np.sign(values)
        positive = (values > 0).all(axis=0)
        self._logarithmic = has_logarithm(residents.model)[self.newcomers] & positive

    def with_peak(self, peak: float, unit: float) -> Cycle:
        """A newcomer without a logarithm is measured by its size when the peak is `unit`."""
        old, new = self.residents.coordinates, self.newcomers
        highest = self._logs.max(axis=0)
        linear = self._signs * np.exp(self._logs - highest) * peak / unit
        values = old.spread(self.residents.profile.values, 0.0)
        logarithmic, units = old.spread(old.logarithmic, False), old.spread(old.units, 1.0)
        values[:, new] = np.where(self._logarithmic, self._logs + np.log(peak), linear)
        logarithmic[new], units[new] = self._logarithmic, unit * np.exp(highest)
        present = old.present | new
        coordinates = Coordinates(present, old.absent & ~new, logarithmic[present], units[present])
        profile = Profile(self.residents.mesh, values[:, present])
        return self.residents.replace(coordinates=coordinates, profile=profile)

    def peak_with_effect(self, wanted: float) -> float:
        """The newcomers' units may be any, so their size is judged by what it does to the rates."""

        def velocity(peak: float) -> np.ndarray:
            return self.with_peak(peak, unit=peak).velocity

        unfelt, peak = velocity(_UNFELT), 1e6 * _UNFELT
        while peak < 1 / _UNFELT:
            effect = (self.residents.mesh.weights @ np.abs(velocity(peak) - unfelt)).max()
            if effect > 1e-4 * wanted:  # above rounding, and still in proportion to the peak
                return peak * wanted / effect
            peak *= 1e3
        raise NumericalError(
            "The invaders never change any rate per head, however many they are, so no isolated "
            "cycle holds them."
        )
