"""Timing, core pinning and the table that every benchmark shares.

A benchmark module has `measure(quick) -> list[Line]`, and ends with `main(measure)` so that it
also runs alone. `measure` starts on one core; `with cores(2):` widens that.
"""

import argparse
import contextlib
import dataclasses
import os
import resource
import time
from pathlib import Path
from typing import Any

ALL_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


@dataclasses.dataclass
class Timing:
    seconds: float  # the best repeat
    compile_seconds: float  # what the first call took beyond that
    peak_mb: float  # of the whole process, during the calls
    result: Any = dataclasses.field(default=None, repr=False)


@dataclasses.dataclass
class Peer:
    name: str
    seconds: float  # for the same amount of work as the line's
    error: float | None = None
    target: float | None = None  # the ratio aimed at
    compile_seconds: float | None = None


@dataclasses.dataclass
class Line:
    work: str
    timing: Timing
    error: float | None = None  # against an independent reference
    peers: list[Peer] = dataclasses.field(default_factory=list)
    note: str = ""
    curves: dict[str, list[tuple[float, float]]] = dataclasses.field(default_factory=dict)
    """For a work-precision plot: (error, seconds) points by solver."""


def timed(function, repeats=3):
    """Call `function` once to compile, then `repeats` times. It must wait for its result."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak on Linux
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    best = min(seconds[1:] or seconds)
    return Timing(best, max(seconds[0] - best, 0.0), peak_mb(), result)


def in_turn(functions, rounds, repeats=1):
    """Time compiled functions alternately, so that a drift in the machine's speed hits each."""
    timings = [[timed(function, repeats) for function in functions] for _ in range(rounds)]
    best = [min(column, key=lambda timing: timing.seconds) for column in zip(*timings, strict=True)]
    return [dataclasses.replace(timing, compile_seconds=0.0) for timing in best]


def second_core(work, function):
    """A line for `function` on two cores, with one core as its peer."""

    def on(count):
        with cores(count):
            function()

    function()
    one, two = in_turn([lambda: on(1), lambda: on(2)], rounds=4)
    return Line(f"{work}, two cores", two, peers=[Peer("one core", one.seconds, target=1.7)])


def peak_mb():
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2  # bytes on macOS


@contextlib.contextmanager
def cores(count):
    """Confine every thread of this process to `count` cores, where the system allows it."""
    if not ALL_CORES:
        yield
        return
    before = os.sched_getaffinity(0)
    _pin(ALL_CORES[-count:])
    try:
        yield
    finally:
        _pin(before)


def _pin(chosen):
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), chosen)


def record(line):
    """A line as plain data, with its ratios."""
    seconds = line.timing.seconds
    return {
        "work": line.work,
        "seconds": seconds,
        "compile_seconds": line.timing.compile_seconds,
        "peak_mb": line.timing.peak_mb,
        "error": line.error,
        "peers": [{**vars(peer), "ratio": peer.seconds / seconds} for peer in line.peers],
        "note": line.note,
        "curves": line.curves,
    }


def table(records):
    """A Markdown table with a row for each peer of each record."""
    rows = [
        "| Work | Compile | Run | Error | Peak MB | Peer | Its run | Its error | Ratio | Target |",
        "|---" * 10 + "|",
    ]
    for line in records:
        ours = [line["work"], _time(line["compile_seconds"]), _time(line["seconds"])]
        ours += [_error(line["error"]), f"{line['peak_mb']:.0f}"]
        for cells in [_peer_cells(peer) for peer in line["peers"]] or [[""] * 5]:
            rows.append("| " + " | ".join([*ours, *cells]) + " |")
            ours = [""] * len(ours)
    notes = [f"- {line['work']}: {line['note']}" for line in records if line["note"]]
    return "\n".join([*rows, "", *notes])


def _peer_cells(peer):
    ratio, target = peer["ratio"], peer["target"]
    met = target is not None and ratio >= target
    verdict = "" if target is None else f"{_ratio(target)}, {'met' if met else 'missed'}"
    return [peer["name"], _time(peer["seconds"]), _error(peer["error"]), _ratio(ratio), verdict]


def _ratio(ratio):
    return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"


def _time(seconds):
    if seconds >= 100:
        return f"{seconds:.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def _error(error):
    return "" if error is None else f"{error:.0e}"


def records(measure, quick):
    import jax  # not at the top: the start-up benchmark loads this module in its commands

    jax.devices()  # XLA sizes its thread pool as it starts, and some lines use every core
    with cores(1):
        return [record(line) for line in measure(quick)]


def main(measure):
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="smaller workloads")
    print(table(records(measure, parser.parse_args().quick)))
