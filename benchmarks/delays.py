"""Sweeps with a state-dependent delay against jitcdde, and runs with distributed delays.

The sweeps are of the Zhou-Cui model, whose incubation lengthens with the susceptibles, and are
compared in the manner of `trajectories`. A distributed delay is compared with the same model
written by hand with helper states, which only these special kernels allow.
"""

import functools
import tempfile
import warnings
from pathlib import Path

import jitcdde
import numpy as np
import peers
import symengine
from harness import main
from seasons import loaded
from trajectories import BETA, END, HERE, SLOW_MEMBERS, at_accuracy, columns, compared, finals

import ecoepi_jax as ee

CROWDING = 0.002  # of the delay, for each susceptible
LOGISTIC = """
[equations]
{equations}
[parameters]
m = 3
[initial]
{initial}
"""
KERNELS = {
    "gamma_delay of shape 2": (
        {"N": "N*(1 - gamma_delay(N, m, 2))"},
        {"N": "N*(1 - B)", "A": "2*(N - A)/m", "B": "2*(A - B)/m"},
    ),
    "integral": (
        {"N": "N*(1 - integral(N(t - s), s, 0, m)/m)"},
        {"N": "N*(1 - A)", "A": "(N - N(t - m))/m"},
    ),
}


def by_jitcdde():
    """Compiled once. It cannot step on the break points of such a delay, so it blends them in."""
    beta, tau = symengine.symbols("beta tau")
    y = [jitcdde.y(i) for i in range(3)]
    field = peers.zhou_cui(y, [jitcdde.y(1, jitcdde.t - tau - CROWDING * y[0])], beta)
    dde = jitcdde.jitcdde(list(field), control_pars=[beta, tau], max_delay=5.0, verbose=False)
    peers.compile_jitcdde(dde)

    def solve(betas, taus, rtol):
        found = []
        dde.set_integration_parameters(rtol=rtol, atol=1e-12, first_step=0.01, min_step=1e-14)
        for values in zip(betas, taus, strict=True):
            dde.purge_past()
            dde.constant_past([50.0, 80.0, 100.0], time=0.0)
            dde.set_parameters(*values)
            with warnings.catch_warnings(action="ignore"):
                dde.adjust_diff()
                found.append(dde.integrate(END))
        return np.array(found)

    return solve


def state_dependent(work, model, grid, peer):
    members = columns(grid)
    count = len(members["tau"])
    sample = np.linspace(0, count - 1, SLOW_MEMBERS).astype(int)
    theirs = functools.partial(peer, members["beta"][sample], members["tau"][sample])
    reference = theirs(1e-12)
    # Our error is the worst of all members, against a run that jitcdde confirms on its sample.
    everyone = finals(model, grid, 1e-11, summaries=False)
    np.testing.assert_allclose(everyone[sample], reference, rtol=1e-6)
    rival = at_accuracy(theirs, reference, count / SLOW_MEMBERS)
    for label, summaries in (("", True), (", without summaries", False)):
        ours = at_accuracy(functools.partial(finals, model, grid, summaries=summaries), everyone)
        yield compared(work + label, ours, {"jitcdde": (rival, 100)}, rounds=3)


def distributed(work, written, helped, folder):
    def run(equations):
        text = LOGISTIC.format(
            equations="\n".join(f'{state} = "{rate}"' for state, rate in equations.items()),
            initial="\n".join(f"{state} = 0.5" for state in equations),
        )
        model = loaded(text, folder)
        return lambda rtol: np.asarray(ee.simulate(model, np.linspace(0, 100, 11), rtol=rtol)["N"])

    ours, theirs = run(written), run(helped)
    reference = theirs(1e-12)
    others = {"helper states": (at_accuracy(theirs, reference), None)}
    return compared(f"One run, {work}", at_accuracy(ours, reference), others, rounds=3)


def measure(quick):
    count, ranges = 512 if quick else 2048, {"beta": BETA, "tau": (0.5, 2)}
    grids = {
        f"State-dependent delay, {count // 32} by 32": {
            "beta": np.linspace(*BETA, count // 32),
            "tau": np.linspace(*ranges["tau"], 32),
        },
        f"State-dependent delay, {count:,} Sobol points": ee.sobol(ranges, count),
    }
    text = (HERE / "zhou_cui.toml").read_text().replace("t - tau", f"t - tau - {CROWDING}*S")
    with tempfile.TemporaryDirectory() as name:
        model, peer = loaded(text, Path(name)), by_jitcdde()
        lines = [
            x for work, grid in grids.items() for x in state_dependent(work, model, grid, peer)
        ]
        return lines + [distributed(work, *pair, Path(name)) for work, pair in KERNELS.items()]


if __name__ == "__main__":
    main(measure)
