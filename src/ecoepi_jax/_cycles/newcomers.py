"""A guess at a cycle that holds an invader, from the cycle that it invades."""

import numpy as np
from jaxtyping import Bool

from .._support.errors import NumericalError
from .coordinates import Coordinates, has_logarithm
from .cycle import Cycle
from .growth import fastest_solution, groups, reached, resolving_mesh
from .profile import Profile
from .rates import positive_after_events

_UNFELT = 1e-30  # a peak of the invaders that no resident feels, in any units

States = Bool[np.ndarray, " state"]


class Invaded:
    """The residents, and beside them the shape that the `newcomers` have while they are rare."""

    def __init__(self, residents: Cycle, invaders: States) -> None:
        absent = residents.coordinates.absent
        members = reached(residents.rare.links(), invaders[absent])
        self.newcomers = np.isin(np.arange(len(absent)), np.flatnonzero(absent)[members])
        # What the invaders feed may outlast them, and so hide how fast they fall.
        for group in groups(residents.rare):
            if (group & members).any():
                residents = residents.on(resolving_mesh(residents.rare.among(group), shape=True))
        self.residents = residents.on(residents.mesh.divided(2))
        values, scales = fastest_solution(self.residents.rare.among(members))
        with np.errstate(divide="ignore"):
            logs = np.log(np.abs(values)) + scales[:, None]
        self._logs, self._signs = logs - logs.max(), np.sign(values)
        model, few = residents.model, residents.states_at(np.ones(1)) + _UNFELT * self.newcomers
        positive = has_logarithm(model) & positive_after_events(model, few, np.zeros(1))
        self._logarithmic = positive[self.newcomers] & (values != 0).all(axis=0)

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
