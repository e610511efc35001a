"""Approximate characteristic roots, and their refinement with multiplicities, on the host."""

import numpy as np

from .counting import log_slope
from .linear import Linearisation, Points, rate_scale

_CIRCLE = np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24)


def generator_eigenvalues(block: Linearisation, intervals: int) -> Points:
    """The eigenvalues of the Chebyshev collocation of the equation's infinitesimal generator.

    The arrays of `block` may have a leading batch axis. Only the states that are read with a
    delay get a history.
    """
    batch, n = block.A0.shape[:-2], block.A0.shape[-1]
    read = np.flatnonzero(block.As.reshape(-1, n).any(axis=0))
    fastest = np.abs(np.einsum("...ii->...i", block.A0)).max(axis=-1)
    longest = block.delays.max(axis=-1)
    # Where every delay is zero, any short history will do.
    longest = np.where(longest > 0, longest, 1e-3 / np.where(fastest > 0, fastest, 1))[
        ..., None, None
    ]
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
    return np.linalg.eigvals(matrix).astype(complex)


def far_guesses(block: Linearisation, count: int) -> Points:
    """Guesses far to the left, where a very short delay or a very weak term has its roots."""
    depths = np.concatenate([np.arange(4, 60, 8), np.arange(60, 600, 25)])
    lattice = -depths[:, None] + 1j * np.pi * np.arange(count + 3) / 2
    return (lattice.ravel() / block.delays[:, None]).ravel()


def neighbourhood(block: Linearisation, points: Points) -> np.ndarray:
    """The distance over which the determinant changes its character near each point."""
    size = rate_scale(block) + np.abs(points)
    return np.minimum(size, 1 / block.delays.max()) if len(block.delays) else size


def polish(block: Linearisation, guesses: Points, iterations: int = 40) -> Points:
    """Newton's method on det Delta: the upper-half-plane points that came close to a root."""
    points, steps = guesses.astype(complex), np.full(len(guesses), np.inf)
    moving = np.arange(len(points))
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            step = 1 / log_slope(block, points[moving])[0]
            points[moving] -= step
            steps[moving] = np.abs(step)
            moving = moving[np.abs(step) > 1e-11 * np.abs(points[moving])]
            if not len(moving):
                break
        close = steps < 1e-4 * neighbourhood(block, points)
    return np.where(np.imag(points) < 0, points.conj(), points)[close]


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
    clear = np.flatnonzero(gaps > 1e-11 * room + 1e-13 * np.abs(last[:-1]))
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
    room = float(neighbourhood(block, np.asarray(point)))
    for radius in room * np.array([1e-3, 1e-2, 1e-4, 5e-2, 1e-5, 1e-6, 1e-7, 1e-9]):
        centre = complex(point.real) if point.imag < radius / 4 else complex(point)
        if 0 < centre.imag < 2 * radius:
            continue
        weights = radius * _CIRCLE * log_slope(block, centre + radius * _CIRCLE)[0]
        if not np.isfinite(weights).all():
            continue
        inside = round(weights.mean().real)
        noise = abs(weights.mean() - inside)
        if inside < 0 or noise > 1e-8:
            continue
        if inside < 2:
            root = centre + radius * (weights * _CIRCLE).mean()
            return centre, radius, _sharpened(block, root, not centre.imag, radius)[:inside]
        cluster = centre + radius * _from_moments(weights, inside, not centre.imag)
        if len(set(cluster)) == inside:
            apart = np.abs(cluster[:, None] - cluster)[~np.eye(inside, dtype=bool)].min()
            cluster = np.concatenate([_sharpened(block, z, not z.imag, apart) for z in cluster])
        return centre, radius, cluster
    return complex(point), 0.0, np.zeros(0, dtype=complex)


def _sharpened(block: Linearisation, root: complex, real: bool, reach: float) -> Points:
    """A simple root after two more Newton steps, unless rounding makes those stray."""
    point = np.array([root], dtype=complex)
    for _ in range(2):
        with np.errstate(all="ignore"):
            step = 1 / log_slope(block, point)[0]
        point = point - np.where(np.abs(step) < reach / 4, step, 0)
    return np.real(point).astype(complex) if real else point


def _from_moments(weights: Points, count: int, symmetric: bool) -> Points:
    """The roots in the unit disc; as one repeated root if rounding cannot tell them apart."""
    mean = (weights * _CIRCLE).mean() / count
    sums = np.array([(weights * (_CIRCLE - mean) ** k).mean() for k in range(1, count + 1)])
    if symmetric:
        mean, sums = mean.real, np.real(sums)
    # These Fourier coefficients vanish in exact arithmetic, so they measure the rounding.
    noise = max(abs((weights * _CIRCLE**k).mean()) for k in (11, 12, 13)) + 1e-15
    if np.abs(sums).max() < 20 * noise:
        return np.full(count, mean, dtype=complex)
    coefficients = [1.0]
    for k in range(1, count + 1):  # Newton's identities
        coefficients.append(-np.dot(coefficients[::-1], sums[:k]) / k)
    return mean + np.roots(coefficients).astype(complex)
