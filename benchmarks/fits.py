"""The blowfly fit, against SciPy's differential evolution over jitcdde.

The data are Nicholson's fourth experiment, days 0 to 200: blowflies.csv of the R package pomp,
at the path in ECOEPI_BLOWFLIES. Without that file, simulated counts stand in, and the line says so.
The peer searches the same bounds on a log scale, and is stopped the moment that it comes within
1e-4 of the best loss. One line stops `fit` by the same rule; the other lets it go on to confirm
the optimum, polish it and give standard errors.

A third line fits fifty simulated predator-prey cultures, each with its own two initial values,
beside the first five of them. The target is at most twelve times the time.
"""

import collections
import contextlib
import dataclasses
import itertools
import os
import time
import warnings
from pathlib import Path
from unittest import mock

import jitcdde
import numpy as np
import symengine
from harness import Line, Peer, main, timed
from peers import compile_jitcdde
from scipy.integrate import solve_ivp
from scipy.optimize import differential_evolution

import ecoepi_jax as ee
from ecoepi_jax._fitting.objective import Objective

BESIDE_THE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared/data/blowflies.csv"
FREE = {"P": (1, 30), "N0": (100, 3000), "delta": (0.05, 1), "tau": (5, 25), "N(0)": (100, 5000)}
PREDATION = {"alpha": (0.05, 5), "beta": (0.001, 1), "gamma": (0.05, 5), "delta": (0.001, 1)}
PREDATION |= {"u(0)": (1, 100), "v(0)": (1, 100)}
SAME_LOSS = 1e-4


class Reached(Exception):
    pass


def blowflies(model):
    path = Path(os.environ.get("ECOEPI_BLOWFLIES", BESIDE_THE_CHECKOUT))
    if path.is_file():
        return ee.read_series(path, "day", {"N": "count"}, {"set": 4}, (0, 200)), "measured"
    ts = np.arange(0.0, 201, 2)
    noise = np.exp(0.5 * np.random.default_rng(0).standard_normal(len(ts)))
    return ee.read_series({"t": ts, "N": ee.simulate(model, ts)["N"] * noise}), "simulated"


def jitcdde_loss(data):
    """The sum of squared log residuals. The equation is compiled once."""
    parameters = P, N0, delta, tau = symengine.symbols("P N0 delta tau")
    past = jitcdde.y(0, jitcdde.t - tau)
    field = [P * past * symengine.exp(-past / N0) - delta * jitcdde.y(0)]
    dde = jitcdde.jitcdde(field, control_pars=parameters, max_delay=25, verbose=False)
    compile_jitcdde(dde)

    def loss(values, rtol):
        dde.purge_past()
        dde.constant_past([values[4]], time=0.0)
        dde.set_parameters(*values[:4])
        dde.set_integration_parameters(rtol=rtol, atol=1e-12, first_step=0.1)
        dde.adjust_diff()
        try:
            means = np.array([values[4], *(dde.integrate(t)[0] for t in data.ts[1:])])
        except jitcdde.UnsuccessfulIntegration:
            return np.inf
        return np.sum(np.log(data["N"] / means) ** 2) if (means > 0).all() else np.inf

    return loss


def evolve(loss, goal, seed):
    """The seconds and simulations to reach `goal`, starting afresh if the population converges."""
    start, calls = time.perf_counter(), 0

    def watched(logs):
        nonlocal calls
        calls += 1
        if (value := loss(np.exp(logs), rtol=1e-5)) <= goal:
            raise Reached
        return value

    with contextlib.suppress(Reached):
        for attempt in range(20):
            differential_evolution(watched, np.log(list(FREE.values())), rng=100 * seed + attempt)
        raise RuntimeError("Differential evolution did not reach the loss in 20 attempts.")
    return time.perf_counter() - start, calls


def fit_until(model, data, best, seed):
    """The seconds until `fit` first meets the loss of `best`, at the peer's tolerance or finer."""
    goal = -best.log_likelihood + best.observations / 2 * np.log1p(SAME_LOSS)
    evaluate = Objective.__call__

    def watched(objective, points):
        found = evaluate(objective, points)
        comparable = objective.mask.sum() == best.observations and objective.options.rtol <= 1e-5
        if comparable and found.loss.min() <= goal:
            raise Reached
        return found

    start = time.perf_counter()
    with mock.patch.object(Objective, "__call__", watched), contextlib.suppress(Reached):
        ee.fit(model, data, FREE, seed=seed, progress=False)
        raise RuntimeError(f"fit did not reach the loss with seed {seed}.")
    return time.perf_counter() - start


def cultures(count):
    """Simulated counts of prey and predators over two cycles, with 10% noise."""
    ts, random, table = np.arange(21.0), np.random.default_rng(0), collections.defaultdict(list)

    def rates(t, y):
        return (0.55 - 0.028 * y[1]) * y[0], (0.024 * y[0] - 0.8) * y[1]

    for culture in range(count):
        means = solve_ivp(rates, (0, 20), random.uniform(5, 60, 2), t_eval=ts, rtol=1e-10).y
        u, v = means * np.exp(0.1 * random.standard_normal(means.shape))
        for name, column in {"t": ts, "culture": [culture] * len(ts), "u": u, "v": v}.items():
            table[name].extend(column)
    return ee.read_series(dict(table), replicate="culture")


def replicates(quick):
    model, seeds = ee.load_model("lotka-volterra"), range(1 if quick else 2)

    def fitting(data):
        return lambda: [ee.fit(model, data, PREDATION, seed=x, progress=False) for x in seeds]

    five, fifty = fitting(cultures(5)), fitting(cultures(50))
    few, many = timed(five, 2), timed(fifty, 0)
    error = abs(many.result[0].parameters["alpha"] / 0.55 - 1)
    note = f"{many.seconds / few.seconds:.3g} times the time of five; {len(seeds)} seed(s) each"
    peer = Peer("twelve fits of five replicates", 12 * few.seconds, target=1)
    return Line("fifty replicates, 104 unknowns", many, error, [peer], note)


def measure(quick: bool) -> list[Line]:
    model = ee.load_model("nicholson")
    data, origin = blowflies(model)
    count, seeds = 1 if quick else 3, itertools.count()
    timing = timed(lambda: ee.fit(model, data, FREE, seed=next(seeds), progress=False), count)
    fit = timing.result
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        loss = jitcdde_loss(data)
        compiling = time.perf_counter() - start
        best = list(fit.parameters.values())
        reference, loose = loss(best, rtol=1e-10), loss(best, rtol=1e-5)
        runs = [evolve(loss, loose * (1 + SAME_LOSS), seed) for seed in range(count)]
    seconds, calls = np.median(runs, axis=0)
    error = SAME_LOSS + abs(loose / reference - 1)
    peer = Peer("differential evolution over jitcdde", seconds, error, 30, compiling)

    def line(work, timing, error):
        whole = (seconds + compiling) / (timing.seconds + timing.compile_seconds)
        note = (
            f"loss {fit.sse:.7g}; with compilation on both sides the ratio is {whole:.3g}; the "
            f"peer's time is the median of {count} seed(s), {calls:.0f} simulations"
        )
        return Line(f"blowfly fit, {origin} data, {work}", timing, error, [peer], note)

    stopped = np.median([fit_until(model, data, fit, seed) for seed in range(count)])
    return [
        line("to the same loss", dataclasses.replace(timing, seconds=stopped), SAME_LOSS),
        line("whole call", timing, abs(fit.sse / reference - 1)),
        replicates(quick),
    ]


if __name__ == "__main__":
    main(measure)
