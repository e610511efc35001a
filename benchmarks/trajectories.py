"""Sweeps, single runs and gradients against jitcdde, numba, diffrax and SciPy.

Each solver is timed at the loosest tolerance of one ladder at which its worst error is at most
`ACCURACY`. The slow peers run an even sample of the members, and their time is scaled up; their
worst error is that of the sample, which favours them.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import peers
from harness import Line, Peer, in_turn, main, timed

import ecoepi_jax as ee
from ecoepi_jax._model.system import initial_state
from ecoepi_jax._solve import ensemble

HERE = Path(__file__).parent
ACCURACY = 1e-5
LADDER = 10.0 ** -np.arange(4, 10.1, 0.25)
END = 500.0
ZHOU_CUI = peers.zhou_cui, [(1, 0)], 3, END
TWO_PATCHES = peers.two_patches, [(3, 0), (8, 0), (3, 1), (4, 1), (8, 1), (9, 1)], 10, END
BETA, TAU = (0.0008, 0.002), (0.5, 2)
SLOW_MEMBERS = 16  # that jitcdde runs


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


def shapes():
    """Sweeps of zhou-cui, each of about 2,000 members."""
    return {
        "64 by 32": {"beta": np.linspace(*BETA, 64), "tau": np.linspace(*TAU, 32)},
        "37 by 55": {"beta": np.linspace(*BETA, 37), "tau": np.linspace(*TAU, 55)},
        "2,000 delays": {"tau": np.linspace(*TAU, 2000)},
        "2,048 Sobol points": ee.sobol({"beta": BETA, "tau": TAU}, 2048),
        "45 by 45 initial values": {
            "S(0)": np.linspace(20, 400, 45),
            "I(0)": np.linspace(20, 400, 45),
        },
    }


def columns(grid):
    if not isinstance(grid, dict):
        return {name: np.asarray(grid[name]) for name in grid}
    return dict(zip(grid, map(np.ravel, np.meshgrid(*grid.values(), indexing="ij")), strict=True))


def members(model, grid):
    """The cells of `grid` as the peers take them: betas, delays and initial values."""
    starts = {f"{state}(0)": x for state, x in zip(model.states, initial_state(model), strict=True)}
    values = {**model.parameters, **starts, **columns(grid)}
    values = dict(
        zip(values, np.broadcast_arrays(*map(np.atleast_1d, values.values())), strict=True)
    )
    lags = [values[name] for name in ("tau", "theta") if name in values]
    return np.array(values["beta"]), np.stack(lags, 1), np.stack([values[s] for s in starts], 1)


def finals(model, grid, rtol, end=END, **options):
    final = ee.sweep(model, grid, [0.0, end], rtol=rtol, **options)["final"].values
    return final.reshape(-1, len(model.states))


def by_vmap(model, grid):
    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def solve(changes, rtol):
        return ee.simulate(model.replace(**changes), np.array([0.0, END]), rtol=rtol).ys[-1]

    changes = columns(grid)
    return lambda rtol: np.asarray(solve(changes, rtol))


class Rivals:
    """The reference and the peers for the cells of one grid."""

    def __init__(self, model, grid, by_numba, by_jitcdde=None):
        given = members(model, grid)
        self.reference = by_numba(*given, 1e-13)
        self.entries = {"numba loop": at_accuracy(lambda x: by_numba(*given, x), self.reference)}
        if by_jitcdde:
            sample = slice(None, None, -(-len(given[0]) // SLOW_MEMBERS))
            few, expected = [x[sample] for x in given], self.reference[sample]
            agreement = worst(by_jitcdde(*(x[-2:] for x in few), 1e-11), expected[-2:])
            assert agreement < 1e-6, f"the two peers disagree by {agreement:.0e}"
            scale = len(given[0]) / len(expected)
            self.entries["jitcdde"] = at_accuracy(lambda x: by_jitcdde(*few, x), expected, scale)

    def against(self, work, solve, numba=None, jitcdde=None, rounds=4, repeats=1):
        """The line of `solve(rtol)`, with these targets."""
        targets = {"numba loop": numba, "jitcdde": jitcdde}
        others = {name: (entry, targets[name]) for name, entry in self.entries.items()}
        return compared(work, at_accuracy(solve, self.reference), others, rounds, repeats)


def single_run(work, model, solvers, numba=None, jitcdde=None):
    ts = np.array([0.0, END])

    def solve(rtol):
        return np.asarray(ee.simulate(model, ts, rtol=rtol).ys)[-1]

    return Rivals(model, {}, *solvers).against(work, solve, numba, jitcdde, rounds=20, repeats=5)


def sweeps_of_every_shape(model, solvers, quick):
    for shape, grid in shapes().items():
        sobol = "Sobol" in shape
        if quick and not sobol:
            continue
        rivals = Rivals(model, grid, *solvers[: 1 + sobol])
        solve = functools.partial(finals, model, grid)
        yield rivals.against(f"sweep, zhou-cui, {shape}", solve, 3.5)
        bare = functools.partial(solve, summaries=False)
        yield rivals.against(f"sweep without summaries, zhou-cui, {shape}", bare, 5, 1000)
        if sobol:
            yield rivals.against(f"jit(vmap(simulate)), {shape}", by_vmap(model, grid), 2.5)


def ten_state_sweeps(model, solvers, quick):
    ranges = {"beta": (0.1, 0.3), "tau": TAU, "theta": (1.5, 3)}
    grids = {
        "2,048 Sobol points in beta and both delays": ee.sobol(ranges, 2048),
        "45 by 45 in both delays": {x: np.linspace(*ranges[x], 45) for x in ("tau", "theta")},
    }
    for shape, grid in list(grids.items())[: 1 if quick else 2]:
        solve = functools.partial(finals, model, grid)
        yield Rivals(model, grid, solvers[0]).against(f"sweep, ten states, {shape}", solve, 2)


def host_share(model, quick):
    """A large sweep against the time that its kernels take. A ratio of 0.9 leaves the host 10%."""
    grid = ee.sobol({"beta": BETA, "tau": TAU}, 2**13 if quick else 2**16)
    compiled, inside = ensemble.compiled_kernel, []

    def clocked(platform):
        def kernel(*arguments):
            start = time.perf_counter()
            result = jax.block_until_ready(compiled(platform)(*arguments))
            inside.append(time.perf_counter() - start)
            return result

        return kernel

    def run():
        inside.clear()
        return finals(model, grid, 1e-7)

    with mock.patch.object(ensemble, "compiled_kernel", clocked):
        timing = timed(run, repeats=1)
    note = f"the host's share is {1 - sum(inside) / timing.seconds:.1%}"
    peer = Peer("its kernels alone", sum(inside), target=0.9)
    return Line(f"sweep, zhou-cui, {len(grid):,} Sobol points", timing, None, [peer], note)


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
    cells = list(columns(grid).values())
    by_diffrax = peers.diffrax_solver(model, list(grid), end)
    reference = by_diffrax(*cells, rtol=1e-12)
    sample = slice(None, None, 511 if quick else 127)
    few = [column[sample] for column in cells]
    scale = len(reference) / len(few[0])

    def solved(solve, reference, scale=1.0):
        # Populations die out here, and the peers do not follow those in relative terms.
        return at_accuracy(solve, reference, scale, floor=1e-3)

    vmapped = solved(lambda rtol: by_diffrax(*cells, rtol=rtol), reference)
    scipy = solved(lambda rtol: peers.scipy_haque(*few, end, rtol), reference[sample], scale)
    ours = solved(lambda rtol: finals(model, grid, rtol, end), reference)
    others = {"vmapped diffeqsolve": (vmapped, 3), "SciPy DOP853": (scipy, None)}
    return compared("sweep, haque-chattopadhyay (no delay), 64 by 64", ours, others)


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
    small, large = (
        (peers.numba_solver(*problem), peers.jitcdde_solver(*problem))
        for problem in (ZHOU_CUI, TWO_PATCHES)
    )
    return [
        *sweeps_of_every_shape(model, small, quick),
        host_share(model, quick),
        single_run("simulate, zhou-cui", model, small, 0.5, 20),
        gradient("gradient, zhou-cui", model, ["beta", "tau", "r", "K", "d"], 1 / 6),
        ode_sweep(quick),
        file_twin(shapes()["64 by 32"]),
        *ten_state_sweeps(ten, large, quick),
        single_run("simulate, ten states", ten, large),
        gradient("gradient, ten states", ten, ["beta", "tau", "theta", "K", "d"], None),
    ]


if __name__ == "__main__":
    main(measure)
