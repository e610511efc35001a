"""Equilibria across a range, from which its branches are followed."""

import itertools
from typing import NamedTuple

import numpy as np

from .._equilibria.communities import community_mask, listed_communities
from .._equilibria.parameter_sets import ParameterSets
from .._equilibria.possible import can_rest
from .._equilibria.search import MAX_EQUILIBRIA, Problems
from .._model.base import Model
from .._model.reduced import kept, totals, whole
from .._model.system import populations, structure
from .results import Branch, Diagram
from .taylor import Family

_EVEN_SLICES = 16
_SLICES_A_DECADE = 2
_STARTS = 512  # of the search on one slice, shared between the communities
_FEWEST_STARTS, _MOST_STARTS = 16, 96  # for one community
_ONE_SLICE = 4  # times as many if there is no other slice to make up for a miss, as in `equilibria`
_AT_ZERO = 1e-10  # of its typical size: a signed state that rests at zero is found within this
_OFFSET = 0.4301  # bifurcations favour round numbers, and a branch cannot start on one


class Seeds(NamedTuple):
    """Isolated equilibria, a typical size for each state, and what else the search met."""

    values: np.ndarray
    states: np.ndarray
    present: np.ndarray
    typical: np.ndarray
    notes: list[tuple[str, str]]  # a community, and a sentence about it


def moves_equilibria(model: Model, name: str) -> bool:
    """False for a parameter that only sets delays, and no total.

    If they depend on the state, it decides where they are positive, and so which equilibria count.
    """
    shape = structure(model)
    return name in shape.rate_parameters or bool(totals(model)) or shape.state_in_delays


def find_seeds(
    family: Family, span: np.ndarray, within: np.ndarray, wanted: list[str] | None
) -> Seeds:
    """The equilibria, on slices of the range, of each community made of the states `within`."""
    model, (name,) = family.model, family.names
    values = _slices(span[0], span[1], model.parameters[name])
    names = listed_communities(model, {name: values[:-2]})
    names = [each for each in names if not np.any(community_mask(model, each) & ~within)]
    count = int(np.clip(_STARTS // max(len(names), 1), _FEWEST_STARTS, _MOST_STARTS))
    usual = len(values) - 3  # the last are round numbers, where a rate may be zero or two equal
    if not moves_equilibria(model, name):  # so no branch starts from another, or within the range
        values, usual, count = values[:1], 1, _ONE_SLICE * count
        names = [each for each in names if wanted is None or each in wanted]
    sets = ParameterSets.of(model, {name: values})
    masks = np.array([community_mask(model, each) for each in names], dtype=bool)
    masks = masks.reshape(len(names), len(within))
    if names:
        possible = can_rest(sets, masks) & _defined(sets, masks)
        names, masks = list(itertools.compress(names, possible)), masks[possible]
    if not names:
        return Seeds(np.zeros(0), np.zeros(masks.shape), masks, sets.typical, [])
    # Lanes wait for their slowest, so each community's are kept together.
    community, cell = np.divmod(np.arange(len(values) * len(names)), len(values))
    problems = Problems(sets, cell, masks[community].T)
    found = problems.search(np.arange(len(cell)), count)
    found = found.take(np.lexsort((community[found.problem], cell[found.problem])))
    notes = []
    for index, label in enumerate(names):
        mine = (community[found.problem] == index) & (cell[found.problem] < usual)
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


def _defined(sets: ParameterSets, masks: np.ndarray) -> np.ndarray:
    """False for a community with a rate that divides by an absent population, on every slice."""
    slices = sets.parameters.shape[1]
    states = np.repeat((masks * sets.typical).T, slices, axis=1)
    rates = sets.examine(np.tile(np.arange(slices), len(masks)), states).rates
    return ~np.isinf(rates).any(axis=0).reshape(len(masks), slices).all(axis=1)


def seeds_on(diagram: Diagram, model: Model) -> Seeds:
    """A point of each branch of `diagram`, for the same equilibria under other delays."""
    rows = [_ordinary_row(branch) for branch in diagram]
    values = np.array([branch.values[row] for branch, row in zip(diagram, rows, strict=True)])
    states = np.array([branch.states[row] for branch, row in zip(diagram, rows, strict=True)])
    states = states.reshape(-1, len(whole(model).states))[:, kept(model)]
    typical = typical_sizes(ParameterSets.of(model), states.T)
    return Seeds(values, states, (states != 0) | ~populations(model), typical, [])


def _ordinary_row(branch: Branch) -> int:
    """The row about which the parameter moves most: far from folds, and from running away."""
    moves = np.abs(np.diff(branch.values))
    usual = ~np.isin(branch.values[1:-1], [point.value for point in branch.points])
    return 1 + int(np.argmax(np.minimum(moves[:-1], moves[1:]) * usual)) if len(usual) else 0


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
    seen = np.abs(states) > _AT_ZERO * sets.floor
    rows = zip(np.abs(states), seen, initial, strict=True)
    return np.array([np.median(row[use]) if use.any() else size for row, use, size in rows])
