"""The verified rightmost roots of a linear delay equation, and its verdict, on the host."""

from typing import NamedTuple

import numpy as np

from .._support.errors import NumericalError
from .candidates import (
    far_guesses,
    generator_eigenvalues,
    line_after,
    neighbourhood,
    ordered,
    polish,
    resolve,
)
from .counting import count_right_of
from .linear import (
    Linearisation,
    Points,
    blocks,
    characteristic_matrix,
    characteristic_slope,
    groups,
    nonzero,
    on_host,
    rate_scale,
    restrict,
)

MAX_GENERATOR_SIZE = 1200
ROUNDING = 4e-15  # the relative error allowed for in an entry of a Jacobian


class Verdict(NamedTuple):
    """What a linearisation says of stability. Roots on the axis do not count as unstable."""

    stable: bool | None
    unstable_roots: int
    rightmost: complex


def rightmost_roots(linear: Linearisation, count: int = 6) -> Points:
    """The `count` rightmost roots, or all if there are fewer. A count proves none is missed."""
    found = [_block_roots(block, count) for block in blocks(_finite(linear))]
    return ordered(np.concatenate(found))[:count]


def count_unstable(linear: Linearisation) -> int:
    """The number of roots whose real part is positive by more than rounding."""
    return judge(linear).unstable_roots


def judge(linear: Linearisation, error: Linearisation | None = None) -> Verdict:
    """The stability of `linear`, whose entries are uncertain by those of `error`."""
    linear = _finite(linear)
    if error is None:
        error = Linearisation(ROUNDING * abs(linear.A0), ROUNDING * abs(linear.As), linear.delays)
    parts = [
        _judge_block(block, restrict(linear, states), restrict(error, states))
        for block, states in zip(blocks(linear), groups(nonzero(linear)), strict=True)
    ]
    unstable = sum(part.unstable_roots for part in parts)
    stable = False if unstable else all(part.stable for part in parts) or None
    return Verdict(stable, unstable, complex(ordered(np.array([p.rightmost for p in parts]))[0]))


def _finite(linear: Linearisation) -> Linearisation:
    linear = on_host(linear)
    if not all(np.isfinite(part).all() for part in linear):
        raise NumericalError(
            "The equations have no derivative at this equilibrium (a term such as 0/0), so it "
            "has no characteristic roots. Simulate from nearby to see how it behaves."
        )
    return linear


def _judge_block(block: Linearisation, unscaled: Linearisation, error: Linearisation) -> Verdict:
    roots = _block_roots(block, 1)
    margins = np.array([_margin(unscaled, error, root) for root in roots])
    unstable = int((roots.real > margins).sum())
    if len(block.delays) and unstable == len(roots):
        unstable = _count_beyond_axis(block, max(margins[0], ROUNDING * abs(roots[0])))
    stable = False if unstable else bool((roots.real < -margins).all()) or None
    return Verdict(stable, unstable, roots[0])


def _count_beyond_axis(block: Linearisation, margin: float) -> int:
    for line in margin * 100.0 ** np.arange(4):  # a repeated root on the axis needs more room
        if (count := count_right_of(block, line).roots) is not None:
            return count
    raise NumericalError(_unverified(block))


def _margin(linear: Linearisation, error: Linearisation, root: complex) -> float:
    """How far `root` may be from the true one, given the uncertainty of the matrices."""
    size = np.abs(np.linalg.eigvals(abs(linear.A0) + abs(linear.As).sum(axis=0))).max()
    total = np.abs(np.linalg.eigvals(error.A0 + error.As.sum(axis=0))).max()
    worst = 2 * (total + np.sqrt(total * size))  # a double root moves by the square root
    if abs(root.real) > worst:
        return total
    # Just beside a simple root the inverse is the product of its two eigenvectors.
    try:
        inverse = np.linalg.inv(characteristic_matrix(linear, root + total + ROUNDING * abs(root)))
    except np.linalg.LinAlgError:
        return worst
    slope = abs(np.trace(inverse @ characteristic_slope(linear, root)))
    shift = np.trace(abs(inverse) @ (error.A0 + error.As.sum(axis=0)))
    return min(worst, shift / slope + ROUNDING * abs(root))


def _block_roots(block: Linearisation, count: int) -> Points:
    """Every root to the right of some line, and at least `count` of them unless there are fewer."""
    if not len(block.delays):
        return _eigenvalues(block)
    read = block.As.any(axis=(0, 1)).sum()
    intervals = 10 + 2 * count
    guesses, points = np.linalg.eigvals(block.A0), np.zeros(0, dtype=complex)
    for attempt in range(8):
        if attempt == 0 or intervals * read <= MAX_GENERATOR_SIZE:
            values = generator_eigenvalues(block, intervals)
            values = values[values.imag >= 0]
            values = values[np.argsort(-values.real)][: (count + len(block.A0) + 2) << attempt]
            guesses = np.concatenate([guesses, values])
        points = np.concatenate([points, polish(block, guesses, 40 if attempt else 12)])
        roots = resolve(block, points, count)
        line = line_after(block, roots, count)
        if line is None:
            guesses = far_guesses(block, count)
        else:
            counted, guesses = count_right_of(block, line)
            if counted == (roots.real > line).sum():
                return roots[:counted]
            guesses = guesses[:: 1 + len(guesses) // 20_000]
            if counted is None or attempt:
                guesses = np.concatenate([guesses, far_guesses(block, count)])
        intervals *= 2
    raise NumericalError(_unverified(block))


def _eigenvalues(block: Linearisation) -> Points:
    values = ordered(np.linalg.eigvals(block.A0).astype(complex))
    distances = np.abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    if (distances.min(axis=1) >= 1e-3 * neighbourhood(block, values)).all():
        return values
    # LAPACK splits a repeated root by the square root of the rounding error, or worse.
    resolved = resolve(block, values[values.imag >= 0], len(values))
    return resolved if len(resolved) == len(values) else values


def _unverified(block: Linearisation) -> str:
    return (
        "The rightmost characteristic roots could not be verified: the roots found do not match "
        f"their count. The longest delay is {rate_scale(block) * block.delays.max():.3g} times "
        "the fastest time scale. Ask for fewer roots, or shorten the delay."
    )
