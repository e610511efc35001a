"""Sweeps, single runs and gradients against jitcdde, numba, diffrax and SciPy.

Each solver is timed at the loosest tolerance of one ladder at which its worst error is at most
`ACCURACY`. The slow peers run an even sample of the members, and their time is scaled up; their
worst error is that of the sample, which favours them.
"""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import peers
from harness import ALL_CORES, Line, Peer, cores, main, timed

import ecoepi_jax as ee

HERE = Path(__file__).parent
ACCURACY = 1e-5
LADDER = 10.0 ** -np.arange(4, 10.1, 0.25)
END = 500.0
ZHOU_CUI = peers.zhou_cui, [(1, 0)], [], [50.0, 80.0, 100.0], END
TWO_PATCHES = (
    peers.two_patches,
    [(3, 0), (8, 0), (3, 1), (4, 1), (8, 1), (9, 1)],
    [2.3],
    [6, 3, 1, 1, 1, 5, 4, 0.5, 0.5, 0.5],
    END,
)


def worst(values, reference, floor=0.0):
    return float((np.abs(values - reference) / (np.abs(reference) + floor)).max())


def at_accuracy(solve, reference, repeats, scale=1.0, floor=0.0):
    """The timing and error of `solve(rtol)` at `ACCURACY`, its tolerance, and its whole curve."""
    first = timed(lambda: solve(LADDER[0]), repeats=1)
    curve, chosen = [], None
    for rtol in LADDER:
        timing = timed(lambda rtol=rtol: solve(rtol), repeats=0)
        error = worst(timing.result, reference, floor)
        curve.append((error, timing.seconds * scale))
        if chosen is None and error <= ACCURACY:
            chosen = timed(lambda rtol=rtol: solve(rtol), repeats), error, rtol
        if error <= ACCURACY / 10:
            break
    timing, error, rtol = chosen
    seconds, compile_seconds = timing.seconds * scale, first.compile_seconds
    return (
        dataclasses.replace(timing, seconds=seconds, compile_seconds=compile_seconds),
        error,
        rtol,
        curve,
    )


def compared(work, ours, others):
    """A line from our `at_accuracy` result, and those of `others`: {name: (result, target)}."""
    timing, error, rtol, curve = ours
    return Line(
        work,
        timing,
        error,
        [
            Peer(name, result[0].seconds, result[1], target, result[0].compile_seconds)
            for name, (result, target) in others.items()
        ],
        f"rtol {rtol:.1e}",
        {"ecoepi_jax": curve, **{name: result[3] for name, (result, _) in others.items()}},
    )


def columns(grid):
    return [axis.ravel() for axis in np.meshgrid(*grid.values(), indexing="ij")]


def finals(model, grid, rtol, end=END):
    final = ee.sweep(model, grid, [0.0, end], rtol=rtol)["final"].values
    return final.reshape(-1, len(model.states))


def delay_sweep(work, model, grid, solvers, targets, quick):
    betas, taus = columns(grid)
    by_numba, by_jitcdde = solvers
    reference = by_numba(betas, taus, 1e-13)
    sample = slice(None, None, 93 if quick else 31)
    few = betas[sample], taus[sample]
    agreement = worst(by_jitcdde(*(x[-2:] for x in few), 1e-11), reference[sample][-2:])
    assert agreement < 1e-6, f"the two peers disagree by {agreement:.0e}"
    scale = len(betas) / len(few[0])
    slow = at_accuracy(lambda rtol: by_jitcdde(*few, rtol), reference[sample], 1, scale)
    fast = at_accuracy(lambda rtol: by_numba(betas, taus, rtol), reference, 7)
    ours = at_accuracy(lambda rtol: finals(model, grid, rtol), reference, 7)
    others = {"jitcdde": (slow, targets[0]), "numba loop": (fast, targets[1])}
    return compared(work, ours, others)


def single_run(work, model, solvers, targets):
    values = [np.array([model.parameters[name]]) for name in ("beta", "tau")]
    reference, ts = solvers[0](*values, 1e-13)[0], np.array([0.0, END])
    slow = at_accuracy(lambda rtol: solvers[1](*values, rtol)[0], reference, 7)
    fast = at_accuracy(lambda rtol: solvers[0](*values, rtol)[0], reference, 50)
    ours = at_accuracy(
        lambda rtol: np.asarray(ee.simulate(model, ts, rtol=rtol).ys)[-1], reference, 50
    )
    return compared(work, ours, {"jitcdde": (slow, targets), "numba loop": (fast, None)})


def gradient(work, model, names, target):
    point, ts = np.array([model.parameters[name] for name in names]), np.linspace(0, END, 101)

    def loss(values, rtol=1e-8):
        changed = model.replace(**dict(zip(names, values, strict=True)))
        return (jax.numpy.log(ee.simulate(changed, ts, rtol=rtol).ys) ** 2).mean()

    value, slope = jax.jit(loss), jax.jit(jax.grad(loss))
    plain = timed(lambda: np.asarray(value(point)), 50)
    timing = timed(lambda: np.asarray(slope(point)), 50)
    moves = 1e-5 * np.diag(point)
    differences = [(value(point + d, 1e-13) - value(point - d, 1e-13)) / 2e-5 for d in moves]
    error = np.abs(timing.result * point - np.array(differences)).max() / np.abs(differences).max()
    note = f"{timing.seconds / plain.seconds:.1f} times the value; error against differences"
    return Line(work, timing, float(error), [Peer("the value", plain.seconds, None, target)], note)


def ode_sweep(quick):
    model, end = ee.models.HaqueChattopadhyay(), 100.0
    grid = {"K": np.linspace(25, 35, 64), "lam": np.linspace(0.01, 0.06, 64)}
    members = columns(grid)
    by_diffrax = peers.diffrax_solver(model, list(grid), end)
    reference = by_diffrax(*members, rtol=1e-12)
    sample = slice(None, None, 511 if quick else 127)
    few = [column[sample] for column in members]
    scale = len(reference) / len(few[0])

    def solved(solve, reference, repeats, scale=1.0):
        # Populations die out here, and the peers do not follow those in relative terms.
        return at_accuracy(solve, reference, repeats, scale, floor=1e-3)

    vmapped = solved(lambda rtol: by_diffrax(*members, rtol=rtol), reference, 3)
    scipy = solved(lambda rtol: peers.scipy_haque(*few, end, rtol), reference[sample], 1, scale)
    ours = solved(lambda rtol: finals(model, grid, rtol, end), reference, 5)
    others = {"vmapped diffeqsolve": (vmapped, 3), "SciPy DOP853": (scipy, None)}
    return compared("sweep, haque-chattopadhyay, 64 by 64", ours, others)


def file_twin(grid):
    built_in = timed(lambda: finals(ee.models.ZhouCui(), grid, 1e-7), 20)
    model = ee.load_model(HERE / "zhou_cui.toml")
    twin = timed(lambda: finals(model, grid, 1e-7), 20)
    peer = Peer("built-in class", built_in.seconds, target=1 / 1.1)
    return Line(
        "sweep, zhou-cui as a model file", twin, worst(twin.result, built_in.result), [peer]
    )


def two_cores(quick):
    grid = {
        "beta": np.linspace(0.0008, 0.002, 256),
        "tau": np.linspace(0.5, 2, 32 if quick else 128),
    }
    one = timed(lambda: finals(ee.models.ZhouCui(), grid, 1e-7))
    with cores(2):
        two = timed(lambda: finals(ee.models.ZhouCui(), grid, 1e-7))
    work = f"sweep, zhou-cui, 256 by {len(grid['tau'])}, two cores"
    return Line(
        work, two, worst(two.result, one.result), [Peer("one core", one.seconds, None, 1.7)]
    )


def measure(quick):
    model, ten = ee.models.ZhouCui(), ee.load_model(HERE / "ten_states.toml")
    grid = {"beta": np.linspace(0.0008, 0.002, 32), "tau": np.linspace(0.5, 2, 32)}
    ten_grid = {"beta": np.linspace(0.1, 0.3, 32), "tau": np.linspace(0.5, 2, 32)}
    small, large = (
        (peers.numba_solver(*problem), peers.jitcdde_solver(*problem))
        for problem in (ZHOU_CUI, TWO_PATCHES)
    )
    return [
        delay_sweep("sweep, zhou-cui, 32 by 32", model, grid, small, (300, 2), quick),
        single_run("simulate, zhou-cui", model, small, 20),
        gradient("gradient, zhou-cui", model, ["beta", "tau", "r", "K", "d"], 1 / 6),
        ode_sweep(quick),
        file_twin(grid),
        delay_sweep("sweep, ten states, 32 by 32", ten, ten_grid, large, (None, None), quick),
        single_run("simulate, ten states", ten, large, None),
        gradient("gradient, ten states", ten, ["beta", "tau", "theta", "K", "d"], None),
        *([two_cores(quick)] if len(ALL_CORES) > 1 else []),
    ]


if __name__ == "__main__":
    main(measure)
