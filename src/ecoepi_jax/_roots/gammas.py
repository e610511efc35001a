"""What gamma delays add to the search for the roots of one of `blocks`.

A gamma's factor is singular at -shape / mean. For a whole shape that is a pole, and the delay is a
chain of ordinary equations. Otherwise it is a branch point: the past's own tail decays at that
rate, and roots further left mean nothing.
"""

import numpy as np

from .linear import Linearisation, rate_scale

NEAREST = 1e-5  # relative to the edge: a root nearer to it than this is not told from it
_LARGEST_EXPONENT = 100.0  # of a gamma's factor, where roots are still sought
_RANK = 1e-14  # a singular value this small beside the largest is rounding error
_MOST_STAGES = 24  # of a chain that only gives guesses


def has_gamma(block: Linearisation) -> bool:
    """Whether a gamma distribution spreads any delay."""
    return block.spreads is not None and bool(block.spreads[0].any())


def edge(block: Linearisation) -> float:
    """The rightmost singular point; -inf without a gamma delay."""
    if not has_gamma(block):
        return -np.inf
    return -1 / float((block.spreads[0] / block.spreads[1]).max())


def branch_point(block: Linearisation) -> float:
    """The `edge`, left of which no root is given; -inf if every shape is a whole number."""
    return edge(block) if has_gamma(block) and (block.spreads[1] % 1).any() else -np.inf


def plain_delays(block: Linearisation) -> np.ndarray:
    """The part of each delay that no gamma spreads."""
    return block.delays if block.spreads is None else block.delays - block.spreads[0]


def clearance(block: Linearisation, exponent: float = _LARGEST_EXPONENT) -> float:
    """The radius about the `edge` beyond which no factor exceeds exp(`exponent`)."""
    mean, shape = block.spreads[:2, block.spreads[0] > 0]
    rates, nearest = shape / mean, -edge(block)
    return float(max(NEAREST * nearest, (rates * np.expm1(-exponent / shape)).max() + nearest))


def guesses_about_edge(block: Linearisation, count: int) -> np.ndarray:
    """A lattice in the logarithm of the distance from the edge, in which the roots are regular."""
    centre, least = edge(block), clearance(block)
    most = 2 * (rate_scale(block) - centre)
    radii = np.geomspace(least, most, 8 + 2 * int(np.log(most / least)))
    return centre + np.outer(radii, np.exp(0.5j * np.pi * np.arange(count) / count)).ravel()


def rounded(block: Linearisation) -> Linearisation:
    """`block` with the nearest shapes that short chains have."""
    spreads = block.spreads.copy()
    spreads[1] = np.clip(np.round(spreads[1]), 1, _MOST_STAGES)
    return block._replace(spreads=spreads)


def chained(block: Linearisation) -> Linearisation:
    """The same equation with a chain of states for each gamma delay, whose shape is whole.

    A chain carries only the combinations of states that are read. Even so it can have roots at
    its own rate that `block` lacks.
    """
    n, chains = len(block.A0), []
    for k in np.flatnonzero(block.spreads[0]):
        left, sizes, right = np.linalg.svd(block.As[k])
        for i in np.flatnonzero(sizes > _RANK * sizes[0]):
            chains.append((k, int(block.spreads[1, k]), left[:, i] * sizes[i], right[i]))
    size = n + sum(stages for _, stages, _, _ in chains)
    A0, As = np.zeros((size, size)), np.zeros((len(block.As), size, size))
    A0[:n, :n], As[:, :n, :n] = block.A0, block.As * (block.spreads[0] == 0)[:, None, None]
    holds, first = np.eye(n, size), n  # what each state holds for each of the block's own
    for k, stages, outlet, inlet in chains:
        own, rate = first + np.arange(stages), stages / block.spreads[0, k]
        As[k, first, :n], A0[:n, own[-1]] = rate * inlet, outlet
        A0[own, own], A0[own[1:], own[:-1]] = -rate, rate
        holds[:, own] = outlet[:, None] / rate
        first += stages
    rows = None if block.conserved is None else block.conserved @ holds
    return Linearisation(A0, As, np.maximum(plain_delays(block), 0), rows)
