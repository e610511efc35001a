"""Imaginary roots of P(lambda) + Q(lambda) exp(-lambda tau), where P has the higher degree."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .._support.results import (
    Record,
)

TURN = 2 * math.pi
_MOST_CROSSINGS = 10_000


@dataclasses.dataclass(frozen=True, order=True)
class Crossing(Record):
    """At the delay `tau` the roots ±i `omega` cross the axis: `direction` +1 is to the right."""

    tau: float
    omega: float
    direction: int

    _COLUMNS = "tau", "omega", "direction"
    _PLURAL = "Critical delays"


class Frequency(NamedTuple):
    """i omega is a root whenever omega tau equals `angle`, up to whole turns."""

    omega: float
    angle: float
    direction: int


@dataclasses.dataclass(frozen=True)
class Characteristic:
    """The coefficients of P, which is monic, and of Q, highest power first."""

    P: np.ndarray
    Q: np.ndarray

    def modulus(self) -> np.ndarray:
        """The coefficients of F(z) = |P(i omega)|^2 - |Q(i omega)|^2 in z = omega^2."""
        return np.polysub(_squared_modulus(self.P), _squared_modulus(self.Q))

    def frequencies(self) -> list[Frequency]:
        """The frequencies at which roots can cross the axis, highest first."""
        roots = np.roots(self.modulus())
        omegas = np.sqrt(np.sort(roots.real[(roots.imag == 0) & (roots.real > 0)])[::-1])
        ratios = -np.polyval(self.Q, 1j * omegas) / np.polyval(self.P, 1j * omegas)
        # The direction is the sign of F', which is positive at the last root and alternates.
        return [
            Frequency(float(omega), float(np.angle(ratio) % TURN), (-1) ** rank)
            for rank, (omega, ratio) in enumerate(zip(omegas, ratios, strict=True))
        ]

    def first_delay(self) -> float:
        """The least delay with a root on the axis; infinite if there is none."""
        return min((angle / omega for omega, angle, _ in self.frequencies()), default=math.inf)

    def crossings(self, up_to: float) -> list[Crossing]:
        """Every crossing at a delay from 0 to `up_to`, in order."""
        frequencies = self.frequencies()
        check_crossing_count(sum(_passed(each, up_to) for each in frequencies))
        return sorted(
            Crossing((each.angle + n * TURN) / each.omega, each.omega, each.direction)
            for each in frequencies
            for n in range(_passed(each, up_to))
        )

    def unstable_roots(self, tau: float) -> int:
        """The count of roots right of the axis: those without delay, and those that crossed."""
        undelayed = int(np.sum(np.roots(np.polyadd(self.P, self.Q)).real > 0))
        return undelayed + 2 * sum(f.direction * _passed(f, tau) for f in self.frequencies())


def from_factors(P: Sequence[Sequence[float]], Q: Sequence[Sequence[float]]) -> Characteristic:
    """The characteristic function whose P and Q are products of the given polynomials."""
    return Characteristic(_product(P), _product(Q))


def check_crossing_count(count: float) -> None:
    """Refuse a range of delays that holds too many crossings to list."""
    if count > _MOST_CROSSINGS:
        raise InputError(
            f"This range holds more than {_MOST_CROSSINGS:,} critical delays. Lower up_to."
        )


def _passed(frequency: Frequency, tau: float) -> int:
    return math.floor((frequency.omega * tau - frequency.angle) / TURN) + 1


def _product(factors: Sequence[Sequence[float]]) -> np.ndarray:
    product = np.ones(1)
    for factor in factors:
        product = np.convolve(product, factor)
    return product


def _squared_modulus(polynomial: np.ndarray) -> np.ndarray:
    signs = (-1.0) ** np.arange(len(polynomial))[::-1]
    return np.convolve(polynomial, polynomial * signs)[::2] * signs
