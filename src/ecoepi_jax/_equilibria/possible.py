"""The communities that can be at rest, from the signs of the terms in the rates.

A community cannot rest if some rate has only terms of one sign there. States are decided one at a
time, and a partial choice that already fails rules out every community that would complete it.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from .._model.reduced import kept, totals, whole
from .._model.signs import ANY, POSITIVE, ZERO, Signs, SignSets
from .._model.terms import terms
from .._support.errors import InputError
from .parameter_sets import ParameterSets

MAX_COMMUNITIES = 4096
_UNDECIDED = ZERO | POSITIVE
_PROBES = 8  # points at which the rates of a model that cannot be read are tried

Masks = Bool[np.ndarray, "community state"]


def possible(sets: ParameterSets) -> Masks:
    """The communities to search. Where many lie in one continuum, three stand for them all."""
    if (signs := _signs(sets)) is None:
        return unfed(sets)
    n, found = len(sets.signed), []
    choices = np.where(sets.signed, ANY, _UNDECIDED).astype(np.uint8)[:, None]
    # States that change even when alone go first: without them, all the rest may be idle.
    alone = signs.of_rates(_states(sets, np.eye(n, dtype=bool))).diagonal() != ZERO
    for state in np.argsort(~alone, kind="stable"):
        choices = _narrowed(signs, choices)
        idle = (signs.of_rates(choices) == ZERO).all(axis=0)
        resting, choices = choices[:, idle].T, choices[:, ~idle]
        # All the rest present, unless a total forbids it: then those of the start, or none.
        for rest in (True, sets.start > 0, False):
            found.append(np.where(resting == _UNDECIDED, rest, resting != ZERO))
        open_ = choices[state] == _UNDECIDED
        choices = np.hstack([choices[:, ~open_], *_both_ways(choices[:, open_], state)])
        _refuse_too_many(sets, choices.shape[1] // 2)
    masks = np.unique(np.vstack([*found, _narrowed(signs, choices).T != ZERO]), axis=0)
    masks = masks[_hold_their_totals(sets, masks)]
    _refuse_too_many(sets, len(masks))
    return masks


def can_rest(sets: ParameterSets, masks: Masks) -> Bool[np.ndarray, " community"]:
    """False for the communities that certainly have no equilibrium in any of the `sets`."""
    signs = _signs(sets)
    return _can_rest(signs, _states(sets, masks)) if signs else np.ones(len(masks), dtype=bool)


def is_idle(sets: ParameterSets, masks: Masks) -> Bool[np.ndarray, " community"]:
    """True for the communities in which every rate is zero, whatever the sizes."""
    if (signs := _signs(sets)) is None:
        return np.zeros(len(masks), dtype=bool)
    return (signs.of_rates(_states(sets, masks)) == ZERO).all(axis=0)


def unfed(sets: ParameterSets) -> Masks:
    """The communities that feed no absent state, found by adding one state at a time."""
    n, masks, trial, feeding = len(sets.signed), set(), sets.signed[None], _feeding(sets)
    while len(trial):
        fed = feeding(trial)
        closed = set(map(tuple, trial[~fed.any(axis=1)].tolist())) - masks
        masks.update(closed)
        _refuse_too_many(sets, len(masks))
        larger = np.array(list(closed), dtype=bool).reshape(-1, 1, n) | np.eye(n, dtype=bool)
        following = np.concatenate([(trial | fed)[fed.any(axis=1)], larger.reshape(-1, n)])
        unseen = set(map(tuple, following.tolist())) - masks
        trial = np.array(sorted(unseen), dtype=bool).reshape(-1, n)
    return np.array(sorted(masks), dtype=bool).reshape(-1, n)


def with_fed(sets: ParameterSets) -> Callable[[Masks], Masks]:
    """A function that adds to each community all the states that would then grow from nothing."""
    feeding = _feeding(sets)

    def completed(masks: Masks) -> Masks:
        while (fed := feeding(masks)).any():
            masks = masks | fed
        return masks

    return completed


def _hold_their_totals(sets: ParameterSets, masks: Masks) -> np.ndarray:
    """False for the communities without any member of a total that is not zero."""
    holds, model = np.ones(len(masks), dtype=bool), whole(sets.model)
    for total in () if sets.varied else totals(sets.model):
        if not total.integrals and total.at_start(model):
            holds &= masks[:, np.isin(kept(sets.model), list(total.weights))].any(axis=1)
    return holds


def _feeding(sets: ParameterSets) -> Callable[[Masks], Masks]:
    """A function that gives, for each community, the absent states that grow from nothing."""
    if (signs := _signs(sets)) is None:
        return functools.partial(_fed_at_probes, sets)
    return lambda masks: ~masks & (signs.of_rates(_states(sets, masks)) == POSITIVE).T


def _fed_at_probes(sets: ParameterSets, masks: Masks) -> Masks:
    count, n = sets.parameters.shape[1], len(sets.signed)
    random = np.random.default_rng(0)
    points = sets.typical[:, None] * 10 ** random.uniform(-3, 3, (n, _PROBES))
    points[sets.signed] *= (-1) ** np.arange(_PROBES)
    # A source that is switched off in some cell is off where a parameter is nearest to zero.
    weakest = np.abs(sets.parameters).argmin(axis=1)
    states, fed = (masks.T[:, :, None] * points[:, None]).reshape(n, -1), ~masks
    for cell in np.unique(np.concatenate([weakest, [0, count - 1]])).astype(int):
        rates = sets.examine(np.full(states.shape[1], cell), states).rates
        fed = fed & (rates.reshape(n, -1, _PROBES) > 0).all(axis=2).T
    return fed


def _signs(sets: ParameterSets) -> Signs | None:
    read = terms(sets.model)
    return Signs(read, sets.model, sets.columns()) if read else None


def _states(sets: ParameterSets, masks: Masks) -> SignSets:
    return np.where(sets.signed, ANY, np.where(masks, POSITIVE, ZERO)).T


def _can_rest(signs: Signs, states: SignSets) -> np.ndarray:
    return np.asarray((signs.of_rates(states) & ZERO).all(axis=0))


def _both_ways(choices: SignSets, state: np.ndarray | int) -> list[SignSets]:
    """`choices` with `state`, which may differ between them, absent and then present."""
    chosen = np.arange(len(choices))[:, None] == state
    return [np.where(chosen, np.uint8(sign), choices) for sign in (ZERO, POSITIVE)]


def _narrowed(signs: Signs, choices: SignSets) -> SignSets:
    """The `choices` that can rest, with each state decided that can only go one way."""
    while True:
        choices = choices[:, _can_rest(signs, choices)]
        state, choice = np.nonzero(choices == _UNDECIDED)
        absent, present = (_can_rest(signs, way) for way in _both_ways(choices[:, choice], state))
        if (absent & present).all():
            return choices
        choices[state, choice] = absent * ZERO + present * POSITIVE
        choices = choices[:, choices.all(axis=0)]


def _refuse_too_many(sets: ParameterSets, count: int) -> None:
    if count > MAX_COMMUNITIES:
        raise InputError(
            f"{sets.model.name} has more than {MAX_COMMUNITIES} possible communities, too "
            "many to search. Name those that you want with `communities`."
        )
