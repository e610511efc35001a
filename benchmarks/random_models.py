"""Equilibria, sweeps, cycles and attractors of random models, against an independent reference.

Prints every answer that is not right, with its parameters, and then the counts. Exits with 1 if any
answer is wrong or failed, or if 2% or more are refused or undecided, the short sweep's aside.
"""

import argparse
import collections
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from random_families import FAMILIES, draw
from random_reference import Reference

import ecoepi_jax as ee

RIGHT, WRONG, FAILED, REFUSED, UNKNOWN = GRADES = (
    "right",
    "wrong",
    "failed",
    "refused or undecided",
    "no reference",
)
CHECKS = ("equilibria", "sweeps", "cycles", "attractors")
# The short sweep ends before many runs have settled. It may leave them undecided, but not guess.
SHORT, LONG = 1000, 10_000
MOST_REFUSED = 0.02
STARTS, REFERENCE_STARTS = 64, 4  # of a search for attractors, and those that the reference repeats
# Relative errors. A sweep calls a run a cycle once its peaks are within 1% of repeating.
STATE_ERROR, SWEPT_PERIOD_ERROR, ORBIT_PERIOD_ERROR = 1e-6, 1e-2, 1e-4


def check_equilibria(model, reference, p):
    """Whether the equilibria are the same, with the same stability; and what differs."""
    points = [point for point in ee.equilibria(model) if point.kind != "singular"]
    states = [np.array([point[state] for state in reference.states]) for point in points]
    expected, grade = reference.equilibria(p, states), (RIGHT, "")
    for y in expected:
        same = [i for i, state in enumerate(states) if np.allclose(state, y, STATE_ERROR, 0)]
        if len(same) != 1:
            return WRONG, f"{y} is reported {len(same)} times"
        said, stable = points[same[0]].stable, reference.stable(p, y)
        if stable is None or said is None:
            grade = UNKNOWN if stable is None else REFUSED, f"the stability of {y}"
        elif said != stable:
            return WRONG, f"{y} is called {'stable' if said else 'unstable'}"
    return grade if len(states) == len(expected) else (WRONG, f"{states}, not {expected}")


def check_sweep(cell, fate, family):
    """The grades of one cell's outcome, with its period, and of its survivors."""
    outcome, survivors, period = (cell[name].item() for name in ("outcome", "survivors", "period"))
    detail = f"{outcome}, {survivors}, period {period:.6g}; expected {fate}"
    if outcome == "failed":
        return [(FAILED, ee.Status(cell.status.item()).name)] * 2
    if fate is None or outcome == "undecided":
        return [(REFUSED if fate else UNKNOWN, detail)] * 2
    lost = set(family.equations) - set(family.unread) - fate.survivors
    expected = "extinct" if lost and fate.motion == "steady" else fate.motion
    # Only a sweep with exponents says which of the two an irregular run is.
    right = outcome == expected or (outcome == "irregular" and expected in ("chaos", "torus"))
    if right and fate.period:
        right = abs(period / fate.period - 1) < SWEPT_PERIOD_ERROR
    named = set(survivors.split("+")) - {"none"} == fate.survivors
    return [(RIGHT if correct else WRONG, detail) for correct in (right, named)]


def check_cycle(model, fate):
    period = ee.periodic_orbit(model, progress=False).period
    right = abs(period / fate.period - 1) < ORBIT_PERIOD_ERROR
    return RIGHT if right else WRONG, f"period {period:.8g}; expected {fate}"


def check_attractors(model, reference, p):
    """Random starts must reach only what is listed, and a run next to each must stay with it."""
    found, generator = ee.attractors(model, STARTS, progress=False), np.random.default_rng(0)

    def agrees(attractor, fate):
        named = set(attractor.community.split("+")) - {"none"} == fate.survivors
        timed = not fate.period or abs(attractor.period / fate.period - 1) < ORBIT_PERIOD_ERROR
        return named and attractor.kind == fate.motion and timed

    for attractor in found:
        beside = np.where(attractor.ys[0] > 0, 1.0001 * attractor.ys[0], 1e-8 * reference.y0)
        if (fate := reference.fate(p, beside)) and not agrees(attractor, fate):
            return WRONG, f"beside {attractor!r} a run ends as {fate}"
    if found.failed:
        return FAILED, " ".join(found.remarks())
    fates = []
    for _ in range(REFERENCE_STARTS):
        y0 = np.max([x.maximum for x in found] + [reference.y0], axis=0)
        fates.append(fate := reference.fate(p, y0 * 10 ** generator.uniform(-1.5, 0, len(y0))))
        if fate and not any(agrees(attractor, fate) for attractor in found):
            return REFUSED if found.unsettled else WRONG, f"{fate} is not among {list(found)}"
    return (RIGHT if any(fates) else UNKNOWN), f"{len(found)} attractors"


def guarded(check, *arguments):
    """An error of ours that gives a reason is a refusal, and any other is a failure."""
    try:
        return check(*arguments)
    except Exception as error:
        refused = isinstance(error, ee.NumericalError | ee.InputError)
        return REFUSED if refused else FAILED, f"{type(error).__name__}: {error}"


def load(family):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "family.toml")
        path.write_text(family.text())
        return ee.load_model(path)


def examine(family, table, checks):
    """Yields what was checked, the row of `table`, the grade and its detail."""
    model, reference = load(family), Reference(family)
    ends = (LONG, SHORT) if "sweeps" in checks else ()
    sweeps = {
        end: ee.sweep(model, table, [0, end], exponent=family.chaotic, progress=False)
        for end in ends
    }
    for row, values in enumerate(table.to_dict("records")):
        member, p = model.replace(**values), np.array(list(values.values()))
        if "equilibria" in checks and family.isolated:
            yield "equilibria", row, *guarded(check_equilibria, member, reference, p)
        fate = reference.fate(p) if {"sweeps", "cycles"} & set(checks) else None
        for end, result in sweeps.items():
            outcome, survivors = check_sweep(result.isel(sample=row), fate, family)
            yield f"outcome at t = {end}", row, *outcome
            yield f"survivors at t = {end}", row, *survivors
        if "cycles" in checks and fate and fate.motion == "cycle":
            yield "periodic_orbit", row, *guarded(check_cycle, member, fate)
        if "attractors" in checks and family.multistable:
            yield "attractors", row, *guarded(check_attractors, member, reference, p)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=504, help="parameter sets, in all")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=CHECKS)
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.seed < 0:
        parser.error("--count must be 1 or more, and --seed 0 or more")
    warnings.simplefilter("ignore", ee.ResultWarning)  # failed cells are counted here
    each = -(-arguments.count // len(arguments.families))
    counts = collections.defaultdict(lambda: dict.fromkeys(GRADES, 0))
    for name in arguments.families:
        table = draw(name, each, arguments.seed)
        for what, row, grade, detail in examine(FAMILIES[name], table, arguments.checks):
            counts[what][grade] += 1
            too_early = what.endswith(f" {SHORT}") or what.startswith("survivors")
            if grade in (WRONG, FAILED) or (grade != RIGHT and not too_early):
                values = ", ".join(f"{key}={value:g}" for key, value in table.iloc[row].items())
                print(f"{name}({values})\n    {what}: {grade}: {detail}", flush=True)
    grades = pd.DataFrame(counts, index=GRADES).T.sort_index()
    print(
        f"\n{each * len(arguments.families)} parameter sets, {time.process_time():.0f} CPU seconds"
    )
    print(grades.to_string())
    settled = grades[~grades.index.str.endswith(f" {SHORT}")].drop(columns=UNKNOWN)
    refusals = settled[REFUSED] / settled.sum(axis=1)
    raise SystemExit(bool(grades[[WRONG, FAILED]].any(axis=None) or refusals.max() >= MOST_REFUSED))


if __name__ == "__main__":
    main()
