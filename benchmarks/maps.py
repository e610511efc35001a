"""Stability maps against the dense eigenvalue baseline and qpmr.

The peers are timed on a sample of each grid's cells. They are given the equilibrium and its
matrices for free, while `stability_map` finds those itself and verifies every root.
"""

import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from harness import Line, Peer, in_turn, main, timed

import ecoepi_jax as ee
from ecoepi_jax._equilibria import linearise

INTERVALS = 16


def measure(quick):
    side, sample = (256, 64) if quick else (512, 512)
    beta = np.linspace(0.0005, 0.005, side)
    by_tau = {"beta": beta, "tau": np.linspace(0.05, 10, side)}
    by_capacity = {"beta": beta, "K": np.linspace(200, 2000, side)}
    lines = [
        zhou_cui_line(by_tau, sample, target=15 if quick else 100),
        zhou_cui_line(by_capacity, sample, target=50),
    ]
    return lines if quick else [*lines, ten_state_line()]


def zhou_cui_line(grid, sample, target):
    model = ee.models.ZhouCui()
    timing, cells, ours = time_map(model, grid, sample)
    linear = [zhou_cui_matrices(**{**model.parameters, **cell}) for cell in cells]
    size = timing.result["abscissa"].size
    timing, dense, reference = against_dense(model, grid, timing, linear, target)
    peers = [dense, qpmr_peer(linear[: sample // 8], size, reference)]
    return Line(title("zhou-cui S+I+P", grid), timing, worst(ours, reference), peers)


def ten_state_line():
    model = ee.load_model(Path(__file__).with_name("ten_states.toml"))
    grid = {"beta": np.linspace(0.1, 0.5, 128), "tau": np.linspace(0.1, 5, 128)}
    timing, cells, ours = time_map(model, grid, 32)
    linear = [own_matrices(model.replace(**cell)) for cell in cells]
    timing, dense, reference = against_dense(model, grid, timing, linear)
    note = "the baseline's matrices come from this package"
    return Line(
        title("ten states, two delays", grid), timing, worst(ours, reference), [dense], note
    )


def title(what, grid):
    (first, values), (second, _) = grid.items()
    return f"stability_map, {what}, {first} by {second}, {len(values)} by {len(values)}"


def interior_map(model, grid):
    return ee.stability_map(model, grid, ["+".join(model.states)])


def time_map(model, grid, sample):
    """The timing of the map with every state present; a sample of cells; the roots there."""
    timing = timed(lambda: interior_map(model, grid), repeats=1)
    result = timing.result.isel(community=0).transpose(*grid)
    roots = result["abscissa"].values + 1j * result["frequency"].values
    if not np.isfinite(roots).all():
        raise RuntimeError("The map has cells without a verified root.")
    picks = np.random.default_rng(0).integers(roots.shape, size=(sample, 2))
    cells = [{name: grid[name][i] for name, i in zip(grid, pick, strict=True)} for pick in picks]
    return timing, cells, roots[tuple(picks.T)]


def worst(roots, reference):
    return float(np.abs(roots - reference[: len(roots)]).max())


def zhou_cui_matrices(r, K, beta, alpha, d, c, m, delta, h, tau, mu1):
    """The closed-form linearisation at S+I+P."""
    beta, loss = beta * np.exp(-mu1 * tau), d + c / (m + h)
    I = np.roots(
        [
            r * loss * alpha**2,
            beta**2 * K + r * alpha * (2 * loss - beta * K),
            r * (loss - beta * K),
        ]
    ).max()
    S, force = loss * (1 + alpha * I) / beta, beta * I / (1 + alpha * I)
    A0 = [
        [r - 2 * r * S / K - force, 0, 0],
        [force, -d - c * m / (m + h) ** 2, -c * h**2 / (m + h) ** 2],
        [0, delta / h, -delta],
    ]
    A1 = np.outer([-1, 1, 0], [0, beta * S / (1 + alpha * I) ** 2, 0])
    return np.array(A0), A1[None], np.array([tau])


def own_matrices(model):
    (equilibrium,) = ee.equilibria(model, "+".join(model.states))
    return tuple(map(np.asarray, linearise(model, equilibrium.state)))


def dense_root(A0, As, delays):
    """The rightmost eigenvalue of the Chebyshev generator with a history for every state."""
    nodes = (np.cos(np.pi * np.arange(INTERVALS + 1) / INTERVALS) - 1) / 2
    weights = (-1.0) ** np.arange(INTERVALS + 1)
    weights[[0, -1]] /= 2
    slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(INTERVALS + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    offsets = -delays[:, None] / delays.max() - nodes
    lookup = weights / jnp.where(offsets == 0, 1e-30, offsets)
    top = jnp.einsum("km,kij->imj", lookup / lookup.sum(axis=1, keepdims=True), As)
    top = top.at[:, 0].add(A0).reshape(len(A0), -1)
    matrix = jnp.vstack([top, np.kron(slopes[1:], np.eye(len(A0))) / delays.max()])
    values = jnp.linalg.eigvals(matrix)
    root = values[values.real.argmax()]
    return root.real + 1j * jnp.abs(root.imag)


def against_dense(model, grid, first, linear, target=None):
    """The map and the baseline timed in turn, the latter scaled to the grid; and its roots."""
    arrays = [jnp.asarray(np.stack(part)) for part in zip(*linear, strict=True)]
    solve = jax.jit(jax.vmap(dense_root))
    calls = [lambda: interior_map(model, grid), lambda: np.asarray(solve(*arrays))]
    compile_seconds = timed(calls[1], repeats=1).compile_seconds
    ours, theirs = in_turn(calls, rounds=3)
    ours.compile_seconds = first.compile_seconds
    seconds = theirs.seconds * ours.result["abscissa"].size / len(linear)
    return ours, Peer("dense baseline", seconds, None, target, compile_seconds), theirs.result


def qpmr_peer(linear, cells, reference):
    import qpmr

    # The delayed matrix has rank one, so the determinant is linear in its exponential.
    problems = [
        (
            np.array([np.poly(A0), np.poly(A0 + As[0]) - np.poly(A0)])[:, ::-1],
            np.array([0, *delays]),
        )
        for A0, As, delays in linear
    ]
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
        found = [qpmr.qpmr(*problem, region=(-0.15, 0.5, 0, 1))[0] for problem in problems]
    seconds = (time.perf_counter() - start) * cells / len(linear)
    roots = np.array([values[values.real.argmax()] for values in found])
    return Peer("qpmr", seconds, worst(roots, reference))


if __name__ == "__main__":
    main(measure)
