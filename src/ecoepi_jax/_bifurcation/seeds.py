"""Equilibria across a range, from which its branches are followed."""

from typing import NamedTuple

import numpy as np

from .._equilibria.communities import community_mask, listed_communities
from .._equilibria.parameter_sets import ParameterSets
from .._equilibria.search import MAX_EQUILIBRIA, Problems
from .taylor import Family

_EVEN_SLICES = 16
_SLICES_A_DECADE = 2
_OFFSET = 0.4301  # bifurcations favour round numbers, and a branch cannot start on one


class Seeds(NamedTuple):
    """Isolated equilibria, a typical size for each state, and what else the search met."""

    values: np.ndarray
    states: np.ndarray
    present: np.ndarray
    typical: np.ndarray
    notes: list[tuple[str, str]]  # a community, and a sentence about it


def find_seeds(family: Family, span: np.ndarray, within: np.ndarray) -> Seeds:
    """The equilibria, on slices of the range, of each community made of the states `within`."""
    model, (name,) = family.model, family.names
    values = _slices(span[0], span[1], model.parameters[name])
    sets = ParameterSets.of(model, {name: values})
    names = listed_communities(model, {name: values[:-2]})
    names = [each for each in names if not np.any(community_mask(model, each) & ~within)]
    masks = np.array([community_mask(model, each) for each in names], dtype=bool)
    masks = masks.reshape(len(names), len(within))
    if not names:
        return Seeds(np.zeros(0), np.zeros(masks.shape), masks, sets.typical, [])
    cell, community = np.divmod(np.arange(len(values) * len(names)), len(names))
    problems = Problems(sets, cell, masks[community].T)
    found = problems.search(np.arange(len(cell)), int(np.clip(512 // len(names), 16, 96)))
    found = found.take(np.argsort(found.problem, kind="stable"))
    notes = []
    for index, label in enumerate(names):
        # The last three slices are at round numbers, where a rate may be zero or two rates equal.
        mine = (community[found.problem] == index) & (cell[found.problem] < len(values) - 3)
        if np.any(mine & found.continuum):
            text = "form a continuum, which is not followed"
            notes.append((label, f"The equilibria of {label} {text}."))
        if np.bincount(found.problem[mine], minlength=1).max() >= MAX_EQUILIBRIA:
            text = f"has {MAX_EQUILIBRIA} or more equilibria; some branches are left out"
            notes.append((label, f"{label} {text}."))
    found = found.take(np.flatnonzero(~found.continuum))
    typical = typical_sizes(sets, found.state)
    index = found.problem
    return Seeds(values[cell[index]], found.state.T, masks[community[index]], typical, notes)


def _slices(low: float, high: float, own: float) -> np.ndarray:
    """Values spread evenly, then by decades, then the model's own, and last the two ends."""
    even = low + (high - low) * (np.arange(_EVEN_SLICES) + _OFFSET) / _EVEN_SLICES
    sizes = max(-low, high) * 10 ** (-(np.arange(2, 24) + _OFFSET) / _SLICES_A_DECADE)
    if low <= 0 <= high:
        sizes = sizes[: 3 * _SLICES_A_DECADE]
    decades = np.concatenate([sizes, -sizes])
    decades = decades[(low < decades) & (decades < high)]
    middle_first = even[np.argsort(np.abs(even - even.mean()))]
    return np.concatenate([middle_first, decades, [np.clip(own, low, high), low, high]])


def typical_sizes(sets: ParameterSets, states: np.ndarray) -> np.ndarray:
    """The median size of each state (a row of `states`), or else its initial size."""
    initial = sets.typical
    # A signed state that rests at zero may be found at a rounding error instead.
    seen = np.abs(states) > 1e-10 * sets.floor
    rows = zip(np.abs(states), seen, initial, strict=True)
    return np.array([np.median(row[use]) if use.any() else size for row, use, size in rows])
