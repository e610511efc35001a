"""The rates as a table of flows: which product of states enters which rate, and how long ago.

A weighted sum of the rates in which every flow cancels belongs to a conserved total. A flow that
leaves now and comes back after a delay cancels too, and is held in an integral meanwhile.
"""

import collections
from collections.abc import Callable, Collection, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

from .algebra import ONE, Algebra, Product, Sum, scaled
from .terms import Terms
from .totals import Integral, Total


class Entry(NamedTuple):
    """`coefficient` times `flow` as it was `delay` ago."""

    flow: Product
    coefficient: Sum
    delay: Sum


def find_totals(
    read: Terms, last: Collection[int], vanishes: Callable[[Sum], bool]
) -> tuple[dict[int, Total], list[Sum]]:
    """Gaussian elimination: a total for each rate that earlier ones add up to, and the pivots.

    The states in `last` come last, so that they are in no total of the others.
    """
    algebra = read.algebra
    table = [[e for e in entries if not vanishes(e.coefficient)] for entries in _flows(read)]
    uses = collections.Counter(flow for entries in table for flow in {e.flow for e in entries})

    def combined(target: dict[Any, Sum], factor: Sum, other: dict[Any, Sum]) -> dict[Any, Sum]:
        added = {key: algebra.times(factor, c) for key, c in other.items()}
        sums = {key: algebra.plus(target.get(key, {}), c) for key, c in added.items()}
        return {key: c for key, c in (target | sums).items() if not vanishes(c)}

    pivots: list[tuple[Product, dict[Product, Sum], dict[int, Sum]]] = []
    totals: dict[int, Total] = {}
    for state in sorted(range(len(table)), key=lambda state: state in last):
        row: dict[Any, Sum] = {}
        for entry in table[state]:
            row[entry.flow] = algebra.plus(row.get(entry.flow, {}), entry.coefficient)
        for event, jumps in enumerate(read.jumps or ()):  # a total must come through each event too
            row |= {(event, x): c for x, c in algebra.collected(jumps[state]).items()}
        row, weights = {flow: c for flow, c in row.items() if not vanishes(c)}, {state: ONE}
        for flow, other, its_weights in pivots:
            if flow in row:
                factor = scaled(algebra.over(row[flow], other[flow]), -1)
                row, weights = combined(row, factor, other), combined(weights, factor, its_weights)
                row.pop(flow, None)
        if row:  # the rarest flow leaves the least to eliminate later
            pivots.append((min(row, key=lambda flow: (uses[flow], len(row[flow]))), row, weights))
        else:
            totals[state] = Total(read, weights, _integrals(read, table, weights, vanishes))
    return totals, [row[flow] for flow, row, _ in pivots]


def _integrals(
    read: Terms, table: list[list[Entry]], weights: dict[int, Sum], vanishes: Callable[[Sum], bool]
) -> tuple[Integral, ...]:
    """What is under way: the flows that come back later, in the sum of rates with `weights`."""
    algebra, found = read.algebra, {}
    for state, weight in weights.items():
        for flow, coefficient, delay in table[state]:
            key = flow, frozenset(delay.items())
            before = found[key].weight if key in found else {}
            together = algebra.plus(before, algebra.times(weight, coefficient))
            found[key] = Integral(together, {flow: 1}, delay)
    return tuple(each for each in found.values() if each.length and not vanishes(each.weight))


def _flows(read: Terms) -> list[list[Entry]]:
    """The entries of each rate."""
    algebra, first = read.algebra, {}
    rates = [algebra.collected(rate) for rate in _independent(read)]
    forms = {product: _undelayed(algebra, product) for rate in rates for product in rate}
    # A flow stands for its copies at other times. If one of them has no delay, it is that one.
    for product, (form, _, _) in sorted(forms.items(), key=lambda item: bool(item[1][2])):
        first.setdefault(form, product)

    def entry(product: Product, coefficient: Sum) -> Entry:
        form, factor, delay = forms[product]
        _, its_factor, its_delay = forms[first[form]]
        coefficient = scaled(coefficient, Fraction(factor) / its_factor)
        return Entry(first[form], coefficient, algebra.minus(delay, its_delay))

    return [[entry(*term) for term in rate.items()] for rate in rates]


def _undelayed(algebra: Algebra, product: Product) -> tuple[Product, Fraction | int, Sum]:
    """A form that all copies of `product` share, and the factor and delay that give this one."""
    atoms = [algebra.atoms[index] for index in sorted(algebra.reads(product))]
    delays = [atom.arguments[0] for atom in atoms if atom.kind == "state"]
    if not any(delays) or len(delays) < len(atoms):  # no delay, or it depends on the time
        return product, 1, {}
    if any(algebra.reads(term) for delay in delays for term in delay):
        return product, 1, {}  # what returns after a delay that varies is not what left

    def moved(delay: Sum) -> tuple[Product, Fraction | int, Sum]:
        copy = algebra.with_states(
            {product: 1},
            lambda atom: algebra.atom(
                "state", algebra.minus(atom.arguments[0], delay), name=atom.name
            ),
        )
        return (*next(iter(copy.items())), delay) if len(copy) == 1 else (product, 1, {})

    return min(map(moved, delays), key=lambda form: form[0])


def _independent(read: Terms) -> list[Sum]:
    """The rates, rewritten where the products in them are not independent.

    S/(S + I) and I/(S + I) add up to 1, and exp(x) and expm1(x) differ by 1. Where both of such
    a pair occur, one is written in terms of the other.
    """
    algebra = read.algebra
    occurring = {product for rate in read.rates for product in algebra.collected(rate)}

    def identities(product: Product) -> Iterator[tuple[int, Sum, Sum]]:
        """An atom of `product`, and two sums that add up to it: its partners, and what is left."""
        for index, power in product:
            atom = algebra.atoms[index]
            if atom.kind == "expm1" and power > 0:
                yield index, algebra.atom("exp", *atom.arguments), scaled(ONE, -1)
            if atom.kind == "bracket" and atom.reads and power < 0:
                (inside,) = atom.arguments
                last = max(atom.reads, key=lambda state: str(algebra.atoms[state].name))
                alone = ((last, 1),)
                lone = [term for term in inside if last in algebra.reads(term)] == [alone]
                if lone and dict(product).get(last, 0) > 0:
                    share = 1 / Fraction(inside[alone])
                    others: Sum = {term: -share * c for term, c in inside.items() if term != alone}
                    yield last, others, {((index, 1),): share}

    def rewritten(term: Sum) -> Sum:
        for index, partners, left in identities(*term):
            rest = algebra.over(term, {((index, 1),): 1})
            paired = algebra.plus(algebra.times(rest, partners))
            if occurring.issuperset(algebra.collected(paired)):
                return algebra.plus(paired, algebra.times(rest, left))
        return term

    return [algebra.plus({}, *(rewritten(dict([t])) for t in rate.items())) for rate in read.rates]
