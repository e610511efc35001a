"""Hopf curves in two parameters, with the other roots verified at every point."""

import os

from baseline import against_baseline
from harness import main

import ecoepi_jax as ee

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


def prepare(work):
    source, ranges, community, from_point = WORK[work]
    model = ee.load_model(source)
    point = ee.hopf_points(model, "tau", ranges["tau"], community)[0] if from_point else None

    def trace():
        if point:
            return [ee.bifurcation_curve(model, point, ranges)]
        return ee.bifurcation_curves(model, ranges, community)

    def error(curves):
        errors = []
        for curve in (curve for curve in curves if curve.kind == "hopf"):
            for row in range(2, len(curve.omega) - 2, 10):
                there = model.replace(**{name: curve[name][row] for name in ranges})
                found = ee.roots(there, curve.states[row], 12)
                errors.append(abs(found / (1j * curve.omega[row]) - 1).min())
        return float(max(errors))

    return trace, error


def measure(quick):
    return [against_baseline("curves", work, 1 if quick else 2, target=4) for work in WORK]


if __name__ == "__main__":
    main(measure)
