"""The signs that the rates can have when some populations are absent, and how fast they vanish."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import UInt8

from .algebra import Product, Sum
from .base import Model
from .program import TRUTHS
from .terms import Terms

# A set of signs is the sum of these bits.
NEGATIVE, ZERO, POSITIVE, ANY = 1, 2, 4, 7
SignSets = UInt8[np.ndarray, "state case"]

_EXAMPLES = {NEGATIVE: (-2.0, -1.0), ZERO: (0.0,), POSITIVE: (1.0, 2.0)}
LIKE_ARGUMENT = ("expm1", "log1p", "tanh", "sinh", "arctan", "arcsin")  # in sign, and near zero


def _signs_of(values: Any) -> int:
    values = np.asarray(values)
    found = {NEGATIVE: values < 0, ZERO: values == 0, POSITIVE: values > 0, ANY: np.isnan(values)}
    return functools.reduce(int.__or__, (sign for sign, at in found.items() if at.any()), 0)


@functools.cache
def _table(function: Callable[..., Any], arguments: int) -> np.ndarray:
    """The signs of `function`, indexed by the signs of its arguments."""
    examples = [
        [x for sign in _EXAMPLES if signs & sign for x in _EXAMPLES[sign]] for signs in range(8)
    ]
    table = np.zeros((8,) * arguments, np.uint8)
    for signs in np.ndindex(table.shape):
        table[signs] = _signs_of(function(*np.ix_(*(examples[each] for each in signs))))
    return table


class Signs:
    """The signs of the rates for a constant past, over every parameter set in `columns`.

    Unless they are `steady`, terms at different delays are kept apart, and so do not cancel.
    """

    def __init__(
        self,
        read: Terms,
        model: Model,
        columns: Mapping[str, np.ndarray] | None = None,
        steady: bool = True,
    ) -> None:
        self._read, self._values = read, read.values(model, columns=columns)
        self._rates = list(map(self._live_terms, read.steady if steady else read.rates))
        self._arguments = functools.cache(
            lambda atom: list(map(self._live_terms, read.algebra.atoms[atom].arguments))
        )

    def of_rates(self, states: SignSets) -> SignSets:
        """The signs that each rate can have, given those that each state can have."""
        plus, times, algebra = _table(np.add, 2), _table(np.multiply, 2), self._read.algebra

        def of_sum(terms: list[tuple[Product, int]]) -> Any:
            total = np.uint8(ZERO)
            for product, signs in terms:
                for factor in product:
                    signs = times[signs, of_power(*factor)]
                total = plus[total, signs]
            return total

        @functools.cache
        def of_power(index: int, power: int) -> Any:
            atom = algebra.atoms[index]
            if atom.kind == "state":
                signs = states[self._read.states.index(atom.name)]
            else:
                signs = _of_function(atom.kind, list(map(of_sum, self._arguments(index))))
            if power < 0:  # 0/0 counts as zero, its usual limit; its true limit is found later
                signs = np.where(signs == ZERO, NEGATIVE | POSITIVE, signs & (ANY - ZERO))
            return signs if power % 2 else _table(np.abs, 1)[signs]

        return np.array(
            [np.broadcast_to(of_sum(r), states.shape[1]) for r in self._rates], np.uint8
        )

    def _live_terms(self, value: Sum) -> list[tuple[Product, int]]:
        collected = self._read.algebra.collected(value).items()
        terms = ((product, _signs_of(self._values.rounded(c))) for product, c in collected)
        return [term for term in terms if term[1] != ZERO]


def _of_function(name: str, arguments: list[Any]) -> Any:
    match name, arguments:
        case _, [signs] if name in ("bracket", "distributed", *LIKE_ARGUMENT):
            return signs
        case (("exp" | "cosh"), _):
            return np.uint8(POSITIVE)
        case (("abs" | "sign" | "minimum" | "maximum"), _):
            return _table(getattr(np, name), len(arguments))[tuple(arguments)]
        case _, _ if name in TRUTHS:
            return np.uint8(ZERO | POSITIVE)
        case "where", [_, chosen, otherwise]:
            return chosen | otherwise
        case "power", [base, exponent]:
            signs = np.where(exponent == POSITIVE, base, base | POSITIVE)
            return np.where(base & NEGATIVE, ANY, signs)
    return np.uint8(ANY)


def vanishing_order(read: Terms, value: Sum, group: Collection[int]) -> float:
    """The p for which `value` is at most of the size of x^p, when the `group` is of a small size x.

    It holds for all parameters, and for the group's past too. Zero means that `value` need not
    vanish with the group; NaN that the order depends on a parameter.
    """

    def of_sum(value: Sum) -> float:
        orders = [sum(power * of_atom(atom) for atom, power in product) for product in value]
        return float(np.min([math.inf, *orders]))

    @functools.cache
    def of_atom(index: int) -> float:
        atom = read.algebra.atoms[index]
        if atom.kind == "state":
            return float(read.states.index(atom.name) in group)
        orders = list(map(of_sum, atom.arguments)) if atom.reads else []
        match atom.kind, orders:
            case (("bracket" | "distributed" | "abs"), [order]):
                return order
            case _, [order] if atom.kind in ("sin", "tan", *LIKE_ARGUMENT):
                return max(order, 0.0)
            case "power", [order, _] if order:
                exponent = atom.arguments[1]
                return order * float(exponent[()]) if exponent.keys() == {()} else math.nan
            case (("minimum" | "maximum" | "where"), [*_, one, other]):
                return min(one, other)
        return 0.0

    return of_sum(value)
