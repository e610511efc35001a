"""Communities, as names ("S+I") and as masks over the states."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._model.base import Model
from .._model.system import populations
from .._support.errors import InputError, unknown_name
from .parameter_sets import ParameterSets

MAX_COMMUNITIES = 4096
_ALWAYS_SEARCHED = 4  # with up to this many populations, no community is ruled out beforehand
_PROBES = 8


def community_name(model: Model, present: Any) -> str:
    """The name of a mask, or of the community of a state: its nonzero and its signed states."""
    present = (np.asarray(present) != 0) | ~populations(model)
    return "+".join(itertools.compress(model.states, present)) or "none"


def community_mask(model: Model, name: str) -> np.ndarray:
    """Which states are present in the community `name`, whose states may come in any order."""
    if not isinstance(name, str):
        raise InputError(f'A community is a name such as "{"+".join(model.states)}", not {name!r}.')
    empty = name.strip() == "none" and "none" not in model.states
    members = [] if empty else [part.strip() for part in name.split("+")]
    for member in members:
        if member not in model.states:
            raise InputError(f"Community {name!r}: {unknown_name('state', member, model.states)}")
    return np.array([state in members for state in model.states]) | ~populations(model)


def community_names(
    model: Model,
    communities: str | Iterable[str] | None = None,
    values: Mapping[str, np.ndarray] | None = None,
) -> list[str]:
    """`communities` checked and in their usual spelling; for None, all that can be at rest.

    `values` are other parameter values (cell,) at which the answer must hold.
    """
    if communities is None:
        return [community_name(model, mask) for mask in _possible(ParameterSets.of(model, values))]
    given = [communities] if isinstance(communities, str) else list(communities)
    if not given:
        raise InputError("The list of communities is empty. Name one, or pass None for all.")
    return list(dict.fromkeys(community_name(model, community_mask(model, c)) for c in given))


def _possible(sets: ParameterSets) -> list[tuple[bool, ...]]:
    """The masks worth searching, smallest first."""
    if (~sets.signed).sum() <= _ALWAYS_SEARCHED:
        masks = set(itertools.product(*[[True] if s else [True, False] for s in sets.signed]))
    else:
        masks = _closed(sets)
    return sorted(masks, key=lambda mask: (sum(mask), [not present for present in mask]))


def _closed(sets: ParameterSets) -> set[tuple[bool, ...]]:
    """The communities that feed no absent state, found by adding one state at a time."""
    n = len(sets.signed)
    masks: set[tuple[bool, ...]] = set()
    trial = sets.signed[None]
    while len(trial):
        fed = _fed(sets, trial)
        closed = [
            mask for mask in map(tuple, trial[~fed.any(axis=1)].tolist()) if mask not in masks
        ]
        masks.update(closed)
        if len(masks) > MAX_COMMUNITIES:
            raise InputError(
                f"{sets.model.name} has more than {MAX_COMMUNITIES} possible communities, too "
                "many to search. Name those that you want with `communities`."
            )
        larger = np.array(closed, dtype=bool).reshape(-1, 1, n) | np.eye(n, dtype=bool)
        following = np.concatenate([(trial | fed)[fed.any(axis=1)], larger.reshape(-1, n)])
        unseen = set(map(tuple, following.tolist())) - masks
        trial = np.array(sorted(unseen), dtype=bool).reshape(-1, n)
    return masks


def _fed(sets: ParameterSets, masks: np.ndarray) -> np.ndarray:
    """For each mask, the absent states that grow from nothing at every point probed."""
    count, n = sets.parameters.shape[1], len(sets.signed)
    random = np.random.default_rng(0)
    points = sets.typical[:, None] * 10 ** random.uniform(-3, 3, (n, _PROBES))
    points[sets.signed] *= (-1) ** np.arange(_PROBES)
    # A source that is switched off in some cell is off where a parameter is nearest to zero.
    weakest = np.abs(sets.parameters).argmin(axis=1)
    probed = np.unique(np.concatenate([weakest, [0, count - 1]])).astype(int)
    states = (masks.T[:, :, None] * points[:, None]).reshape(n, -1)
    fed = ~masks
    for cell in probed:
        rates = sets.examine(np.full(states.shape[1], cell), states).rates
        fed = fed & (rates.reshape(n, -1, _PROBES) > 0).all(axis=2).T
    return fed
