"""Critical delays when the characteristic function's coefficients depend on the delay.

Along each branch omega(tau) of crossing frequencies, the function S_n of Beretta and Kuang is zero
where the phase omega tau - angle is n turns. Following the phase finds the zeros for every n at
once, and is not misled where the angle wraps round and S_n jumps.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import brentq

from .._support.errors import NumericalError
from ._characteristic import TURN, Characteristic, Crossing, check_crossing_count

Family = Callable[[float], Characteristic]

_SAMPLES = 300


def moving_crossings(family: Family, up_to: float) -> list[Crossing]:
    """Every crossing at a delay from 0 to `up_to`, checked against the count of unstable roots."""
    found = sorted(
        crossing
        for start, end in _stretches(family, up_to)
        for crossing in _crossings_within(family, start, end)
    )
    gained = family(up_to).unstable_roots(up_to) - family(0.0).unstable_roots(0.0)
    if gained != 2 * sum(crossing.direction for crossing in found):
        raise NumericalError(
            f"The critical delays found up to {up_to:g} do not account for the unstable roots "
            "there: two frequencies nearly coincide. Try a shorter range, or hopf_points."
        )
    return found


def _samples(start: float, end: float) -> np.ndarray:
    # Crowded at the ends, where two branches may meet like a square root.
    fractions = (1 - np.cos(np.linspace(0, math.pi, _SAMPLES))) / 2
    return np.clip(start + (end - start) * fractions, start, end)


def _stretches(family: Family, up_to: float) -> Iterator[tuple[float, float]]:
    """The intervals of delays over which the number of branches stays the same."""

    def branches(tau: float) -> int:
        return len(family(tau).frequencies())

    start, count = 0.0, branches(0.0)
    for before, sample in itertools.pairwise(_samples(0.0, up_to)):
        while branches(sample) != count:
            after = sample
            # Stopping short of the last digits keeps the ends clear of rounding in the count.
            while after - before > 1e-11 * up_to:
                middle = (before + after) / 2
                before, after = (middle, after) if branches(middle) == count else (before, middle)
            yield start, before
            start = before = after
            count = branches(after)
    yield start, up_to


def _crossings_within(family: Family, start: float, end: float) -> Iterator[Crossing]:
    taus = _samples(start, end)
    rows = [family(tau).frequencies() for tau in taus]
    if len({len(row) for row in rows}) > 1:
        raise NumericalError(
            f"A crossing frequency exists only for a sliver of the delays from {start:g} to "
            f"{end:g}, too thin to follow. Try a shorter range, or hopf_points."
        )
    for rank, branch in enumerate(zip(*rows, strict=True)):
        angles = np.unwrap([each.angle for each in branch])
        turns = np.floor((taus * [each.omega for each in branch] - angles) / TURN).astype(int)
        check_crossing_count(np.abs(np.diff(turns)).sum())
        for k in np.flatnonzero(np.diff(turns)):
            low, high = sorted(turns[k : k + 2])
            for n in range(low + 1, high + 1):
                tau = _zero(family, rank, (taus[k], taus[k + 1]), angles[k], n)
                omega, _, direction = family(tau).frequencies()[rank]
                yield Crossing(tau, omega, direction if turns[k + 1] > turns[k] else -direction)


def _zero(family: Family, rank: int, bracket: tuple[float, float], near: float, n: int) -> float:
    def phase(tau: float) -> float:
        omega, angle, _ = family(tau).frequencies()[rank]
        return omega * tau - (near + math.remainder(angle - near, TURN)) - n * TURN

    return float(brentq(phase, *bracket, xtol=1e-15 * bracket[1]))  # pyright: ignore[reportArgumentType]
