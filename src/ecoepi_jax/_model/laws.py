"""What a model conserves, and which of its states nothing reads, at given parameter values.

The facts are derived exactly but for one question, whether a coefficient is zero, which is put to
the values. So births that happen to equal deaths conserve a total, and the same facts hold at all
values that give the same answers.
"""

import collections
import dataclasses
import functools
import operator
import random
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .algebra import Product, Sum, TooManyTermsError
from .base import Model, is_traced
from .flows import find_totals
from .sums import Values
from .terms import Terms, terms, why_unread
from .totals import Total

_REMEMBERED = 64  # derivations for each model, which differ in the coefficients that are zero


@dataclasses.dataclass(frozen=True, eq=False)
class Laws:
    """The same facts are always the same object, so it can be a static argument of `jit`."""

    totals: tuple[Total, ...] = ()  # of the states that are not counters
    counters: tuple[int, ...] = ()  # states that only counters read, and not even themselves
    # For each counter that a total ties to the other states, that total. The rest may grow.
    ledgers: Mapping[int, Total] = dataclasses.field(default_factory=dict)
    # States that only followers read, and that only fill and decay: juveniles, and all counters.
    followers: tuple[int, ...] = ()


NO_LAWS = Laws()
_TOO_LONG = Laws()  # none is known, because the elimination had too many terms


class _Derivation(NamedTuple):
    laws: Laws
    answers: list[tuple[Sum, bool]]  # coefficients, and whether each was zero
    pivots: list[Sum]  # there can be another total only where one of these is zero


def laws(model: Model) -> Laws:
    """The laws at the model's values. A traced parameter counts as having no special value.

    A model whose equations cannot be read has none.
    """
    read = terms(model)
    return _derivation(read, _known_values(read, model)).laws if read else NO_LAWS


def why_no_laws(model: Model) -> str | None:
    """A sentence on why the laws of `model` are not known; None if they are."""
    too_long = laws(model) is _TOO_LONG
    return "The search for totals has too many terms." if too_long else why_unread(model)


def general_laws(model: Model, varied: tuple[Any, ...] | None = None) -> Laws:
    """The laws that hold whatever the `varied` parameters are, by default all of them."""
    if not (read := terms(model)):
        return NO_LAWS
    return _derivation(
        read, _known_values(read, model, _names(read) if varied is None else varied)
    ).laws


def special_parameters(model: Model) -> tuple[str, ...]:
    """The parameters for which any change, such as of births that equal deaths, ends a law."""
    present = laws(model)
    if present is general_laws(model):
        return ()

    def kept(other: Laws) -> bool:
        return other.counters == present.counters and len(other.totals) == len(present.totals)

    return tuple(name for name in model.parameters if not kept(general_laws(model, (name,))))


def may_hide_a_total(model: Model) -> Any:
    """Whether traced parameters have special values, which `laws` could not see."""
    if not (read := terms(model)):
        return False
    values, pivots = read.values(model), _derivation(read, _known_values(read, model)).pivots
    return functools.reduce(operator.or_, (values.rounded(p) == 0 for p in pivots), False)


def laws_by_cell(
    model: Model, columns: Mapping[str, np.ndarray], count: int
) -> dict[Laws, np.ndarray]:
    """The totals and counters among `count` parameter sets, each with the mask of those sets."""
    if not (read := terms(model)):
        return {NO_LAWS: np.ones(count, dtype=bool)}
    values, left = read.values(model, columns=columns), np.ones(count, dtype=bool)
    found = collections.defaultdict(lambda: np.zeros(count, dtype=bool))
    while left.any():
        first = left.argmax()
        cell = {name: column[first] for name, column in columns.items()}
        derivation = _derivation(read, read.values(model, columns=cell))
        alike = left & _agrees(derivation, values)
        alike[first] = True
        held = derivation.laws
        found[held if held.totals or held.counters else NO_LAWS] |= alike
        left &= ~alike
    return dict(found)


def _names(read: Terms) -> tuple[Any, ...]:
    return tuple(atom.name for atom in read.algebra.atoms if atom.kind == "parameter")


def _known_values(read: Terms, model: Model, unknown: tuple[Any, ...] = ()) -> Values:
    """The model's values, with random ones for those that are `unknown` or traced."""
    given, known = read.values(model), {}
    for name in _names(read):
        value: Any = None if name in unknown else given.constant(name)
        generic = value is None or is_traced(value)
        known[name] = random.Random(str(name)).uniform(0.1, 0.9) if generic else float(value or 0)
    return read.values(model, columns={name: np.float64(x) for name, x in known.items()})


def _agrees(derivation: _Derivation, values: Values) -> Any:
    answers = ((values.rounded(sum_) == 0) == zero for sum_, zero in derivation.answers)
    return functools.reduce(np.logical_and, answers, True)


def _derivation(read: Terms, values: Values) -> _Derivation:
    earlier = _derivations(read)
    for derivation in list(earlier):
        if _agrees(derivation, values):
            return derivation
    answers: dict[frozenset, tuple[Sum, bool]] = {}

    def vanishes(coefficient: Sum) -> bool:
        if coefficient.keys() <= {()}:
            return not coefficient
        key = frozenset(coefficient.items())
        if key not in answers:
            answers[key] = coefficient, bool(values.rounded(coefficient) == 0)
        return answers[key][1]

    with read.algebra.working():
        try:
            found, pivots = _derive(read, vanishes)
        except TooManyTermsError:
            found, pivots = _TOO_LONG, []
        else:
            known = NO_LAWS, *(each.laws for each in earlier)
            found = next((old for old in known if _key(old) == _key(found)), found)
        derivation = _Derivation(found, list(answers.values()), pivots)
        earlier.append(derivation)
    return derivation


@functools.lru_cache(maxsize=256)
def _derivations(read: Terms) -> collections.deque[_Derivation]:
    return collections.deque(maxlen=_REMEMBERED)


def _key(found: Laws) -> tuple[Any, ...]:
    totals = [(t.weights, t.integrals) for t in (*found.totals, *found.ledgers.values())]
    return totals, found.counters, tuple(found.ledgers), found.followers


def _derive(read: Terms, vanishes: Callable[[Sum], bool]) -> tuple[Laws, list[Sum]]:
    if read.jumps is None:
        return NO_LAWS, []
    live = [
        [
            product
            for change in changes
            for product, c in read.algebra.collected(change).items()
            if not vanishes(c)
        ]
        for changes in zip(read.rates, *read.jumps, strict=True)
    ]
    counters, followers = _unread(read, live, False), _unread(read, live, True)
    totals, pivots = find_totals(read, counters, vanishes)
    # Counters that share what is left of a total, as the recovered and the vaccinated do, cannot
    # grow for ever, and no total gives each its value. So they are states like any other.
    shared = {
        state
        for total in totals.values()
        if len(members := total.weights.keys() & counters) > 1
        and all(_is_positive(total.weights[i]) and _is_positive(read.rates[i]) for i in members)
        for state in members
    }
    if shared:
        counters = tuple(state for state in counters if state not in shared)
        totals, pivots = find_totals(read, counters, vanishes)
    own = tuple(total for state, total in totals.items() if state not in counters)
    if len(own) + len(counters) == len(live) and not any(total.integrals for total in own):
        own = ()  # nothing moves at all: that is a continuum, and has no stability to judge
    ledgers = {i: t for i, t in totals.items() if t.weights.keys() & counters == {i}}
    return Laws(own, counters, ledgers, followers), pivots


def _is_positive(value: Sum) -> bool:
    return all(number > 0 for number in value.values())


def _unread(read: Terms, live: list[list[Product]], may_decay: bool) -> tuple[int, ...]:
    """The states that no other state depends on, and that depend on themselves at most by decay."""
    reads = [frozenset().union(*map(read.reads, products)) for products in live]

    def passive(state: int) -> bool:
        own = [product for product in live[state] if state in read.reads(product)]
        decays = all(
            (state, 1) in product and state not in read.reads(tuple({*product} - {(state, 1)}))
            for product in own
        )
        return not own or (may_decay and decays and len(own) < len(live[state]))

    kept = set(range(len(live)))
    while leaving := {
        state
        for state in kept
        if not any(state in reads[other] for other in kept - {state}) and passive(state)
    }:
        if leaving == kept:  # with nothing else left, these are the model
            break
        kept -= leaving
    return tuple(sorted(set(range(len(live))) - kept))
