"""From a rough cycle to a verified one, of its shortest period."""

import contextlib
import functools

from .._support.errors import NumericalError
from .collocation import one_copy, refine
from .cycle import Cycle
from .remeshing import adapted
from .results import PeriodicOrbit
from .search import Found
from .verify import MOST_UNKNOWNS, Solve, verified

_NEUTRAL_SHIFT = 0.02
COPIES_ALIKE = 1e-5  # of a cycle's size


def polished(found: Found, rtol: float) -> PeriodicOrbit:
    solve = functools.partial(refine, shift=0.0 if found.isolated else _NEUTRAL_SHIFT)
    cycle, error = found.cycle.rescaled(), min(rtol, 1e-7) / 5
    try:
        cycle = _solve_finely(cycle, solve, error, passes=2)
        while cycle.mismatch(2) < COPIES_ALIKE:  # a doubled cycle has fallen onto its parent
            cycle = _solve_finely(one_copy(cycle, 2), solve, error, passes=2)
        with contextlib.suppress(NumericalError):
            return verified(cycle, solve, rtol)[0]
        # A kink in the equations needs a mesh that has closed in on it.
        return verified(_solve_finely(cycle, solve, error / 100, passes=8), solve, rtol)[0]
    except NumericalError as failure:
        raise NumericalError(
            f"{cycle.model.name} seems to have a cycle of period {cycle.period:.5g}, but "
            f"{failure}. It may be very near a bifurcation, or the equations may not be smooth. "
            "Try a larger rtol."
        ) from failure


def _solve_finely(cycle: Cycle, solve: Solve, error: float, passes: int) -> Cycle:
    for _ in range(passes):
        guess = adapted(cycle, error)
        solved = solve(guess) if len(guess.mesh.nodes) < MOST_UNKNOWNS / 10 else None
        if solved is None:
            raise NumericalError("Newton's method fails on a finer mesh")
        cycle = solved
    return cycle
