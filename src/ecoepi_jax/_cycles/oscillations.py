"""The branches of cycles that belong on a bifurcation diagram."""

import numpy as np

from .._bifurcation.results import Diagram, HopfPoint
from .._support.errors import Error
from . import cycle_branch
from .results import CycleBranch


def cycles_of(diagram: Diagram, most: int) -> tuple[list[CycleBranch], list[str]]:
    """Up to `most` branches of cycles, the least unstable first, and notes on the others."""
    model, parameter = diagram.model, diagram.parameter
    hopf = [p for p in diagram.points if isinstance(p, HopfPoint) and not p.invaders]
    found: list[CycleBranch] = []
    notes, tried, left_out = [], 0, 0
    for point in sorted(hopf, key=lambda point: point.unstable_roots):
        if any(_ends_at(branch, point, diagram.range) for branch in found):
            continue
        if tried == most:
            left_out += 1
            continue
        tried += 1
        where = f"the Hopf point of {point.community} at {parameter} = {point.value:.6g}"
        try:
            found.append(cycle_branch(model, parameter, diagram.range, point))
        except Error as error:
            notes.append(f"No cycles were followed from {where}. {error}")
            continue
        if not found[-1].complete:
            notes.append(f"The cycles from {where} stop early: {found[-1].reason}.")
    if left_out and most:
        notes.append(
            f"The cycles of {left_out} more Hopf points are left out. "
            "Raise --cycles in ecoepi branch."
        )
    return found, notes


def _ends_at(branch: CycleBranch, point: HopfPoint, span: tuple[float, float]) -> bool:
    last = branch.orbits[-1]
    near = abs(branch.values[-1] - point.value) < 1e-2 * (span[1] - span[0])
    small = np.ptp(last.ys, axis=0).max() < 0.2 * (branch.maximum - branch.minimum).max()
    in_tune = abs(last.period / point.period - 1) < 0.02
    return bool(near and small and in_tune and last.community == point.community)
