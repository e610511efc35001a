"""Another version of this package as the peer: `ECOEPI_BASELINE` names its `src` folder.

Each version runs in processes of its own, in turn, and is charged their processor time.
"""

import importlib
import json
import os
import subprocess
import sys
import time

from harness import Line, Peer, Timing, peak_mb

BASELINE = os.environ.get("ECOEPI_BASELINE")
_REPEATING = 1.0  # seconds, after the first call


def run_here(module, work):
    """The seconds of the first call and of the best later one, the peak memory, and the error.

    `module.prepare(work)` gives the function to time, and one from its result to its error.
    """
    function, error = importlib.import_module(module).prepare(work)
    seconds = []
    while sum(seconds[1:]) < _REPEATING:
        start = time.process_time()
        result = function()
        seconds.append(time.process_time() - start)
    return seconds[0], min(seconds[1:]), peak_mb(), error and error(result)


def run_apart(module, work, source):
    paths = filter(None, [source and os.path.abspath(source), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    line = [sys.executable, __file__, module, work]
    return json.loads(subprocess.check_output(line, env=environment, text=True))


def against_baseline(module, work, rounds, target=None):
    sources = [None, BASELINE] if BASELINE else [None]
    runs = [[run_apart(module, work, source) for source in sources] for _ in range(rounds)]
    best = []
    for column in zip(*runs, strict=True):
        first, later, peak, errors = zip(*column, strict=True)
        best.append((Timing(min(later), max(min(first) - min(later), 0), max(peak)), errors[0]))
    (timing, error), *others = best
    peers = [Peer("baseline", x.seconds, off, target, x.compile_seconds) for x, off in others]
    note = "".join(f"the baseline compiles for {peer.compile_seconds:.3g} s" for peer in peers)
    return Line(work, timing, error, peers, note)


if __name__ == "__main__":
    print(json.dumps(run_here(*sys.argv[1:])))
