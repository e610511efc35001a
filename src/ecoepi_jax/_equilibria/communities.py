"""Communities, as names ("S+I") and as masks over the states."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._model.base import Model
from .._model.reduced import kept, ledgers, whole
from .._model.signs import POSITIVE, ZERO, Signs
from .._model.system import populations
from .._model.terms import terms
from .._support.errors import InputError, unknown_name
from .parameter_sets import ParameterSets
from .possible import Masks, possible, unfed

_ALL_LISTED = 4  # with up to this many populations, a map lists every community


def community_name(model: Model, present: Any) -> str:
    """The name of a mask, or of the community of a state: its nonzero and its signed states.

    A reduced model's counters are named where a total ties them down and something feeds them.
    """
    members = np.zeros(len(whole(model).states), dtype=bool)
    members[kept(model)] = (np.asarray(present) != 0) | ~populations(model)
    if (stocks := list(ledgers(model))) and (read := terms(whole(model))):
        signs = Signs(read, whole(model), steady=False)
        members[stocks] = (
            signs.of_rates(np.where(members, POSITIVE, ZERO)[:, None])[stocks, 0] != ZERO
        )
    return "+".join(itertools.compress(whole(model).states, members)) or "none"


def community_mask(model: Model, name: str) -> np.ndarray:
    """Which states are present in the community `name`, whose states may come in any order.

    It may name the counters that a reduced model lacks.
    """
    states = whole(model).states
    if not isinstance(name, str):
        raise InputError(f'A community is a name such as "{"+".join(states)}", not {name!r}.')
    empty = name.strip() == "none" and "none" not in states
    members = [] if empty else [part.strip() for part in name.split("+")]
    for member in members:
        if member not in states:
            raise InputError(f"Community {name!r}: {unknown_name('state', member, states)}")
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
        return _in_order(model, possible(ParameterSets.of(model, values)))
    given = [communities] if isinstance(communities, str) else list(communities)
    if not given:
        raise InputError("The list of communities is empty. Name one, or pass None for all.")
    return list(dict.fromkeys(community_name(model, community_mask(model, c)) for c in given))


def listed_communities(model: Model, values: Mapping[str, np.ndarray]) -> list[str]:
    """The communities that a map has a place for, whether or not they can be at rest."""
    sets = ParameterSets.of(model, values)
    if (~sets.signed).sum() > _ALL_LISTED:
        return _in_order(model, unfed(sets))
    masks = itertools.product(*[[True] if signed else [True, False] for signed in sets.signed])
    return _in_order(model, np.array(list(masks)))


def _in_order(model: Model, masks: Masks) -> list[str]:
    """Their names, smallest first."""
    ordered = sorted(masks, key=lambda mask: (mask.sum(), (~mask).tolist()))
    return [community_name(model, mask) for mask in ordered]
