"""The equilibria of one community in every cell of a tile.

A thorough search of each cell would cost a hundred times more than its roots. So only anchors get
one, and what is found spreads from cell to cell. Random starts are scattered over the other
cells, and those that differ sharply from a neighbour are searched again. In a table of many
parameters that is nearly every cell, since none has a close neighbour. There a sample is searched
first, and the rest only if the tile shows any sign of holding more than has been found.
"""

import numpy as np

from .._equilibria.newton import Examined
from .._equilibria.search import Found, Problems
from .._support.batches import where
from .stability_layout import Layout

_SEARCH_STARTS = 2048  # shared between the cells of one search
_FEWEST_STARTS, _MOST_STARTS = 14, 256  # in one search of one cell
_ROUNDS = 4  # of searching rough cells, as each find makes others rough
_SAMPLE, _SMALLEST_SAMPLE = 1 / 16, 1024  # of a sparse tile's cells
_ILL_CONDITIONED = 1 / 4  # of the sample; the rest of it lies towards the corners

# One number stands for a cell's equilibria: each adds much, and its logarithm a little. A cell is
# rough if that jumps by several times the usual amount; but never under 2%, and always over 30%.
_ONE_MORE = 1e3
_UNUSUAL, _LEAST_JUMP, _MOST_JUMP = 8, 0.02, 0.3


def track(problems: Problems, layout: Layout, starts: int) -> tuple[Found, Examined]:
    """The distinct equilibria in each cell, with about `starts` scattered starts in all."""
    anchored = problems.search(layout.anchors, _share(_SEARCH_STARTS, len(layout.anchors)))
    first, examined = _from_anchors(problems, layout, anchored)
    found, _ = _merge(problems, first, _scatter(problems, layout, first, starts))
    plain = False
    if layout.sparse and len(layout.order) > 2 * _SMALLEST_SAMPLE:
        found, plain = _sample(problems, layout, found)
    if not plain:
        found = _smooth(problems, layout, found)
    later = found.take(np.arange(len(first.problem), len(found.problem)))
    if len(later.problem):
        parts = zip(examined, problems.sets.examine(later.problem, later.state), strict=True)
        examined = Examined(*(np.concatenate(pair, axis=-1) for pair in parts))
    return found, examined


def _share(starts: int, cells: int) -> int:
    return int(np.clip(starts // max(cells, 1), _FEWEST_STARTS, _MOST_STARTS))


def _smooth(problems: Problems, layout: Layout, found: Found) -> Found:
    """`found`, followed by what turns up in and around the cells that differ from a neighbour."""
    searched = np.zeros(len(problems.cell), dtype=bool)
    for _ in range(_ROUNDS):
        rough = _rough(problems, layout, found) & ~searched
        if not rough.any():
            break
        found, grown = _spread(problems, layout, found, _within(found, rough))
        if grown:
            rough = _rough(problems, layout, found) & ~searched
        searched |= rough
        found, fresh = _merge(problems, found, _search(problems, found, rough))
        if not len(fresh.problem):
            break
        found, _ = _spread(problems, layout, found, fresh)
    return found


def _search(problems: Problems, found: Found, cells: np.ndarray) -> Found:
    starts = _share(_SEARCH_STARTS, cells.sum())
    return problems.search(np.flatnonzero(cells), starts, _within(found, cells))


def _sample(problems: Problems, layout: Layout, found: Found) -> tuple[Found, bool]:
    """`found` after a trial of a sparse tile, and whether the tile is plain.

    It is plain if no cell has two equilibria, and the trial finds none that spreading had missed.
    What only a few cells have is mostly beside a fold or towards a corner, so those are searched.
    Every other cell gets one more random start.
    """
    count = len(layout.order)
    empty = np.bincount(found.problem, minlength=count) == 0
    if empty.any() and not empty.all():
        border = np.zeros(count, dtype=bool)
        border[layout.neighbours[:, empty]] = True
        border |= empty[layout.neighbours].any(axis=0)
        found, _ = _spread(problems, layout, found, _within(found, border))
    size = max(_SAMPLE * count, _SMALLEST_SAMPLE)
    chosen = np.zeros(count, dtype=bool)
    chosen[found.problem[np.argsort(-found.error)[: int(_ILL_CONDITIONED * size)]]] = True
    chosen[np.argsort(-layout.remoteness)[: int((1 - _ILL_CONDITIONED) * size)]] = True
    others = _explore(problems, found, np.flatnonzero(~chosen), seed=1)
    more = _search(problems, found, chosen).join(others)
    found, fresh = _merge(problems, found, more)
    return found, not len(fresh.problem) and np.bincount(found.problem).max(initial=0) < 2


def _from_anchors(problems: Problems, layout: Layout, anchored: Found) -> tuple[Found, Examined]:
    """Each cell's equilibria, starting from those of its anchor."""
    anchored = anchored.take(np.argsort(anchored.problem, kind="stable"))
    first = np.searchsorted(anchored.problem, layout.anchors)
    counts = np.diff(first, append=len(anchored.problem))
    patch = layout.nearest_anchor
    cells = [np.flatnonzero(counts[patch] > rank) for rank in range(max(counts.max(), 1))]
    seeds = np.concatenate([first[patch[cell]] + rank for rank, cell in enumerate(cells)])
    found, examined = problems.solve_and_examine(
        np.concatenate(cells), anchored.state.take(seeds, axis=1)
    )
    keep = problems.firsts(found)
    return Found(*where(keep, found)), Examined(*where(keep, examined))


def _scatter(problems: Problems, layout: Layout, found: Found, starts: int) -> Found:
    """Random starts spread evenly over the tile, and at least one in each cell that has nothing."""
    count = len(layout.order)
    even = layout.order[np.arange(starts) * count // starts]
    idle = np.bincount(np.concatenate([even, found.problem]), minlength=count) == 0
    return _explore(problems, found, np.concatenate([even, np.flatnonzero(idle)]), seed=0)


def _explore(problems: Problems, found: Found, cells: np.ndarray, seed: int) -> Found:
    """A random start in each of `cells`, on the scales of what has been `found`."""
    sample = found.take(np.arange(0, len(found.problem), 1 + len(found.problem) // 256))
    return problems.explore(cells, 1, problems.scales(sample), np.random.default_rng(seed))


def _rough(problems: Problems, layout: Layout, found: Found) -> np.ndarray:
    """The cells whose equilibria differ from a neighbour's in number, or by a jump."""
    count, sets = len(layout.order), problems.sets
    present = problems.present[:, 0]
    level = np.arcsinh(found.state[sets.signed] / sets.typical[sets.signed, None])
    level = np.concatenate([level, np.log(found.state[present & ~sets.signed])])
    marks = _ONE_MORE + np.sqrt(np.linspace(0.3, 1.7, len(level))) @ level * ~found.continuum
    summary = np.bincount(found.problem, marks, minlength=count)
    jumps = np.abs(summary[layout.neighbours] - summary).max(axis=0)
    sample = jumps[summary > 0][:: 1 + count // 512]
    usual = np.median(sample) if len(sample) else 0
    return jumps > np.clip(_UNUSUAL * usual, _LEAST_JUMP, _MOST_JUMP)


def _spread(problems: Problems, layout: Layout, found: Found, fresh: Found) -> tuple[Found, bool]:
    """Try `fresh` equilibria in the neighbouring cells, and so on until nothing new turns up."""
    before = len(found.problem)
    while len(fresh.problem):
        cells = layout.neighbours[:, fresh.problem].ravel()
        reached = problems.solve(cells, np.tile(fresh.state, len(layout.neighbours)))
        found, fresh = _merge(problems, found, reached)
    return found, len(found.problem) > before


def _merge(problems: Problems, found: Found, more: Found) -> tuple[Found, Found]:
    """All the distinct equilibria, and those among them that only `more` had."""
    touched = np.zeros(len(problems.cell), dtype=bool)
    touched[more.problem] = True
    known = _within(found, touched)
    fresh = problems.unknown(known, more)
    return found.join(fresh) if len(fresh.problem) else found, fresh


def _within(found: Found, cells: np.ndarray) -> Found:
    return found.take(np.flatnonzero(cells[found.problem]))
