"""The verified rightmost roots of one linear delay equation, from its characteristic matrix."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support.errors import NumericalError
from .blocks import simplified, split
from .candidates import (
    DISC_RADII,
    far_guesses,
    line_after,
    near_guesses,
    ordered,
    polish,
    resolve,
)
from .counting import count_right_of
from .linear import (
    Linearisation,
    Points,
    magnitudes,
    neighbourhood,
    on_host,
    rate_scale,
)
from .totals import divided, integrals, total_count

Memory = dict[bytes, tuple[Points, float]]  # by a block's states: its roots, and its longest delay

ROUNDING = 4e-15  # the relative error allowed for in an entry of a Jacobian
NO_ROOTS = True, 0, complex(-np.inf)  # the verdict on states that only hold totals
_ATTEMPTS = 8  # each doubles the discretisation
_NEARBY_STEPS = 10  # of Newton's method; a root that needs more has moved too far to be trusted
_BEYOND = 0.2  # of its neighbourhood: a line this far from the last root is cheap to count on
_LARGEST_GENERATOR = 1200  # rows; its eigenvalues take about a second
_MOST_GUESSES = 20_000  # from the samples of one count, which can be millions


@contextlib.contextmanager
def _lapack_failure_as_error() -> Iterator[None]:
    """So that one singular matrix costs a map one cell, and does not end it."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NumericalError(
            f"The characteristic roots could not be verified ({error}). The rates span too many "
            "orders of magnitude here; check the parameters, or rescale the model."
        ) from None


@_lapack_failure_as_error()
def rightmost_roots(linear: Linearisation, count: int = 6, memory: Memory | None = None) -> Points:
    """The `count` rightmost roots, or all if there are fewer. A count proves none is missed.

    Along a curve, `memory` carries each block's roots to the next call as its first guesses.
    """
    found, memory = [], {} if memory is None else memory
    for states, part in split(finite(linear))[0]:
        block, key = simplified(part), np.sort(states).tobytes()
        roots = _from_nearby(block, count, *memory[key]) if key in memory else None
        roots = _block_roots(block, count) if roots is None else roots
        memory[key] = roots, block.delays.max(initial=0)
        found.append(roots)
    return ordered(np.concatenate(found))[:count]


def finite(linear: Linearisation) -> Linearisation:
    """`linear` on the host, if all its entries are numbers."""
    linear = on_host(linear)
    if not all(np.isfinite(part).all() for part in linear if part is not None):
        raise NumericalError(
            "The equations have no derivative at this equilibrium (a term such as 0/0), so it "
            "has no characteristic roots. Simulate from nearby to see how it behaves."
        )
    return linear


@_lapack_failure_as_error()
def judge_block(linear: Linearisation, sizes: Linearisation, error: Any) -> tuple[Any, ...]:
    """The fields of a `Verdict` on states that all act on each other."""
    block = simplified(linear)
    roots = _block_roots(block, 1)
    if not len(roots):
        return NO_ROOTS
    margins = np.array([_margin(linear, sizes, error, root) for root in roots])
    unstable = int((roots.real > margins).sum())
    if len(block.delays) and unstable == len(roots):
        unstable = _count_beyond_axis(block, max(margins[0], ROUNDING * abs(roots[0])))
    return (roots.real < -margins).all(), unstable, roots[0]


def _count_beyond_axis(block: Linearisation, margin: float) -> int:
    for line in margin * 100.0 ** np.arange(4):  # a repeated root on the axis needs more room
        if (count := count_right_of(block, line).roots) is not None:
            return count
    raise NumericalError(_unverified(block))


def _margin(linear: Linearisation, sizes: Linearisation, error: Any, root: complex) -> float:
    """How far `root` may be from the true one, given the `error` of the entries."""
    uncertainty = error * magnitudes(sizes)
    size, total = (np.abs(np.linalg.eigvals(m)).max() for m in (magnitudes(linear), uncertainty))
    worst = 2 * (total + np.sqrt(total * size))  # a double root moves by the square root
    if abs(root.real) > worst:
        return total
    # Just beside a simple root the inverse is the product of its two eigenvectors.
    matrix, change = divided(linear, root + total + ROUNDING * abs(root))
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return worst
    if count := total_count(linear):
        uncertainty[:count] = error * (abs(linear.conserved) + integrals(linear, sizes)[1].sum(0))
    slope = abs(np.trace(inverse @ change))
    return min(worst, np.trace(abs(inverse) @ uncertainty) / slope + ROUNDING * abs(root))


def _block_roots(block: Linearisation, count: int) -> Points:
    """Every root to the right of some line, and at least `count` of them unless there are fewer."""
    if not len(block.delays):
        return _eigenvalues(block)
    read = block.As.any(axis=(0, 1)).sum()
    intervals = 10 + 2 * count
    guesses, points = np.linalg.eigvals(block.A0), np.zeros(0, dtype=complex)
    for attempt in range(_ATTEMPTS):
        if attempt == 0 or intervals * read <= _LARGEST_GENERATOR:
            wanted = (count + len(block.A0) + 2) << attempt
            guesses = np.concatenate([guesses, near_guesses(block, intervals, wanted)])
        points = np.concatenate([points, polish(block, guesses, 40 if attempt else 12)])
        roots = resolve(block, points, count)
        line = line_after(block, roots, count)
        if line is None:
            guesses = far_guesses(block, count)
        else:
            counted, guesses = count_right_of(block, line)
            if counted == (roots.real > line).sum():
                return roots[:counted]
            guesses = guesses[:: 1 + len(guesses) // _MOST_GUESSES]
            if counted is None or attempt:
                guesses = np.concatenate([guesses, far_guesses(block, count)])
        intervals *= 2
    raise NumericalError(_unverified(block))


def _from_nearby(block: Linearisation, count: int, nearby: Points, longest: float) -> Points | None:
    """`_block_roots` from the roots of a similar equation, or None if they do not lead to all.

    As many distinct roots as the count says are all simple, so no disc has to examine them.
    """
    if not len(block.delays):
        return None
    # The roots that a delay makes keep their product with it, nearly, as it changes.
    nearby = nearby * np.where(nearby.real * longest < -1, longest / block.delays.max(), 1)
    points = polish(block, nearby[nearby.imag >= 0], _NEARBY_STEPS, converged=True)
    roots = ordered(points)
    apart = np.abs(roots[:, None] - roots) > DISC_RADII[0] * neighbourhood(block, roots)
    if len(roots) < count or np.count_nonzero(~apart) > len(roots):
        return None
    line = roots[-1].real - _BEYOND * float(neighbourhood(block, roots[-1]))
    return roots if count_right_of(block, line).roots == len(roots) else None


def _eigenvalues(block: Linearisation) -> Points:
    matrix = block.A0
    if count := total_count(block):  # the totals give their pivots in terms of the other states
        matrix = matrix[count:, count:] - matrix[count:, :count] @ block.conserved[:, count:]
    values = ordered(np.linalg.eigvals(matrix).astype(complex))
    distances = np.abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    if (
        distances.min(axis=1, initial=np.inf) >= DISC_RADII[0] * neighbourhood(block, values)
    ).all():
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
