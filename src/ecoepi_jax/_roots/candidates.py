"""Approximate characteristic roots, and their refinement with multiplicities, on the host."""

import numpy as np

from .._support.errors import NumericalError
from .._support.newton import Stopping, newton, solve_linear
from .blocks import split
from .counting import log_slope
from .gammas import edge
from .linear import Linearisation, Points, neighbourhood
from .totals import divided, total_count

# Distances are relative to a point's `neighbourhood` unless they say otherwise.
DISC_RADII = np.array([1e-3, 1e-2, 1e-4, 5e-2, 1e-5, 1e-6, 1e-7, 1e-9])  # tried in this order
_CLOSE = 1e-4  # a last Newton step this short leaves a root well inside the first disc
_RESOLUTION = 1e-11  # Newton's method stops here, and no line is drawn through a narrower gap
_QUADRATIC = 1e-9  # after a step this short, the square of it that is left is rounding error
_WHOLE = 1e-8  # a rim whose count is further from a whole number passes too near a root
_CIRCLE = np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24)


def near_guesses(block: Linearisation, intervals: int, count: int) -> Points:
    """(root[, lane]): about the `count` rightmost roots with Im >= 0, then NaN if they run out."""
    totals = total_count(block)
    if block.A0.ndim > 2:
        block = Linearisation(*(np.moveaxis(part, -1, 0) for part in block[:3]))
    values = np.linalg.eigvals(_generator(block, intervals) if block.As.size else block.A0)
    if totals:  # Rounding can pair a total's zero with a true root: the upper one of them stays.
        zeros = np.lexsort((values.imag, np.abs(values)))[..., :totals]
        np.put_along_axis(values, zeros, np.nan, axis=-1)
    upper = np.where(values.imag >= 0, values, np.nan).astype(complex)
    return np.take_along_axis(upper, np.argsort(-np.real(upper))[..., :count], axis=-1).T


def _generator(block: Linearisation, intervals: int) -> np.ndarray:
    """The equation as an ordinary one, for its history at Chebyshev nodes. Lanes come first here.

    Only the states that are read with a delay get a history.
    """
    batch, n = block.A0.shape[:-2], block.A0.shape[-1]
    read = np.flatnonzero(block.As.reshape(-1, n).any(axis=0))
    fastest = np.abs(np.einsum("...ii->...i", block.A0)).max(axis=-1)
    longest = block.delays.max(axis=-1)
    # Where every delay is zero, any short history will do.
    longest = np.where(longest > 0, longest, 1e-3 / np.where(fastest > 0, fastest, 1))
    longest = longest[..., None, None]
    nodes = (np.cos(np.pi * np.arange(intervals + 1) / intervals) - 1) / 2
    weights = (-1.0) ** np.arange(intervals + 1)
    weights[[0, -1]] /= 2
    slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(intervals + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    offsets = -block.delays[..., None] / longest - nodes
    lookup = weights / np.where(offsets == 0, 1e-30, offsets)
    lookup /= lookup.sum(axis=-1, keepdims=True)

    # Node 0 of each history is the state itself.
    history = np.concatenate([read, n + np.arange(intervals * len(read))])
    matrix = np.zeros(batch + (n + intervals * len(read),) * 2)
    delayed = np.einsum("...km,...kij->...imj", lookup, block.As[..., read])
    matrix[..., :n, history] = delayed.reshape(*batch, n, -1)
    matrix[..., :n, :n] += block.A0
    matrix[..., n:, history] = np.kron(slopes[1:], np.eye(len(read))) / longest
    return matrix


def far_guesses(block: Linearisation, count: int) -> Points:
    """Guesses far to the left, where a very short delay or a very weak term has its roots."""
    depths = np.concatenate([np.arange(4, 60, 8), np.arange(60, 600, 25)])
    lattice = -depths[:, None] + 1j * np.pi * np.arange(count + 3) / 2
    return (lattice.ravel() / block.delays[:, None]).ravel()


def polish(
    block: Linearisation, guesses: Points, iterations: int = 40, converged: bool = False
) -> Points:
    """Newton's method on det Delta: the upper-half-plane points that came close to a root.

    Those that are `converged` are simple roots to rounding.
    """
    points, steps = _newton(block, guesses, iterations)
    close = steps < (_QUADRATIC if converged else _CLOSE) * neighbourhood(block, points)
    return np.where(np.imag(points) < 0, points.conj(), points)[close]


def _newton(
    block: Linearisation, guesses: Points, iterations: int, longest: float = np.inf
) -> tuple[Points, np.ndarray]:
    """The points reached, and the length of each one's last step. None takes a `longest` step."""
    points, steps = guesses.astype(complex), np.full(len(guesses), np.inf)
    moving, centre = np.arange(len(points)), edge(block)
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            step = 1 / log_slope(block, points[moving])[0]
            step = np.where(np.imag(points[moving]) == 0, np.real(step), step)
            steps[moving] = np.abs(step)
            if centre > -np.inf:
                step = _in_logarithm(step, points[moving] - centre)
            points[moving] -= np.where(np.abs(step) < longest, step, 0)
            moving = moving[np.abs(step) > _RESOLUTION * np.abs(points[moving])]
            if not len(moving):
                break
    return points, steps


def _in_logarithm(step: Points, distance: np.ndarray) -> Points:
    """A step taken in the logarithm of the `distance` from a singular point, so never past it."""
    share = step / distance
    return -distance * np.expm1(-share / np.maximum(np.abs(share) / 2, 1))


def nearest_root(linear: Linearisation, guess: complex) -> complex:
    """The root that `guess` approximates, by successive linear problems: repeats do not slow it."""
    ((_, linear),), _ = split(linear, [np.arange(len(linear.A0))])

    def step(root: complex) -> tuple[complex, float] | None:
        matrices = divided(linear, root)
        if (quotient := solve_linear(*matrices)) is None:  # singular: this is a root
            return (root, 0.0) if np.isfinite(matrices).all() else None
        move = 1 / max(np.linalg.eigvals(quotient), key=abs)
        return root - (move if guess.imag else move.real), abs(move) * linear.delays.max(initial=0)

    root = newton(step, guess if guess.imag else guess.real, Stopping(_QUADRATIC, steps=20))
    if root is None:
        raise NumericalError("a root is lost between two points of the curve")
    return complex(root)


def resolve(block: Linearisation, points: Points, count: int) -> Points:
    """The roots near `points`, conjugates and repeats included, from the right.

    It stops at the first root beyond `count` that lies clearly further left.
    """
    points = points[np.argsort(-points.real, kind="stable")]
    roots, discs = np.zeros(0, dtype=complex), []
    while len(points) and line_after(block, roots, count) is None:
        centre, radius, inside = _disc_of_roots(block, points[0])
        for other, reach in discs:
            inside = inside[np.abs(inside.real + 1j * np.abs(inside.imag) - other) > reach]
        discs.append((centre, radius))
        roots = ordered(np.concatenate([roots, inside, inside.conj() if centre.imag else []]))
        points = points[1:][np.abs(points[1:] - centre) > radius]
    return roots


def line_after(block: Linearisation, roots: Points, count: int) -> float | None:
    """A line in the first clear gap after the first `count` of the ordered `roots`."""
    last = roots[count - 1 :]
    gaps = -np.diff(last.real)
    room = neighbourhood(block, last[:-1])
    clear = np.flatnonzero(gaps > _RESOLUTION * (room + np.abs(last[:-1]) / 100))
    if not len(clear):
        return None
    return float(last[clear[0]].real - min(gaps[clear[0]], room[clear[0]]) / 2)


def ordered(roots: Points) -> Points:
    """Rightmost first, each root with a positive imaginary part followed by its conjugate."""
    upper = roots[roots.imag >= 0]
    upper = upper[np.lexsort((upper.imag, -upper.real))]
    pairs = np.stack([upper, upper.conj()], axis=1)
    return pairs[np.stack([upper.imag >= 0, upper.imag > 0], axis=1)]


def _disc_of_roots(block: Linearisation, point: complex) -> tuple[complex, float, Points]:
    """A small disc about `point`, and the roots in it, from the moments of det'/det on its rim."""
    for radius in neighbourhood(block, point) * DISC_RADII:
        centre = complex(point.real) if point.imag < radius / 4 else complex(point)
        if 0 < centre.imag < 2 * radius:
            continue
        weights = radius * _CIRCLE * log_slope(block, centre + radius * _CIRCLE)[0]
        if not np.isfinite(weights).all():
            continue
        inside = round(weights.mean().real)
        if inside < 0 or abs(weights.mean() - inside) > _WHOLE:
            continue
        cluster = centre + radius * _from_moments(weights, inside, not centre.imag)
        if len(set(cluster)) == inside:  # simple roots, which Newton's method sharpens
            apart = np.abs(cluster[:, None] - cluster)[~np.eye(inside, dtype=bool)]
            cluster, _ = _newton(block, cluster, 2, apart.min(initial=radius) / 4)
        return centre, radius, cluster
    return complex(point), 0.0, np.zeros(0, dtype=complex)


def _from_moments(weights: Points, count: int, symmetric: bool) -> Points:
    """The roots in the unit disc; as one repeated root if rounding cannot tell them apart."""
    if not count:
        return np.zeros(0, dtype=complex)
    mean = (weights * _CIRCLE).mean() / count
    sums = np.array([(weights * (_CIRCLE - mean) ** k).mean() for k in range(1, count + 1)])
    if symmetric:
        mean, sums = mean.real, np.real(sums)
    # These Fourier coefficients vanish in exact arithmetic, so they measure the rounding.
    noise = max(abs((weights * _CIRCLE**k).mean()) for k in (11, 12, 13)) + 1e-15
    if count == 1 or np.abs(sums).max() < 20 * noise:
        return np.full(count, mean, dtype=complex)
    coefficients = [1.0]
    for k in range(1, count + 1):  # Newton's identities
        coefficients.append(-np.dot(coefficients[::-1], sums[:k]) / k)
    return mean + np.roots(coefficients).astype(complex)
