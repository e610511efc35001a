"""The verified rightmost roots of one linear delay equation, from its characteristic matrix."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support.errors import NumericalError
from .blocks import blocks, simplified, split
from .candidates import (
    DISC_RADII,
    far_guesses,
    line_after,
    near_guesses,
    ordered,
    polish,
    resolve,
)
from .counting import count_right_of, fastest_frequency, log_slope
from .gammas import (
    NEAREST,
    branch_point,
    chained,
    clearance,
    edge,
    guesses_about_edge,
    has_gamma,
    plain_delays,
    rounded,
)
from .linear import (
    Linearisation,
    Points,
    grain,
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
_SHORT_CHAIN = 12  # stages in all: the eigenvalues of so few are quicker than a search
_BESIDE = 1e-4  # of its neighbourhood: from this far, Newton's step shows whether a point is a root
_FADED = 0.1  # of its terms: the most that is left of an integral at frequencies beyond its nodes
_KEEPS_DIGITS = 16.0  # the exponent of a factor that leaves enough digits if its square cancels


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
def rightmost_roots(
    linear: Linearisation, count: int = 6, memory: Memory | None = None, beyond: float = -np.inf
) -> Points:
    """The `count` rightmost roots, or all if there are fewer. A count proves none is missed.

    None lies left of a gamma delay's branch point. Along a curve, `memory` carries each block's
    roots to the next call as its first guesses. Those right of `beyond` must be resolved by the
    nodes of any integral.
    """
    found, memory, parts = [], {} if memory is None else memory, []
    for states, part in split(finite(linear))[0]:
        block, key = simplified(part), np.sort(states).tobytes()
        roots = _from_nearby(block, count, *memory[key]) if key in memory else None
        roots = _block_roots(block, count) if roots is None else roots
        memory[key] = roots, block.delays.max(initial=0)
        found.append(roots)
        parts.append(block)
    every = ordered(np.concatenate(found))[:count]
    if linear.spreads is None:
        return every
    every = every[every.real > max(map(branch_point, parts))]
    last = max(every.real.min(initial=np.inf), beyond)
    for block, roots in zip(parts, found, strict=True):
        _require_resolved(block, roots[roots.real >= last], last)
    return every


def abscissa(linear: Linearisation) -> float:
    """The real part of the rightmost root, or the branch point if no root lies right of that."""
    roots = rightmost_roots(linear, 1)
    return float(roots[0].real) if len(roots) else max(map(branch_point, blocks(on_host(linear))))


class UnresolvedError(NumericalError):
    """A root is too fast for the nodes that stand for an integral, and so may be false."""


def _require_resolved(block: Linearisation, roots: Points, line: float) -> None:
    """Refuse if the `roots` right of `line` may be false, or true ones there may be missing."""
    if not grain(block):
        return
    fastest = np.abs(roots).max(initial=0)
    if edge(block) * (1 - NEAREST) < line < np.inf:
        faded = block.As * np.where(block.spreads[2], _FADED, 1)[:, None, None]
        fastest = max(fastest, fastest_frequency(block._replace(As=faded), line))
    if (excess := fastest * grain(block)) > 1:
        raise UnresolvedError(
            f"Characteristic roots of modulus {fastest:.3g} are too fast for the nodes of an "
            "integral over the past, and may be false. Ask for fewer roots, or give "
            f"integral(...) over {excess:.2g} times as many nodes: its fifth argument."
        )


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
        return *NO_ROOTS[:2], complex(branch_point(block))
    margins = np.array([_margin(linear, sizes, error, root) for root in roots])
    unstable = int((roots.real > margins).sum())
    if len(block.delays) and unstable == len(roots):
        unstable = _count_beyond_axis(block, max(margins[0], ROUNDING * abs(roots[0])))
    _require_resolved(block, roots[: max(unstable, 1)], min(roots[0].real, 0))
    if unstable > len(roots) and rate_scale(block) * grain(block) > 1:
        _require_resolved(block, _block_roots(block, unstable)[:unstable], 0)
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
    if not has_gamma(block):
        return _searched(block, count)
    whole, stages = branch_point(block) == -np.inf, block.spreads[1].sum()
    if whole and stages <= _SHORT_CHAIN and not plain_delays(block).any():
        return _chain_roots(block, count)
    roots = _searched(block, count)
    return _chain_roots(block, count) if whole and len(roots) < count else roots


def _searched(block: Linearisation, count: int) -> Points:
    """`_block_roots` from guesses and a count, among those right of any gamma's edge."""
    read, spread = block.As.any(axis=(0, 1)).sum(), has_gamma(block)
    intervals = 10 + 2 * count
    guesses, points = np.linalg.eigvals(block.A0), np.zeros(0, dtype=complex)
    radius, last_line = clearance(block) if spread else None, edge(block) * (1 - NEAREST / 2)
    for attempt in range(_ATTEMPTS):
        if attempt == 0 or intervals * read <= _LARGEST_GENERATOR:
            wanted = (count + len(block.A0) + 2) << attempt
            guesses = np.concatenate([guesses, near_guesses(block, intervals, wanted)])
            if spread:
                guesses = np.append(guesses, _gamma_guesses(block, attempt, intervals, wanted))
        points = np.concatenate([points, polish(block, guesses, 40 if attempt else 12)])
        if spread:
            points = points[(np.real(points) > last_line) & (np.abs(points - edge(block)) > radius)]
        roots = resolve(block, points, count)
        line = line_after(block, roots, count)
        # Plain delays have very many roots before a far edge, so there the guesses were poor.
        if line is None and spread and -last_line * plain_delays(block).max() < 5 << attempt:
            line = last_line
        if line is None:
            guesses = far_guesses(block, count)
        else:
            counted, guesses = count_right_of(block, line, radius)
            if counted == (roots.real > line).sum():
                return roots[:counted]
            guesses = guesses[:: 1 + len(guesses) // _MOST_GUESSES]
            if counted is None or attempt:
                guesses = np.concatenate([guesses, far_guesses(block, count)])
            if counted is None and spread:
                radius = clearance(block, _KEEPS_DIGITS)
        intervals *= 2
    raise NumericalError(_unverified(block))


def _gamma_guesses(block: Linearisation, attempt: int, intervals: int, count: int) -> np.ndarray:
    if attempt:
        return guesses_about_edge(block, 4 << attempt)
    roots = near_guesses(simplified(chained(rounded(block))), intervals, count)
    return np.append(roots, edge(block) * np.array([0.5, 0.99]))


def _chain_roots(block: Linearisation, count: int) -> Points:
    """`_block_roots` for whole shapes: the roots of the chains that are the block's own."""
    chain = chained(block)
    roots = _block_roots(simplified(chain), count + len(chain.A0) - len(block.A0))
    roots = roots[roots.imag >= 0]
    apart = np.abs(roots[:, None] - np.append(roots, roots[roots.imag > 0].conj()))
    np.fill_diagonal(apart, np.inf)
    with np.errstate(all="ignore"):
        shift = _BESIDE * neighbourhood(block, roots)
        step, beside = 1 / log_slope(block, np.append(roots, roots + shift))[0].reshape(2, -1)
    own = (np.abs(beside) > 0) & (np.abs(beside) < 10 * shift)
    # A fast chain costs the slow roots digits, which one of Newton's steps restores.
    simple = np.abs(step) < np.minimum(shift, _BESIDE * apart.min(axis=1, initial=np.inf))
    return ordered((roots - np.where(simple, np.where(roots.imag, step, step.real), 0))[own])


def _from_nearby(block: Linearisation, count: int, nearby: Points, longest: float) -> Points | None:
    """`_block_roots` from the roots of a similar equation, or None if they do not lead to all.

    As many distinct roots as the count says are all simple, so no disc has to examine them.
    """
    if not len(block.delays) or len(nearby) < count:
        return None
    # The roots that a delay makes keep their product with it, nearly, as it changes.
    nearby = nearby * np.where(nearby.real * longest < -1, longest / block.delays.max(), 1)
    points = polish(block, nearby[nearby.imag >= 0], _NEARBY_STEPS, converged=True)
    roots = ordered(points)
    apart = np.abs(roots[:, None] - roots) > DISC_RADII[0] * neighbourhood(block, roots)
    if len(roots) < count or np.count_nonzero(~apart) > len(roots):
        return None
    line = roots[-1].real - _BEYOND * float(neighbourhood(block, roots[-1]))
    if has_gamma(block) and line < edge(block) + clearance(block):
        return None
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
