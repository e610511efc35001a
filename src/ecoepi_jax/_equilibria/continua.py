"""One entry for each continuum of equilibria, however many communities it runs through."""

import numpy as np

from .._model.reduced import kept, ledgers, totals, whole
from .._model.system import initial_values
from .._support.batches import concretely
from .degenerate import settle
from .search import Found, Problems

_NUDGE = 1e-3  # of its typical size: the start of a population that is added to an equilibrium
_BESIDE = 0.05  # of each state's size: where such a start must come to rest


def merged(problems: Problems, found: Found) -> Found:
    """`found`, in one cell, less the points at the ends of a larger community's continuum."""
    sets, present = problems.sets, problems.present[:, found.problem]
    keep, state = np.ones(len(found.problem), dtype=bool), found.state.copy()
    searched = {tuple(mask): problem for problem, mask in enumerate(problems.present.T)}
    problem = found.problem.copy()
    for line in sorted(np.flatnonzero(found.continuum), key=lambda i: -present[:, i].sum()):
        if not keep[line]:
            continue
        added = present[:, [line]] & ~present
        inside = np.flatnonzero(keep & added.any(axis=0) & (present <= present[:, [line]]).all(0))
        # A continuum's one point may be anywhere on it, so the initial values give the sizes.
        ends, typical = state[:, inside], sets.typical[:, None]
        starts = np.column_stack(
            [ends + _NUDGE * typical * added[:, inside], _start(problems, int(line), found)]
        )
        reached, resting, degenerate = settle(sets, np.zeros(len(inside) + 1, dtype=int), starts)
        near = np.abs(reached[:, :-1] - ends) < _BESIDE * (np.abs(ends) + typical)
        keep[inside] = ~((resting & degenerate)[:-1] & near.all(axis=0))
        members = tuple((reached[:, -1] != 0) | sets.signed)
        if resting[-1] and members in searched:
            state[:, line], problem[line] = reached[:, -1], searched[members]
    return Found(problem, state, found.error, found.continuum).take(np.flatnonzero(keep))


def _start(problems: Problems, line: int, found: Found) -> np.ndarray:
    """The initial state in the community of a continuum, with the totals that it had.

    The absent go back to the largest states of their totals, as the first cases of an epidemic
    go back to the susceptibles.
    """
    model = problems.sets.model
    start = problems.sets.start * problems.present[:, found.problem[line]]
    tied = [*totals(model), *ledgers(model).values()]
    if not tied:
        return start
    with concretely():
        given = initial_values(whole(model))
        full = np.array([given[state] for state in whole(model).states], dtype=float)
        full[kept(model)] = start
        missing = [float(t.at_start(whole(model)) - t.amount(whole(model), full)) for t in tied]
    weights = np.array([total.row(whole(model)) for total in tied], dtype=float)[:, kept(model)]
    moved = start + start * np.linalg.lstsq(weights * start, missing)[0]
    return moved if (moved * start >= 0).all() else start
