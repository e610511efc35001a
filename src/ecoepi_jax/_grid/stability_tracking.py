"""The equilibria of one community in every cell of a tile.

A thorough search of each cell would cost a hundred times more than its roots. So only anchors get
one, and what is found spreads from cell to cell. Random starts are scattered over the other
cells, and those that differ sharply from a neighbour are searched again.
"""

import numpy as np

from .._equilibria.newton import Examined
from .._equilibria.search import Found, Problems
from .._support.batches import where
from .stability_layout import Layout

_SEARCH_STARTS = 2048  # shared between the cells of one search
_FEWEST_STARTS, _MOST_STARTS = 14, 256  # in one search of one cell


def track(problems: Problems, layout: Layout, starts: int) -> tuple[Found, Examined]:
    """The distinct equilibria in each cell, with about `starts` scattered starts in all."""
    anchored = problems.search(layout.anchors, _share(_SEARCH_STARTS, len(layout.anchors)))
    first, examined = _from_anchors(problems, layout, anchored)
    found, _ = _merge(problems, first, _scatter(problems, layout, first, starts))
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
    for _ in range(4):
        rough = _rough(problems, layout, found) & ~searched
        if not rough.any():
            break
        found, grown = _spread(problems, layout, found, _within(found, rough))
        if grown:
            rough = _rough(problems, layout, found) & ~searched
        searched |= rough
        more = problems.search(
            np.flatnonzero(rough), _share(_SEARCH_STARTS, rough.sum()), _within(found, rough)
        )
        found, fresh = _merge(problems, found, more)
        if not len(fresh.problem):
            break
        found, _ = _spread(problems, layout, found, fresh)
    return found


def _from_anchors(problems: Problems, layout: Layout, anchored: Found) -> tuple[Found, Examined]:
    """Each cell's equilibria, starting from those of its anchor."""
    anchored = anchored.take(np.argsort(anchored.problem, kind="stable"))
    first = np.searchsorted(anchored.problem, layout.anchors)
    counts = np.diff(first, append=len(anchored.problem))
    patch = layout.patches[0]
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
    cells = np.concatenate([even, np.flatnonzero(idle)])
    sample = found.take(np.arange(0, len(found.problem), 1 + len(found.problem) // 256))
    return problems.explore(cells, 1, problems.scales(sample), np.random.default_rng(0))


def _rough(problems: Problems, layout: Layout, found: Found) -> np.ndarray:
    """The cells whose equilibria differ from a neighbour's in number, or by a jump."""
    count, sets = len(layout.order), problems.sets
    present = problems.present[:, 0]
    level = np.arcsinh(found.state[sets.signed] / sets.typical[sets.signed, None])
    level = np.concatenate([level, np.log(found.state[present & ~sets.signed])])
    # One number stands for a cell's equilibria: each adds much, and its position a little.
    marks = 1e3 + np.sqrt(np.linspace(0.3, 1.7, len(level))) @ level * ~found.continuum
    summary = np.bincount(found.problem, marks, minlength=count)
    jumps = np.abs(summary[layout.neighbours] - summary).max(axis=0)
    sample = jumps[summary > 0][:: 1 + count // 512]
    usual = np.median(sample) if len(sample) else 0
    return jumps > np.clip(8 * usual, 0.02, 0.3)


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
