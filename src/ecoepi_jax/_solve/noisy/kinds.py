"""What each state's noise does near zero, read from its terms."""

import collections
import dataclasses
import enum
from typing import Any

import jax
import numpy as np

from ..._model import Model
from ..._model.noise import OWN, coefficients, entries, noise_program
from ..._model.program import Program, Step
from ..._model.signs import vanishing_order
from ..._model.structure import once_for_equations, structure
from ..._model.terms import Terms, expand
from ..roles import roles


class Kind(enum.Enum):
    NONE = enum.auto()
    GEOMETRIC = enum.auto()  # a multiple of the state, and apart from all other noise
    PROPORTIONAL = enum.auto()  # it vanishes at least as fast as its population
    ROOT = enum.auto()  # it vanishes more slowly, and so can end its population
    FREE = enum.auto()  # additive, of a signed state, or unreadable


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The noise of a model, whatever its parameters' values. States are given by number."""

    kinds: tuple[Kind, ...]
    places: tuple[tuple[int, int], ...]  # of each coefficient: its state, and its process
    vanishes_with: tuple[frozenset[int], ...]  # for each coefficient, among the ROOT states
    moving: frozenset[int]  # the states whose noise changes a coefficient within a step
    groups: tuple[int, ...]  # for each process; none changes a coefficient of another in its group
    stored: tuple[int, ...]  # those whose past is read
    runs_out: frozenset[int]  # those that their rate can take to zero, and no further

    @property
    def processes(self) -> int:
        return 1 + max(process for _, process in self.places)

    def of_kind(self, *kinds: Kind) -> list[int]:
        return [state for state, kind in enumerate(self.kinds) if kind in kinds]


@once_for_equations
def layout(model: Model) -> Layout:
    numbers: dict[Any, int] = {}
    places = tuple(
        (model.states.index(x.state), numbers.setdefault(x.process or (x.state, OWN), len(numbers)))
        for x in entries(model)
    )
    noisy, read = frozenset(state for state, _ in places), _terms(model)
    kinds = [Kind.FREE if state in noisy else Kind.NONE for state in range(len(model.states))]
    vanishes_with, moving = (frozenset[int](),) * len(places), noisy
    reads = [noisy] * len(places)
    if read is not None:
        for state in noisy:
            kinds[state] = _kind(read, places, state, model.states[state] in model.signed)
        roots = [state for state in noisy if kinds[state] == Kind.ROOT]
        vanishes_with = tuple(
            frozenset(x for x in roots if not vanishing_order(read, value, {x}) <= 0)
            for value in read.rates
        )
        reads = [noisy & {x for term in value for x in read.reads(term)} for value in read.rates]
        moving = frozenset(x for states in reads for x in states if kinds[x] != Kind.GEOMETRIC)
    rest = _groups(places, reads), _stored(model), _runs_out(model)
    return Layout(tuple(kinds), places, vanishes_with, moving, *rest)


def _groups(places: tuple[tuple[int, int], ...], reads: list[frozenset[int]]) -> tuple[int, ...]:
    """One derivative serves a whole group, so that many species need no more than one does."""
    moved, read, groups = collections.defaultdict(set), collections.defaultdict(set), []
    for (state, process), states in zip(places, reads, strict=True):
        moved[process].add(state)
        read[process] |= states
    for j in range(len(moved)):
        taken = {x for k, x in enumerate(groups) if moved[j] & read[k] or moved[k] & read[j]}
        groups.append(min(set(range(j + 1)) - taken))
    return tuple(groups)


def _terms(model: Model) -> Terms | None:
    """The coefficients as `rates`. Noise moves the past no more, but may move where it is read."""
    if (program := noise_program(model)) is None:
        return None
    steps = tuple(
        Step("table", step.inputs, f"past {i}") if step.operation == "past" else step
        for i, step in enumerate(program.steps)
    )
    read = expand(model.states, Program(steps, program.results), {})
    return None if isinstance(read, str) else read


def _kind(read: Terms, places: tuple[tuple[int, int], ...], state: int, signed: bool) -> Kind:
    noisy = {owner for owner, _ in places}
    own = [value for value, (owner, _) in zip(read.rates, places, strict=True) if owner == state]

    def is_apart(owner: int, product: Any) -> bool:
        if owner != state:
            return state not in read.reads(product)
        rest = tuple(factor for factor in product if factor != (state, 1))
        return len(rest) < len(product) and not read.reads(rest) & noisy

    if all(is_apart(o, p) for value, (o, _) in zip(read.rates, places, strict=True) for p in value):
        return Kind.GEOMETRIC
    orders = [vanishing_order(read, value, {state}) for value in own]
    if signed or any(order <= 0 for order in orders):
        return Kind.FREE
    return Kind.PROPORTIONAL if all(order >= 1 for order in orders) else Kind.ROOT


def _stored(model: Model) -> tuple[int, ...]:
    found = set(structure(model).lag_states)

    def trace(y: Any) -> None:
        def past(state: str, delay: Any) -> Any:
            found.add(model.states.index(state))
            return y[0]

        coefficients(model, y[0], y, past)

    with np.errstate(all="ignore"):
        jax.eval_shape(trace, np.ones(len(model.states)))
    return tuple(sorted(found))


def _runs_out(model: Model) -> frozenset[int]:
    known = roles(model)
    if (read := known.terms) is None:
        return frozenset()
    return frozenset(
        state
        for state in map(int, np.flatnonzero(known.exhaustible))
        if not known.stock[state]
        and not any(
            number < 0 and vanishing_order(read, {product: 1}, {state}) <= 0
            for product, number in read.rates[state].items()
            if product not in known.harvests[state]
        )
    )
