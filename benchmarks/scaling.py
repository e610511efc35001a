"""Large grids: how time and memory grow with the cells, a second core, and float32.

Ten times the cells, into a store, should take at most 12 times as long and 1.5 times the memory.
Each of those runs has a process of its own, so that the peak is its own.
"""

import math
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from harness import ALL_CORES, Line, Peer, Timing, cores, main, peak_mb, second_core, timed

import ecoepi_jax as ee

MODEL = ee.models.ZhouCui()


def plane(cells, betas, taus):
    side = math.ceil(math.sqrt(cells))
    return {"beta": np.linspace(*betas, side), "tau": np.linspace(*taus, side)}


def whole_map(cells, **options):
    return ee.stability_map(MODEL, plane(cells, (0.0005, 0.005), (0.05, 10)), **options)


def interior_map(cells, **options):
    return whole_map(cells, communities="S+I+P", **options)


def sweep(cells, **options):
    return ee.sweep(MODEL, plane(cells, (0.0008, 0.002), (0.5, 2)), [0, 500], **options)


def run_once(job, cells, stored):
    """One run, after a small one that compiles. Its `result` is the processor time."""
    with tempfile.TemporaryDirectory() as folder:
        first, second = (Path(folder, name) if stored else None for name in ("a.zarr", "b.zarr"))
        start = time.perf_counter()
        job(64**2, store=first)
        compiled, cpu = time.perf_counter(), time.process_time()
        job(cells, store=second)
        seconds, cpu = time.perf_counter() - compiled, time.process_time() - cpu
        return Timing(seconds, compiled - start, peak_mb(), result=cpu)


def in_new_process(function, *arguments):
    spawn = multiprocessing.get_context("spawn")
    with cores(len(ALL_CORES)), ProcessPoolExecutor(1, spawn) as pool:
        return pool.submit(function, *arguments).result()


def large_run(work, job, cells, stored):
    timing = in_new_process(run_once, job, cells, stored)
    place = "into a store" if stored else "in memory"
    return Line(f"{work}, {cells:,} cells, {place}, all cores", timing)


def growth(work, job, cells):
    small, large = (large_run(work, job, count, stored=True) for count in (cells, 10 * cells))
    slower = large.timing.seconds / small.timing.seconds
    larger = large.timing.peak_mb / small.timing.peak_mb
    busier = large.timing.result / small.timing.result
    verdict = "met" if slower <= 12 and larger <= 1.5 else "missed"
    large.note = (
        f"time grew {slower:.1f}-fold (processor time {busier:.1f}-fold) and peak memory "
        f"{larger:.2f}-fold, against limits of 12 and 1.5: {verdict}"
    )
    return [small, large]


def second_cores(map_cells, sweep_cells):
    return [
        second_core(f"map of S+I+P, {map_cells:,} cells", lambda: interior_map(map_cells)),
        second_core(f"sweep, {sweep_cells:,} cells", lambda: sweep(sweep_cells)),
    ]


def single_precision():
    exact = sweep(32**2, rtol=1e-12).final

    def errors(timing):
        return np.abs(timing.result.final / exact - 1).to_numpy()

    single = timed(lambda: sweep(32**2, dtype="float32"))
    double = timed(lambda: sweep(32**2, rtol=1e-5))
    return Line(
        "sweep, zhou-cui, 32 by 32, float32, rtol 1e-5",
        single,
        float(errors(single).max()),
        [Peer("float64, rtol 1e-5", double.seconds, float(errors(double).max()))],
        note="the worst relative error of a final state, against float64 at rtol 1e-12; "
        f"the median is {np.median(errors(single)):.0e}",
    )


def measure(quick):
    map_cells, sweep_cells = (10**5, 10**4) if quick else (10**6, 10**5)
    return [
        single_precision(),
        *(second_cores(map_cells, sweep_cells) if len(ALL_CORES) > 1 else []),
        large_run("map of all communities", whole_map, map_cells, stored=False),
        large_run("sweep", sweep, sweep_cells, stored=False),
        *growth("map of S+I+P", interior_map, map_cells),
        *growth("sweep", sweep, sweep_cells),
    ]


if __name__ == "__main__":
    main(measure)
