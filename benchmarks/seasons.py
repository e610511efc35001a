"""Pulses and measured forcing.

A sweep of a pulsed predator-prey model is compared with SciPy's `solve_ivp`, restarted at each
pulse, at the same accuracy and in the manner of `trajectories`. A run through a table of 100,000
rows is compared with one through 10,000, from the CSV file to the result.
"""

import functools
import tempfile
from pathlib import Path

import numpy as np
from harness import Line, Peer, in_turn, main, timed
from scipy.integrate import solve_ivp
from trajectories import at_accuracy, columns, compared, finals

import ecoepi_jax as ee

END = 100.0
SCIPY_MEMBERS = 8
PULSED = """
[equations]
N = "N*(1 - N/3) - N*P/(1 + N)"
P = "0.6*N*P/(1 + N) - 0.35*P"
[[events]]
every = "T"
set = { N = "(1 - p)*N", P = "P + 0.05" }
[parameters]
T = 2
p = 0.2
[initial]
N = 1
P = 0.5
"""
WEATHER = """
[equations]
N = "0.01*T*N*(1 - N) - 0.05*N"
D = "max(0, T - 28)"
[inputs]
T = { file = "weather.csv", time = "day", column = "T" }
[initial]
N = 0.1
D = 0
"""


def loaded(text, folder):
    (folder / "model.toml").write_text(text)
    return ee.load_model(folder / "model.toml")


def restarted(T, p, rtol, method):
    def rates(t, y):
        eaten = y[0] * y[1] / (1 + y[0])
        return y[0] * (1 - y[0] / 3) - eaten, 0.6 * eaten - 0.35 * y[1]

    def run(y, start, end):
        return solve_ivp(rates, (start, end), y, method, rtol=rtol, atol=1e-30).y[:, -1]

    y, count = np.array([1, 0.5]), int(END / T + 1e-12)
    for pulse in range(count):
        y = run(y, pulse * T, (pulse + 1) * T) * [1 - p, 1] + [0, 0.05]
    return run(y, count * T, END)


def pulsed_sweep(work, model, grid):
    members = columns(grid)
    count = len(members["T"])
    sample = np.linspace(0, count - 1, SCIPY_MEMBERS).astype(int)

    def scipy(rtol, method="RK45"):
        return np.array([restarted(members["T"][i], members["p"][i], rtol, method) for i in sample])

    reference = scipy(1e-12, "DOP853")
    ours = at_accuracy(lambda rtol: finals(model, grid, rtol, END)[sample], reference)
    scale = count / SCIPY_MEMBERS
    others = {
        f"SciPy {method}": (
            at_accuracy(functools.partial(scipy, method=method), reference, scale),
            30,
        )
        for method in ("RK45", "DOP853")
    }
    return compared(work, ours, others, rounds=2)


def through_table(rows, folder):
    """A function that reads the table and runs through it, and the exact degree-days."""
    days = np.arange(rows)
    heat = 18 + 9 * np.sin(2 * np.pi * days / 365) + np.random.default_rng(0).normal(0, 3, rows)
    folder.mkdir()
    np.savetxt(folder / "weather.csv", np.c_[days, heat], "%.17g", ",", header="day,T", comments="")
    exact = (np.diff(np.maximum(heat - 28, 0) ** 2) / np.diff(heat)).sum() / 2
    model = loaded(WEATHER, folder)

    def error(model):
        return abs(float(ee.simulate(model, [0, rows - 1])["D"][-1]) / exact - 1)

    return lambda: error(model), lambda: error(loaded(WEATHER, folder))


def tables(folder):
    long, short = (through_table(rows, folder / str(rows)) for rows in (100_000, 10_000))
    for work, *functions in zip(("run", "read and run"), long, short, strict=True):
        compiled = [timed(function, repeats=1) for function in functions]
        ours, theirs = in_turn(functions, rounds=3)
        ours.compile_seconds = compiled[0].compile_seconds
        peer = Peer("10,000 rows", theirs.seconds, theirs.result, target=0.1)
        yield Line(f"A table of 100,000 rows, {work}", ours, ours.result, [peer])


def measure(quick):
    side = 16 if quick else 32
    ranges = {"T": (1, 4), "p": (0.05, 0.4)}
    grids = {
        f"Pulses, {side} by {side}": {name: np.linspace(*x, side) for name, x in ranges.items()},
        f"Pulses, {side**2:,} Sobol points": ee.sobol(ranges, side**2),
    }
    with tempfile.TemporaryDirectory() as name:
        model = loaded(PULSED, Path(name))
        lines = [pulsed_sweep(work, model, grid) for work, grid in grids.items()]
        return [*lines, *tables(Path(name))]


if __name__ == "__main__":
    main(measure)
