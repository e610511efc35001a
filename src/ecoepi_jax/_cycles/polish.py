"""From a rough cycle to a verified one, of its shortest period."""

import functools

from .._support.errors import NumericalError
from .collocation import one_copy, refine
from .cycle import Cycle
from .remeshing import adapted
from .results import PeriodicOrbit
from .search import Found
from .verify import Solve, solved, verified

_NEUTRAL_SHIFT = 0.02
COPIES_ALIKE = 1e-5  # of a cycle's size


def polished(found: Found, rtol: float) -> PeriodicOrbit:
    solve = functools.partial(refine, shift=0.0 if found.isolated else _NEUTRAL_SHIFT)
    cycle, error = found.cycle.rescaled(), min(rtol, 1e-7) / 5
    try:
        cycle = _solve_finely(cycle, solve, error)
        while cycle.mismatch(2) < COPIES_ALIKE:  # a doubled cycle has fallen onto its parent
            cycle = _solve_finely(one_copy(cycle, 2), solve, error)
        return verified(cycle, solve, rtol, error)[0]
    except NumericalError as failure:
        raise NumericalError(
            f"{cycle.model.name} seems to have a cycle of period {cycle.period:.5g}, but "
            f"{failure}. It may be very near a bifurcation, or the equations may not be smooth. "
            "Try a larger rtol."
        ) from failure


def _solve_finely(cycle: Cycle, solve: Solve, error: float) -> Cycle:
    for _ in range(2):
        cycle = solved(adapted(cycle, error), solve)
    return cycle
