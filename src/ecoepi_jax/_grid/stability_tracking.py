"""The equilibria of one community in every cell of a tile.

A thorough search of each cell would cost a hundred times more than its roots. So only anchors get
one, and what is found spreads from cell to cell. Random starts are scattered over the other
cells, and those that differ sharply from a neighbour are searched again.
"""

import numpy as np

from .._stability.search import Found, Problems
from .stability_layout import Layout

_ANCHOR_STARTS = 32
_ROUGH_STARTS = 16


def track(problems: Problems, layout: Layout, starts: int) -> Found:
    """The distinct equilibria in each cell, with about `starts` random starts in all."""
    found = _from_anchors(problems, layout, problems.search(layout.anchors, _ANCHOR_STARTS))
    found, _ = _merge(problems, found, _scatter(problems, layout, found, starts))
    searched = np.zeros(len(problems.cell), dtype=bool)
    for _ in range(4):
        rough = _rough(problems, layout, found) & ~searched
        if not rough.any():
            break
        found, grown = _spread(problems, layout, found, _within(found, rough))
        if grown:
            rough = _rough(problems, layout, found) & ~searched
        searched |= rough
        more = problems.search(np.flatnonzero(rough), _ROUGH_STARTS, _within(found, rough))
        found, fresh = _merge(problems, found, more)
        if not len(fresh.problem):
            break
        found, _ = _spread(problems, layout, found, fresh)
    return found


def _from_anchors(problems: Problems, layout: Layout, anchored: Found) -> Found:
    """Each cell's equilibria, starting from those of its anchor."""
    anchored = anchored.take(np.argsort(anchored.problem, kind="stable"))
    first = np.searchsorted(anchored.problem, layout.anchors)
    counts = np.diff(first, append=len(anchored.problem))
    patch = layout.patches[0]
    cells = [np.flatnonzero(counts[patch] > rank) for rank in range(max(counts.max(), 1))]
    seeds = np.concatenate([first[patch[cell]] + rank for rank, cell in enumerate(cells)])
    found = problems.solve(np.concatenate(cells), anchored.state.take(seeds, axis=1))
    return problems.distinct(found)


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
    count, cells = len(layout.order), problems.cells
    present = problems.present[:, 0]
    level = np.arcsinh(found.state[cells.signed] / cells.typical[cells.signed, None])
    level = np.concatenate([level, np.log(found.state[present & ~cells.signed])])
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
