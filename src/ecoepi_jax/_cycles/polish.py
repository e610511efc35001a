"""From a rough cycle to a verified one, of its shortest period."""

import contextlib
import functools

import numpy as np

from .._model.structure import structure
from .._model.switches import switched
from .._support.errors import NumericalError
from .collocation import one_copy, refine
from .cycle import Cycle
from .remeshing import adapted, defects
from .results import PeriodicOrbit
from .search import Found
from .verify import MOST_UNKNOWNS, Solve, verified

_NEUTRAL_SHIFT = 0.02
_CLOSINGS = 8  # each cuts a kink's error sixteenfold
COPIES_ALIKE = 1e-5  # of a cycle's size


def polished(found: Found, rtol: float) -> PeriodicOrbit:
    solve = functools.partial(refine, shift=0.0 if found.isolated else _NEUTRAL_SHIFT)
    cycle, error = found.cycle.rescaled(), min(rtol, 1e-7) / 5
    try:
        cycle = _solve_finely(cycle, solve, error)
        while cycle.mismatch(2) < COPIES_ALIKE:  # a doubled cycle has fallen onto its parent
            cycle = _solve_finely(one_copy(cycle, 2), solve, error)
        if not _has_loose_kinks(cycle):
            with contextlib.suppress(NumericalError):  # a kink may be out of the reader's sight
                return verified(cycle, solve, rtol)[0]
        return verified(_closed_in(cycle, solve, error), solve, rtol)[0]
    except NumericalError as failure:
        raise NumericalError(
            f"{cycle.model.name} seems to have a cycle of period {cycle.period:.5g}, but "
            f"{failure}. It may be very near a bifurcation, or the equations may not be smooth. "
            "Try a larger rtol."
        ) from failure


def _has_loose_kinks(cycle: Cycle) -> bool:
    """Whether the state switches a rate, or a delay that varies passes a break on."""
    echoed = len(cycle.mesh.breaks) > 0 and any(structure(cycle.model).varying)
    return echoed or any(switched(cycle.model).of_state)


def _solve_finely(cycle: Cycle, solve: Solve, error: float) -> Cycle:
    for _ in range(2):
        cycle = _solved(adapted(cycle, error), solve)
    return cycle


def _closed_in(cycle: Cycle, solve: Solve, error: float) -> Cycle:
    """With ever shorter intervals about each kink, whose error halving alone may not show."""
    for _ in range(_CLOSINGS):
        if not (rough := defects(cycle) > error).any():
            break
        cycle = _solved(cycle.on(cycle.mesh.divided(np.where(rough, 4, 1))), solve)
    return cycle


def _solved(guess: Cycle, solve: Solve) -> Cycle:
    cycle = solve(guess) if len(guess.mesh.nodes) < MOST_UNKNOWNS / 10 else None
    if cycle is None:
        raise NumericalError("Newton's method fails on a finer mesh")
    return cycle
