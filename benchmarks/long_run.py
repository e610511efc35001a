"""An orbit diagram with exponents against a SciPy loop, and `attractors` against a report."""

import time
from pathlib import Path

import numpy as np
from harness import Line, Peer, main, timed
from scipy.integrate import solve_ivp
from startup import COMMAND, cold_and_cached

import ecoepi_jax as ee

CHAIN = ee.load_model(Path(__file__).with_name("food_chain.toml"))
END, PEAKS = 10_000.0, 64
CYCLES = 2.25, 2.33, 2.68  # values of b1; in chaos no two solvers have the same peaks
CHAOS = 2.44, 3.0


def by_scipy(b1, tolerance):
    """The maxima of z and the exponent, from a perturbation that is kept at length one."""
    a1, a2, b2, d1, d2 = (CHAIN.parameters[name] for name in ("a1", "a2", "b2", "d1", "d2"))

    def rates(t, state):
        x, y, z, u, v, w, _ = state.tolist()
        f1, f2 = a1 * x / (1 + b1 * x), a2 * y / (1 + b2 * y)
        eaten = a1 / (1 + b1 * x) ** 2 * u * y + f1 * v
        hunted = a2 / (1 + b2 * y) ** 2 * v * z + f2 * w
        du, dv, dw = (1 - 2 * x) * u - eaten, eaten - hunted - d1 * v, hunted - d2 * w
        growth = (u * du + v * dv + w * dw) / (u * u + v * v + w * w)
        flow = x * (1 - x) - f1 * y, f1 * y - f2 * z - d1 * y, f2 * z - d2 * z
        return *flow, du - growth * u, dv - growth * v, dw - growth * w, growth

    def peak(t, state):
        return a2 * state[1] / (1 + b2 * state[1]) - d2

    peak.direction = -1
    start = [0.76, 0.16, 9.9, 0.6, 0.0, 0.8, 0.0]
    options = {"t_eval": [END / 2, END], "events": peak, "rtol": tolerance, "atol": tolerance}
    run = solve_ivp(rates, (0, END), start, "DOP853", **options)
    peaks = run.y_events[0][run.t_events[0] > END / 2, 2][-PEAKS:]
    return peaks, np.diff(run.y[-1])[0] / (END / 2)


def error_of(peaks, exact):
    """The worst relative error of the last eight peaks of each cycle."""
    return max(
        np.abs(x[np.isfinite(x)][-8:] / y[-8:] - 1).max() for x, y in zip(peaks, exact, strict=True)
    )


def orbit_diagram(count):
    values = np.union1d(np.linspace(2.2, 3.2, count - len(CYCLES)), CYCLES)
    timing = timed(lambda: ee.sweep(CHAIN, {"b1": values}, [0, END], peaks=PEAKS, exponent=True), 1)
    exact = [by_scipy(b1, 1e-11)[0] for b1 in CYCLES]
    error = error_of(timing.result.peaks.sel(b1=list(CYCLES), state="z").values, exact)
    for tolerance in error * 10 ** np.arange(2, -2, -0.5):  # the loosest that is as accurate
        began = time.perf_counter()
        its_error = error_of([by_scipy(b1, tolerance)[0] for b1 in CYCLES], exact)
        if its_error <= error:
            break
    exponents = [by_scipy(b1, tolerance)[1] for b1 in CHAOS]
    seconds = (time.perf_counter() - began) * len(values) / (len(CYCLES) + len(CHAOS))
    ours = timing.result.sel(b1=list(CHAOS), method="nearest")
    note = "; ".join(
        f"near b1 = {b1} the exponent is {x:.4f} ± {doubt:.4f}, and SciPy's {theirs:.4f}"
        for b1, x, doubt, theirs in zip(
            CHAOS, ours.exponent.values, ours.exponent_error.values, exponents, strict=True
        )
    )
    work = f"orbit diagram with exponents, food chain, {len(values):,} values"
    return Line(work, timing, error, [Peer("SciPy DOP853", seconds, its_error, 30)], note)


def attractors(repeats):
    ours = cold_and_cached(COMMAND, ["attractors", "zhou-cui"], repeats)
    report = cold_and_cached(COMMAND, ["analyze", "zhou-cui", "--report", "report.html"], repeats)
    peer = Peer("its cached report", report.seconds, None, 1, report.compile_seconds)
    return Line("`ecoepi attractors zhou-cui`, whole process", ours, peers=[peer])


def measure(quick):
    return [orbit_diagram(128 if quick else 1000), attractors(1 if quick else 2)]


if __name__ == "__main__":
    main(measure)
