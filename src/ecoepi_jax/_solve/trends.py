"""How each state's extremes move from part to part of a run's window.

A population is judged by the logarithms of its extremes, whose change is its growth rate. So one
at 1e-300 is judged like one at 1. Every test here is false where its numbers are NaN.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .summary import Summary

Mask = Bool[np.ndarray, " member"]
Masks = Bool[np.ndarray, "state member"]
PerMember = Float[np.ndarray, " member"]
PerState = Float[np.ndarray, "state member"]
PerPart = Float[np.ndarray, "part state member"]
PerChange = Float[np.ndarray, "part-1 state member"]

_NOISE = 100.0  # times the tolerance of one step: what the solver's errors add up to
_CALMING = 0.75  # of the motion in the part before; a decay like 1/t keeps more than this
_EVEN = 0.1  # changes that agree this well are a drift, for the solver's errors are erratic
_SLOWEST_DECLINE = 1e-3  # in a part; a slower one is too near the solver's errors to extrapolate
_MOST_SLACK = 0.25  # of a rate of decline: what it may still lose, and be sure to stay a decline
_FAR_DOWN = math.log(1e-3)  # below a population's largest size


class Extremes(NamedTuple):
    """The extremes of the states in each part of the window."""

    swing: PerPart  # the range, as a share of the state's size
    noise: PerState  # the swing that the solver's errors alone can give
    level: PerState  # the largest magnitude in the window
    highs: PerChange  # the change in the logarithm of the maximum, from each part to the next
    lows: PerChange  # the same for the minimum, or for the maximum if the minimum is zero
    depth: PerState  # the logarithm of the last part's maximum over that of the whole run
    gone: Masks  # zero all through the last part, or too faint for a run that was not careful
    absent: Masks  # zero all through the run
    rounding: float


def read_extremes(summary: Summary, population: Masks, rtol: float, atol: float) -> Extremes:
    """The extremes in a summary of NumPy arrays."""
    assert summary.depths is not None
    low, high, size = (np.asarray(x, float) for x in (summary.low, summary.high, summary.size))
    floats = np.finfo(summary.low.dtype)
    faint = math.log(1e6 * float(floats.tiny / floats.eps))  # products of it have lost their digits

    def logarithm(values: PerPart, depths: PerPart) -> PerPart:
        plain = np.log(values)
        return np.where((plain < faint) & (depths < faint), depths, plain)

    magnitude = np.maximum(np.abs(low), np.abs(high))
    top = logarithm(magnitude, np.asarray(summary.depths.high))
    bottom = logarithm(np.maximum(low, 0), np.asarray(summary.depths.low))
    level = magnitude.max(axis=0)
    scale, largest = np.maximum(level, size), np.maximum(np.log(size), top.max(axis=0))
    swing = np.where(population, -np.expm1(bottom - top), (high - low) / scale)
    highs, lows = np.diff(top, axis=0), np.diff(bottom, axis=0)
    unfollowed = np.isnan(summary.depths.high[-1]) & (top[-1] < faint)
    return Extremes(
        swing=np.where(np.isnan(swing), 0, swing),
        noise=_NOISE * np.where(population | (scale == 0), rtol, (rtol * level + atol) / scale),
        level=level,
        highs=highs,
        lows=np.where(np.isfinite(lows).all(axis=0), lows, highs),
        depth=top[-1] - largest,
        gone=population & (unfollowed | np.isneginf(top[-1])),
        absent=population & np.isneginf(largest),
        rounding=_NOISE * float(floats.eps),
    )


def over_halves(summary: Summary, members: Mask) -> Summary:
    """For `members` whose period is longer than a part: each part has its half's extremes."""

    def merged(values: Any, pick: np.ufunc) -> Any:
        return np.where(members, np.repeat(pick(values[::2], values[1::2]), 2, axis=0), values)

    depths = summary.depths
    assert depths is not None
    low, high = merged(summary.low, np.minimum), merged(summary.high, np.maximum)
    depths = depths._replace(
        low=merged(depths.low, np.minimum), high=merged(depths.high, np.maximum)
    )
    return summary._replace(low=low, high=high, depths=depths)


def trend(seen: Extremes) -> PerChange:
    """The growth that maximum and minimum share. An oscillation that only widens has none."""
    nearer = np.where(np.abs(seen.highs) < np.abs(seen.lows), seen.highs, seen.lows)
    return np.where(seen.highs * seen.lows > 0, nearer, 0)


def quiet(seen: Extremes) -> Masks:
    """The states that move by no more than the solver's errors, and not in any orderly way."""
    growth, swing = trend(seen), seen.swing
    drifts = np.ptp(growth, axis=0) < _EVEN * np.abs(growth[-1])
    stirs = (swing[1:] > 2 * swing[:-1]).all(axis=0)
    return (swing[-1] <= seen.noise) & ~((drifts | stirs) & (swing[0] > seen.rounding))


def motion_left(seen: Extremes, pace: PerMember) -> PerState:
    """How far each state has yet to move, as a share of its size; infinite unless it is calming.

    States may calm as slowly as the populations that die out, which shrink by `pace` in a part.
    """
    earlier, ratio = seen.swing[-2:] / seen.swing[-3:-1]
    # A ratio that has worsened much shows a slower motion, which a fast transient was hiding.
    calming = (ratio <= np.maximum(_CALMING, np.sqrt(pace))) & (ratio**2 <= earlier) & (earlier < 1)
    # One part may be flat by chance, at a turn, so the motion of the last two is the least answer.
    left = np.maximum(seen.swing[-2:].sum(axis=0), seen.swing[-1] * _to_come(ratio))
    return np.where(calming, left, np.inf)


def trend_left(seen: Extremes, blur: PerMember, pace: PerMember) -> PerState:
    """How far the logarithms of a cycle's extremes have yet to move together.

    `blur` is the period over a part's length: the share by which the phase alters a change.
    """
    before, last = np.abs(trend(seen)[-2:])
    ratio = last / before * (1 + blur)
    calming = ratio <= np.maximum(_CALMING, np.sqrt(pace))
    left = np.where(calming, last * np.maximum(1, _to_come(ratio)), np.inf)
    return np.where(last <= seen.noise, 0, left)


def dying(seen: Extremes, candidates: Masks, blur: PerMember) -> tuple[Masks, PerMember]:
    """The `candidates` whose growth rate stays negative, and the slowest one's factor in a part.

    In a trough, or on the way to a low equilibrium, a decline slackens as the populations that
    cause it fall. So the rate is extrapolated to when all that are falling are gone.
    `blur` is as in `trend_left`: zero for a run without oscillation, NaN for one without a period.
    """
    changes = np.stack([seen.highs, seen.lows], axis=1)
    first, before, last = changes
    smooth, far_down = blur == 0, seen.depth < _FAR_DOWN
    falling = (np.maximum(before, last) < -_SLOWEST_DECLINE).all(axis=0)
    falling &= ~np.isnan(blur) | far_down & (first < 0).all(axis=0)
    # A decline that steepens may be heading for a lower equilibrium, unless it is far down.
    slack = np.where(far_down, np.maximum(last - before, 0), np.abs(last - before))
    # A slackening that does not itself fade has a cause that the extrapolation does not know.
    fading = np.abs(last - before) / np.abs(before - first)
    distinct = smooth & (slack > seen.noise * (1 - last))
    own_course = np.where(distinct, _to_come(fading), 0)
    slack -= last * np.where(np.isnan(blur), 1, blur)

    def stays_negative(factor: np.ndarray) -> Masks:
        lost = slack * np.maximum(_to_come(factor), own_course)
        return (lost <= -_MOST_SLACK * last).all(axis=0)

    factors = np.exp(last.max(axis=0))
    alone = candidates & falling & stays_negative(factors)
    pace = np.where(alone, factors, 0).max(axis=0)
    return alone & stays_negative(pace), pace


def _to_come(ratio: np.ndarray) -> np.ndarray:
    """The sum of the terms after 1 in a geometric series."""
    return np.where(ratio < 1, ratio / (1 - ratio), np.inf)
