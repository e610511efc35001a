"""The whole-process time of four commands, with an empty disk cache and with a full one.

"Run" is the cached time, and "Compile" is what the first run takes beyond it. The peer is a bare
`import jax, diffrax`, so a target of 0.2 means at most five times that. If `ECOEPI_BASELINE` names
the `src` folder of another version, that version is a peer of the report.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from baseline import BASELINE
from fits import FREE, blowflies
from harness import Line, Peer, Timing, main

import ecoepi_jax as ee

HERE = Path(__file__).resolve().parent
REPORT = ["analyze", str(HERE / "si.toml"), "--vary", "tau=0:3", "--report", "report.html"]
COMMAND = "import _ecoepi_command; _ecoepi_command.main()"
# A child's own high-water mark: the one that the system reports includes its parent's.
REPORT_PEAK = (
    "import atexit, harness, pathlib;"
    "atexit.register(lambda: pathlib.Path('peak').write_text(str(harness.peak_mb())));"
)


def run_once(code, arguments, folder, source=None):
    """Seconds, and peak megabytes, of one new Python process with its cache in `folder`."""
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k or "JAX" not in k}
    paths = [source and os.path.abspath(source), str(HERE), os.environ.get("PYTHONPATH", "")]
    environment |= {"ECOEPI_CACHE_DIR": folder, "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    line = [sys.executable, "-c", REPORT_PEAK + code, *arguments]
    start = time.perf_counter()
    done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"{' '.join(arguments)} failed: {done.stderr}")
    return seconds, float(Path(folder, "peak").read_text())


def cold_and_cached(code, arguments, repeats):
    with tempfile.TemporaryDirectory() as folder:
        (cold, _), *cached = [run_once(code, arguments, folder) for _ in range(1 + repeats)]
    seconds, peak = min(cached)
    return Timing(seconds, max(cold - seconds, 0.0), peak)


def report_lines(repeats):
    """The README's report, with and without the long run, in turn with the baseline's if any."""
    ways = [(REPORT, None), ([*REPORT, "--no-long-run"], None)]
    if BASELINE:
        ways.append((REPORT, BASELINE))
    with tempfile.TemporaryDirectory() as parent:
        calls = [(arguments, tempfile.mkdtemp(dir=parent), source) for arguments, source in ways]
        runs = [[run_once(COMMAND, *call) for call in calls] for _ in range(1 + repeats)]
    timings = []
    for (cold, _), *cached in zip(*runs, strict=True):
        seconds, peak = min(cached)
        timings.append(Timing(seconds, max(cold - seconds, 0.0), peak))
    peers = [Peer("baseline", t.seconds, None, 2, t.compile_seconds) for t in timings[2:]]
    works = "the README's report, whole process", "the same with `--no-long-run`"
    return [Line(work, timing, peers=peers) for work, timing in zip(works, timings, strict=False)]


def workloads(folder, quick):
    """Each command's label, its arguments, and its target against the bare import."""
    yield "`ecoepi analyze zhou-cui`", ["analyze", "zhou-cui"], 0.2
    size = 50 if quick else 200
    ranges = ["--vary", f"beta=0.0005:0.005:{size}", "--vary", f"tau=0.05:10:{size}"]
    yield f"`ecoepi map zhou-cui`, {size} by {size}", ["map", "zhou-cui", *ranges], None
    if not quick:
        data, origin = blowflies(ee.load_model("nicholson"))
        path = Path(folder, "flies.csv")
        np.savetxt(path, np.c_[data.ts, data["N"]], delimiter=",", header="t,N", comments="")
        free = [f"--free={name}={low}:{high}" for name, (low, high) in FREE.items()]
        yield (
            f"`ecoepi fit nicholson`, {origin} counts",
            ["fit", "nicholson", str(path), *free],
            None,
        )


def measure(quick: bool) -> list[Line]:
    repeats = 1 if quick else 3
    bare = cold_and_cached("import jax, diffrax", [], repeats).seconds
    with tempfile.TemporaryDirectory() as folder:
        lines = [
            Line(
                f"{label}, whole process",
                cold_and_cached(COMMAND, arguments, repeats),
                peers=[Peer("import jax, diffrax", bare, target=target)],
            )
            for label, arguments, target in workloads(folder, quick)
        ]
    return [*lines, *report_lines(repeats)]


if __name__ == "__main__":
    main(measure)
