"""Counting characteristic roots by the argument principle, on the host."""

from typing import NamedTuple

import numpy as np

from .factors import LARGEST_EXPONENT, effective_delay, factor
from .gammas import clearance, edge, has_gamma, plain_delays
from .linear import Linearisation, Points, characteristic_matrix, rate_scale
from .totals import divided, total_count

_MOST_SAMPLES = 400_000  # on one line, before refinement: some seconds of work
_CHUNK = 8192  # matrices held at once
_WHOLE = 0.01  # a count further than this from a whole number has missed a turn
_HILL = 0.6  # a rising gain above this may reach 1 between two frequencies that were tried
_AGREEMENT = 0.1  # radians, between a step's turn and the turn that its slopes predict
_STEEP = 0.4  # where log det changes by this much in a step, a root is a few steps away


class Count(NamedTuple):
    """The roots to the right of a line: None if the line passes too near one, or far too many."""

    roots: int | None
    near: Points  # points of the line that lie near roots


def log_slope(linear: Linearisation, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """At each point, the derivative of a block's log det (infinite at a root) and det / |det|."""
    if len(points) > _CHUNK:
        parts = [log_slope(linear, points[i : i + _CHUNK]) for i in range(0, len(points), _CHUNK)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([p[1] for p in parts])
    with np.errstate(all="ignore"):
        matrices, slopes = divided(linear, points)
        direction, size = np.linalg.slogdet(matrices)
        singular = ~np.isfinite(size)
        matrices[singular] = np.eye(len(linear.A0))
        quotient = np.linalg.solve(matrices, slopes)
        return np.where(singular, np.inf, np.einsum("pii->p", quotient)), direction


def count_right_of(block: Linearisation, line: float, radius: float | None = None) -> Count:
    """How many roots of one of `blocks`, with delays, have a real part above `line`.

    With gamma delays the line must lie right of their `edge`. The roots within `radius` of that,
    by default its `clearance`, are not counted.
    """
    nowhere = np.zeros(0, dtype=complex)
    poles, reads = np.linalg.eigvals(block.A0), block.As.any(axis=(0, 1)).sum()
    start = _round_the_edge(block, line, radius, reads) if has_gamma(block) else np.array([line])
    foot = start[-1] + 0j
    if (-foot * effective_delay(block.delays, block.spreads, foot)).real.max() > LARGEST_EXPONENT:
        return Count(None, nowhere)
    top = _quiet_frequency(block, foot, poles)
    samples = 8 + top * plain_delays(block).max() * reads
    if not samples < _MOST_SAMPLES:
        return Count(None, nowhere)
    heights = np.linspace(foot.imag, top, int(samples))
    if has_gamma(block):
        heights = np.union1d(heights, _gamma_heights(block, foot, top, reads))
    turn, near = _turn(block, np.append(start[:-1], line + 1j * heights))
    turn += _turn_beyond(block, line + 1j * top, poles)
    roots = (len(poles) - total_count(block)) / 2 - turn / np.pi
    return Count(round(roots) if abs(roots - np.round(roots)) < _WHOLE else None, near)


def fastest_frequency(block: Linearisation, line: float) -> float:
    """About the highest frequency that a root right of `line` can have."""
    return _quiet_frequency(block, complex(line), np.linalg.eigvals(block.A0))


def _round_the_edge(block: Linearisation, line: float, radius: float | None, reads: int) -> Points:
    """An arc from the real axis to the line, where that passes within `radius` of the edge."""
    centre, radius = edge(block), radius or clearance(block)
    if line >= centre + radius:
        return np.array([line])
    angle = np.arccos((line - centre) / radius)
    samples = 4 + int(angle * reads * block.spreads[1].max())
    return centre + radius * np.exp(1j * np.linspace(0, angle, samples))


def _gamma_heights(block: Linearisation, foot: complex, top: float, reads: int) -> np.ndarray:
    """Frequencies from `foot` to `top`, between which no gamma's factor changes much."""
    heights = []
    for mean, shape in block.spreads[:2, block.spreads[0] > 0].T:
        distance = foot.real + shape / mean
        low, high = np.arcsinh(np.array([foot.imag, top]) / distance)
        samples = 3 + int((high - low) * max(shape, 2) * reads)
        heights.append(distance * np.sinh(np.linspace(low, high, samples)[1:-1]))
    return np.concatenate(heights)


def _quiet_frequency(block: Linearisation, foot: complex, poles: Points) -> float:
    """A frequency above which the delayed terms are too weak to make a root on the line.

    They are where their gain, round the loop through the undelayed equations, is below 1. The
    line goes up from `foot`, and no delay's factor grows along it.
    """
    line, weights = foot.real, np.abs(factor(block.delays, block.spreads, foot))
    bound = 2 * rate_scale(block._replace(As=block.As * weights[:, None, None])) + 2 * foot.imag
    lowest = max(min(bound, 1 / block.delays.max()) / 8, 1.01 * foot.imag)
    # The gain changes slowly along this ladder, but for sharp peaks at poles near the line.
    ladder = np.geomspace(lowest, bound, 2 + int(12 * np.log(bound / lowest)))
    peaks = poles.imag * (1 + 1e-9) + np.arange(-3, 4)[:, None] * np.abs(poles.real - line) / 2
    ladder = np.unique(np.concatenate([ladder, peaks[(peaks > lowest) & (poles.imag > 0)]]))
    undelayed = (line + 1j * ladder)[:, None, None] * np.eye(len(poles)) - block.A0
    loops = np.abs(np.linalg.inv(undelayed)[:, None] @ block.As)
    if has_gamma(block):
        weights = np.abs(factor(block.delays, block.spreads, line + 1j * ladder[:, None]))
    gain = np.abs(np.linalg.eigvals(np.einsum("...k,...kij->...ij", weights, loops))).max(axis=1)
    rising = np.diff(gain, prepend=0) > 1e-12
    loud = np.flatnonzero((gain > 1 - 1e-9) | (rising & (gain > _HILL)))
    return float(ladder[min(loud[-1] + 2, len(ladder) - 1)] if len(loud) else lowest)


def _turn_beyond(block: Linearisation, point: complex, poles: Points) -> float:
    """The change in arg det Delta from `point` straight up, where the loop gain is below one."""
    undelayed = point * np.eye(len(poles)) - block.A0
    factors = np.linalg.eigvals(np.linalg.solve(undelayed, characteristic_matrix(block, point)))
    divisor = total_count(block) * np.angle(1j / point)
    return float(np.angle(1j / (point - poles)).sum() - np.angle(factors).sum() - divisor)


def _turn(block: Linearisation, points: Points) -> tuple[float, np.ndarray]:
    """The change in arg det Delta along `points`, halving each step until it is unambiguous."""
    samples = np.stack([points, *log_slope(block, points)])
    lower, upper = samples[:, :-1], samples[:, 1:]
    total, used, near = 0.0, len(points), []
    for _ in range(120):
        with np.errstate(all="ignore"):
            step = upper[0] - lower[0]
            change = np.angle(upper[2] / lower[2])
            expected = (step * (lower[1] + upper[1]) / 2).imag
            steepest = np.abs(step) * np.maximum(np.abs(lower[1]), np.abs(upper[1]))
        clear = (steepest < 1) & (np.abs(change - expected) < _AGREEMENT)
        total += change[clear].sum()
        near.append(lower[0, clear & (steepest > _STEEP)])
        lower, upper = lower[:, ~clear], upper[:, ~clear]
        if clear.all():
            return total, np.concatenate(near)
        middle = (lower[0] + upper[0]) / 2
        used += len(middle)
        if used > 4 * _MOST_SAMPLES or (middle == lower[0]).any() or len(middle) > 50 * len(points):
            break
        samples = np.stack([middle, *log_slope(block, middle)])
        lower, upper = np.hstack([lower, samples]), np.hstack([samples, upper])
    return np.nan, np.concatenate(near)
