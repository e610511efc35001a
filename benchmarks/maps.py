"""Stability maps of many shapes, against the dense eigenvalue baseline and qpmr.

The peers are timed on a sample of each map's equilibria. They are given each equilibrium and its
matrices for free, while `stability_map` finds those itself and verifies every root. The baseline
is charged for one equilibrium a cell, also where the map judges those of several communities.
"""

import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from harness import Line, Peer, in_turn, main, timed

import ecoepi_jax as ee
from ecoepi_jax._equilibria import linearise
from ecoepi_jax._support import batches

INTERVALS = 16
RANGES = {
    "beta": (0.0005, 0.005),
    "tau": (0.05, 10),
    "K": (200, 2000),
    "r": (0.1, 0.6),
    "delta": (0.05, 0.4),
}


def measure(quick):
    shrink, sample = (2, 64) if quick else (1, 256)

    def grid(ranges=RANGES, **sizes):
        return {name: np.linspace(*ranges[name], size // shrink) for name, size in sizes.items()}

    def zhou_cui(cells, target=None, communities="S+I+P", **options):
        model = ee.models.ZhouCui()
        return line("zhou-cui", model, cells, communities, sample, target, **options)

    lines = [
        zhou_cui(grid(beta=512, tau=512), None if quick else 200, with_qpmr=True),
        zhou_cui(grid(beta=512, K=512)),
        zhou_cui(grid(beta=371, tau=533)),
        zhou_cui(grid(beta=37, tau=53)),
        zhou_cui(grid(tau=100_000)),
        zhou_cui(grid(beta=512, tau=512), 40, communities=None),
        zhou_cui(ee.sobol(RANGES, 32_768 // shrink**2), 40),
    ]
    if quick:
        return lines
    no_delay = grid({"K": (20, 100), "lam": (0.05, 0.2)}, K=256, lam=256)
    lines.append(line("no delay", ee.models.HaqueChattopadhyay(), no_delay, "S+I", sample))
    model = ee.load_model(Path(__file__).with_name("ten_states.toml"))
    ranges = {"beta": (0.1, 0.5), "tau": (0.1, 5), "theta": (0.1, 5)}
    for cells in (grid(ranges, beta=128, tau=128), grid(ranges, tau=128, theta=128)):
        lines.append(line("ten states, two delays", model, cells, "+".join(model.states), 16))
    return lines


def line(name, model, cells, communities, sample, target=None, with_qpmr=False):
    """The map and the baseline timed in turn, the latter scaled to the number of cells."""

    def ours():
        return ee.stability_map(model, cells, communities)

    first = timed(ours, repeats=1)
    community = communities or "+".join(model.states)
    result = first.result.sel(community=community)
    points, roots = sampled(result, list(cells), sample)
    linear = matrices([model.replace(**point) for point in points], community)
    copies = 1 if len(linear[0][2]) else 256  # or the cost of the call itself would flatter us
    arrays = [jnp.asarray(np.stack(part * copies)) for part in zip(*linear, strict=True)]
    baseline = timed(lambda: np.asarray(dense_roots(*arrays)), repeats=1)
    timing, theirs = in_turn([ours, lambda: np.asarray(dense_roots(*arrays))], 3, repeats=0)
    timing.compile_seconds, size = first.compile_seconds, result["abscissa"].size
    seconds = theirs.seconds * size / (sample * copies)
    peers = [Peer("dense baseline", seconds, None, target, baseline.compile_seconds)]
    if with_qpmr:
        peers.append(qpmr_peer(linear[: sample // 8], size, theirs.result))
    shape = " by ".join(f"{count:,}" for count in result["abscissa"].shape)
    varied = " by ".join(cells) if isinstance(cells, dict) else f"Sobol table of {cells.shape[1]}"
    work = f"stability_map, {name}, {communities or 'all communities'}, {varied}, {shape}"
    return Line(work, timing, worst(roots, theirs.result), peers, host_share(ours, size))


def sampled(result, names, count):
    """The parameters of some cells, and the roots there."""
    table = result[["abscissa", "frequency"]].to_dataframe().reset_index()
    if table["abscissa"].isna().any():
        raise RuntimeError("The map has cells without a verified root.")
    rows = table.sample(count, random_state=0)
    return rows[names].to_dict("records"), (rows["abscissa"] + 1j * rows["frequency"]).to_numpy()


def host_share(run, cells):
    """A note on the time outside compiled calls, which no device can shorten. On one core only."""
    inside, on_device = [], batches.on_device

    def clocked(*arguments):
        start = time.perf_counter()
        results = on_device(*arguments)
        inside.append(time.perf_counter() - start)
        return results

    with mock.patch.object(batches, "on_device", clocked):
        start = time.perf_counter()
        run()
        total = time.perf_counter() - start
    host = total - sum(inside)
    return f"the host's share is {host / total:.0%}, or {1e6 * host / cells:.2g} µs a cell"


def worst(roots, reference):
    return float(np.abs(roots - reference[: len(roots)]).max())


def matrices(models, community):
    """A0, As and the delays: in closed form for zhou-cui, and otherwise from this package."""
    if isinstance(models[0], ee.models.ZhouCui):
        return [zhou_cui_matrices(**model.parameters) for model in models]
    (guess,) = ee.equilibria(models[0], community)
    states = [ee.steady_state(model, guess) for model in models]
    return [jax.device_get(linearise(*pair)[:3]) for pair in zip(models, states, strict=True)]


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


@jax.jit
@jax.vmap
def dense_roots(A0, As, delays):
    values = jnp.linalg.eigvals(generator(A0, As, delays) if len(delays) else A0)
    root = values[values.real.argmax()]
    return root.real + 1j * jnp.abs(root.imag)


def generator(A0, As, delays):
    """The Chebyshev generator with a history for every state."""
    nodes = (np.cos(np.pi * np.arange(INTERVALS + 1) / INTERVALS) - 1) / 2
    weights = (-1.0) ** np.arange(INTERVALS + 1)
    weights[[0, -1]] /= 2
    slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(INTERVALS + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    offsets = -delays[:, None] / delays.max() - nodes
    lookup = weights / jnp.where(offsets == 0, 1e-30, offsets)
    top = jnp.einsum("km,kij->imj", lookup / lookup.sum(axis=1, keepdims=True), As)
    top = top.at[:, 0].add(A0).reshape(len(A0), -1)
    return jnp.vstack([top, np.kron(slopes[1:], np.eye(len(A0))) / delays.max()])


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
