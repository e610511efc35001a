"""Sweeps, single runs and gradients against jitcdde, numba, diffrax and SciPy.

Each solver is timed at the loosest tolerance of one ladder at which its worst error is at most
`ACCURACY`. The slow peers run an even sample of the members, and their time is scaled up; their
worst error is that of the sample, which favours them.
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import peers
from harness import Line, Peer, in_turn, main, timed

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


@dataclasses.dataclass
class Entry:
    """A solver at the tolerance that reaches `ACCURACY`."""

    run: Callable
    rtol: float
    error: float
    scale: float  # from its sample of the members to all of them
    compile_seconds: float
    curve: list


def at_accuracy(solve, reference, scale=1.0, floor=0.0):
    compile_seconds = timed(lambda: solve(LADDER[0]), repeats=1).compile_seconds
    curve = []
    for rtol in LADDER:
        timing = timed(functools.partial(solve, rtol), repeats=0)
        curve.append((worst(timing.result, reference, floor), timing.seconds * scale))
        if curve[-1][0] <= ACCURACY / 10:
            break
    rung = next(i for i, (error, _) in enumerate(curve) if error <= ACCURACY)
    run = functools.partial(solve, LADDER[rung])
    return Entry(run, LADDER[rung], curve[rung][0], scale, compile_seconds, curve)


def compared(work, ours, others, rounds=5, repeats=1):
    """A line from our entry, and from `others`: {name: (entry, target)}."""
    entries = {"ecoepi_jax": ours, **{name: entry for name, (entry, _) in others.items()}}
    timing, *theirs = in_turn([entry.run for entry in entries.values()], rounds, repeats)
    timing.compile_seconds = ours.compile_seconds
    compared_with = [
        Peer(name, their.seconds * entry.scale, entry.error, target, entry.compile_seconds)
        for their, (name, (entry, target)) in zip(theirs, others.items(), strict=True)
    ]
    curves = {name: entry.curve for name, entry in entries.items()}
    return Line(work, timing, ours.error, compared_with, f"rtol {ours.rtol:.1e}", curves)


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
    slow = at_accuracy(lambda rtol: by_jitcdde(*few, rtol), reference[sample], scale)
    fast = at_accuracy(lambda rtol: by_numba(betas, taus, rtol), reference)
    ours = at_accuracy(lambda rtol: finals(model, grid, rtol), reference)
    others = {"jitcdde": (slow, targets[0]), "numba loop": (fast, targets[1])}
    return compared(work, ours, others, rounds=10)


def single_run(work, model, solvers, targets):
    values = [np.array([model.parameters[name]]) for name in ("beta", "tau")]
    reference, ts = solvers[0](*values, 1e-13)[0], np.array([0.0, END])
    slow = at_accuracy(lambda rtol: solvers[1](*values, rtol)[0], reference)
    fast = at_accuracy(lambda rtol: solvers[0](*values, rtol)[0], reference)
    ours = at_accuracy(lambda rtol: np.asarray(ee.simulate(model, ts, rtol=rtol).ys)[-1], reference)
    return compared(work, ours, {"jitcdde": (slow, targets), "numba loop": (fast, None)}, 20, 5)


def gradient(work, model, names, target):
    point, ts = np.array([model.parameters[name] for name in names]), np.linspace(0, END, 101)

    def loss(values, rtol=1e-8):
        changed = model.replace(**dict(zip(names, values, strict=True)))
        return (jax.numpy.log(ee.simulate(changed, ts, rtol=rtol).ys) ** 2).mean()

    value, slope = jax.jit(loss), jax.jit(jax.grad(loss))
    calls = [lambda: np.asarray(slope(point)), lambda: np.asarray(value(point))]
    compile_seconds = timed(calls[0]).compile_seconds
    timing, plain = in_turn(calls, rounds=20, repeats=5)
    timing.compile_seconds = compile_seconds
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

    def solved(solve, reference, scale=1.0):
        # Populations die out here, and the peers do not follow those in relative terms.
        return at_accuracy(solve, reference, scale, floor=1e-3)

    vmapped = solved(lambda rtol: by_diffrax(*members, rtol=rtol), reference)
    scipy = solved(lambda rtol: peers.scipy_haque(*few, end, rtol), reference[sample], scale)
    ours = solved(lambda rtol: finals(model, grid, rtol, end), reference)
    others = {"vmapped diffeqsolve": (vmapped, 3), "SciPy DOP853": (scipy, None)}
    return compared("sweep, haque-chattopadhyay, 64 by 64", ours, others)


def file_twin(grid):
    models = ee.load_model(HERE / "zhou_cui.toml"), ee.models.ZhouCui()
    calls = [functools.partial(finals, model, grid, 1e-7) for model in models]
    compile_seconds = timed(calls[0]).compile_seconds
    twin, built_in = in_turn(calls, rounds=20)
    twin.compile_seconds = compile_seconds
    peer = Peer("built-in class", built_in.seconds, target=1 / 1.1)
    return Line(
        "sweep, zhou-cui as a model file", twin, worst(twin.result, built_in.result), [peer]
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
    ]


if __name__ == "__main__":
    main(measure)
