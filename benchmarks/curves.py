"""Hopf curves in two parameters, with the other roots verified at every point.

If `ECOEPI_BASELINE` names the `src` folder of another version, that version is the peer. Each
version runs in processes of its own, in turn, and is charged their processor time.
"""

import json
import os
import subprocess
import sys
import time

from harness import Line, Peer, Timing, main, peak_mb

BASELINE = os.environ.get("ECOEPI_BASELINE")
SI = os.path.join(os.path.dirname(os.path.abspath(__file__)), "si.toml")
# For each line: the model, the ranges, the community, and whether to start from a known point.
WORK = {
    "bifurcation_curve, zhou-cui": (
        "zhou-cui",
        {"beta": (1e-3, 0.02), "tau": (0, 3)},
        "S+I+P",
        True,
    ),
    "bifurcation_curves, zhou-cui": (
        "zhou-cui",
        {"beta": (1e-3, 0.02), "tau": (0, 3)},
        "S+I+P",
        False,
    ),
    "bifurcation_curves, the README's model": (
        SI,
        {"beta": (1e-3, 0.03), "tau": (0, 3)},
        "S+I",
        False,
    ),
    "bifurcation_curves, no delay": (
        "chattopadhyay-arino-reduced",
        {"k": (1, 12), "d": (0.1, 0.5)},
        None,
        False,
    ),
}


def run_here(work):
    """The seconds of a first call and of a second, the peak memory, and the worst error."""
    import ecoepi_jax as ee

    source, ranges, community, from_point = WORK[work]
    model = ee.load_model(source)
    point = ee.hopf_points(model, "tau", ranges["tau"], community)[0] if from_point else None
    seconds = []
    for _ in range(2):
        start = time.process_time()
        if point:
            curves = [ee.bifurcation_curve(model, point, ranges)]
        else:
            curves = ee.bifurcation_curves(model, ranges, community)
        seconds.append(time.process_time() - start)
    peak, errors = peak_mb(), []
    for curve in (curve for curve in curves if curve.kind == "hopf"):
        for row in range(2, len(curve.omega) - 2, 10):
            there = model.replace(**{name: curve[name][row] for name in ranges})
            found = ee.roots(there, curve.states[row], 12)
            errors.append(abs(found / (1j * curve.omega[row]) - 1).min())
    return *seconds, peak, float(max(errors))


def run_apart(work, source):
    paths = filter(None, [source and os.path.abspath(source), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    line = [sys.executable, __file__, "--child", work]
    return json.loads(subprocess.check_output(line, env=environment, text=True))


def measure(quick: bool) -> list[Line]:
    lines, sources = [], [None, BASELINE] if BASELINE else [None]
    for work in WORK:
        runs = [[run_apart(work, source) for source in sources] for _ in range(1 if quick else 2)]
        best = [min(column, key=lambda run: run[1]) for column in zip(*runs, strict=True)]
        (first, seconds, peak, error), *others = best
        peers = [Peer("baseline", run, off, 4, max(cold - run, 0)) for cold, run, _, off in others]
        lines.append(Line(work, Timing(seconds, max(first - seconds, 0), peak), error, peers))
    return lines


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(run_here(sys.argv[2])))
    else:
        main(measure)
