"""Exact sums of terms, with rational coefficients.

A term is a product of whole powers of atoms. An atom is a parameter, a state at some delay, the
time, a function of other sums, or a bracketed sum. Functions are opaque: two are equal only if
their arguments are. Products stay in brackets until a sum needs their terms, so that N * S / N
is S, whatever N is.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

Number = int | Fraction
Product = tuple[tuple[int, int], ...]  # atoms in order, each by its number and with its power
Sum = dict[Product, Number]  # never changed once made; no coefficient is zero

ONE: Sum = {(): 1}

MOST_PRODUCTS = 30_000  # in one piece of work: under half a second's worth
_COST_OF_FRACTION = 4  # in products; fractions of long decimals soon have hundreds of digits
_HIGHEST_EXPANDED = 4  # a higher power of a bracket has many terms, and they never cancel
_FOLDING_ERROR = 1e-14  # constants such as 1 - 0.7 and 1/3 arrive with a few roundings in them


class TooManyTermsError(Exception):
    """The expansion has passed `MOST_PRODUCTS`."""


class Atom(NamedTuple):
    kind: str  # "parameter", "state", "time", "bracket", or a function's name in NumPy
    name: Any  # of a parameter or a state; or a table
    arguments: tuple[Sum, ...]  # of a state, its delay
    reads: frozenset[int]  # the atoms of the states and of the time that are inside it


class Algebra:
    """The atoms of one model, and arithmetic on their sums."""

    def __init__(self) -> None:
        self.atoms: list[Atom] = []
        self.repairs = 0  # how often arithmetic has avoided a subtraction that loses digits
        self._numbers: dict[Any, int] = {}
        self._products_left = math.inf
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """One piece of work that may add atoms: by one thread at a time, and of limited size."""
        with self._lock:
            self._products_left = MOST_PRODUCTS
            try:
                yield
            finally:
                self._products_left = math.inf

    def atom(self, kind: str, *arguments: Sum, name: Any = None) -> Sum:
        arguments = tuple(map(self.expanded, arguments))
        key = kind, name, *(frozenset(argument.items()) for argument in arguments)
        if key not in self._numbers:
            own = {len(self.atoms)} if kind in ("state", "time") else ()
            inside = (self.reads(product) for argument in arguments for product in argument)
            self.atoms.append(Atom(kind, name, arguments, frozenset(own).union(*inside)))
            self._numbers[key] = len(self.atoms) - 1
        return {((self._numbers[key], 1),): 1}

    def reads(self, product: Product) -> frozenset[int]:
        """The atoms of the states and of the time that `product` depends on."""
        return frozenset().union(*(self.atoms[atom].reads for atom, _ in product))

    def atoms_in(self, value: Sum, kind: str) -> tuple[int, ...]:
        """The atoms of one `kind` in `value`, those in arguments and delays included."""
        waiting, seen = [value], set()
        while waiting:
            found = {index for product in waiting.pop() for index, _ in product} - seen
            seen |= found
            waiting += [argument for index in found for argument in self.atoms[index].arguments]
        return tuple(sorted(index for index in seen if self.atoms[index].kind == kind))

    def plus(self, *parts: Sum) -> Sum:
        first, *others = map(self.expanded, parts)
        total = dict(first)
        for other in others:
            self._add(total, other.items())
        return total

    def minus(self, left: Sum, right: Sum) -> Sum:
        return self.plus(left, scaled(right, -1))

    def times(self, *factors: Sum) -> Sum:
        if not all(factors):
            return {}
        products, numbers = zip(*map(self._bracketed, factors), strict=True)
        return {functools.reduce(self._multiplied, products): math.prod(numbers)}

    def power(self, base: Sum, exponent: int) -> Sum:
        if not base:  # dividing by it gives infinity, which an opaque function keeps
            return {} if exponent > 0 else self.atom("power", base, number(exponent))
        product, coefficient = self._bracketed(base)
        raised = tuple((atom, power * exponent) for atom, power in product if exponent)
        return {raised: Fraction(coefficient) ** exponent if coefficient != 1 else 1}

    def over(self, numerator: Sum, denominator: Sum) -> Sum:
        return self.times(numerator, self.power(denominator, -1))

    def expanded(self, value: Sum) -> Sum:
        """`value` with its brackets multiplied out. Only a single product can have any."""
        if len(value) != 1:
            return value
        total: Sum = {}
        self._add(total, self._terms(*next(iter(value.items()))))
        return total

    def collected(self, value: Sum) -> dict[Product, Sum]:
        """Each product of states in `value`, with its coefficient, which is made of parameters."""
        terms: dict[Product, Sum] = {}
        for product, coefficient in self.expanded(value).items():
            varying = tuple(factor for factor in product if self.atoms[factor[0]].reads)
            fixed = tuple(factor for factor in product if not self.atoms[factor[0]].reads)
            terms.setdefault(varying, {})[fixed] = coefficient
        return terms

    def with_states(
        self, value: Sum, replacement: Callable[[Atom], Sum], dropped: str | None = None
    ) -> Sum:
        """`value` with each state's atom replaced, and a `dropped` function by its argument."""

        @functools.cache
        def rebuilt(index: int) -> Sum:
            atom = self.atoms[index]
            if atom.kind == "state":
                return replacement(atom)
            if not (atom.reads and atom.arguments):
                return {((index, 1),): 1}
            arguments = list(map(whole, atom.arguments))
            if atom.kind in ("bracket", dropped):
                return arguments[0]
            return self.atom(atom.kind, *arguments, name=atom.name)

        def whole(value: Sum) -> Sum:
            terms = (
                self.times({(): coefficient}, *(self.power(rebuilt(a), p) for a, p in product))
                for product, coefficient in value.items()
            )
            return self.plus({}, *terms)

        return whole(value)

    def _add(self, total: Sum, terms: Iterable[tuple[Product, Number]]) -> None:
        for product, coefficient in terms:
            before = total.get(product, 0)
            if before * coefficient < 0 and self.reads(product):
                self.repairs += 1
            if before + coefficient:
                total[product] = before + coefficient
            else:
                del total[product]

    def _terms(self, product: Product, coefficient: Number) -> Iterable[tuple[Product, Number]]:
        # The newest bracket goes first, since it may hold the inverse of an older one.
        for atom, power in reversed(product):
            if self.atoms[atom].kind == "bracket" and 0 < power <= _HIGHEST_EXPANDED:
                rest = self._multiplied(product, ((atom, -1),))
                for inner, factor in self.atoms[atom].arguments[0].items():
                    self._products_left -= _COST_OF_FRACTION * isinstance(coefficient, Fraction)
                    yield from self._terms(self._multiplied(rest, inner), coefficient * factor)
                return
        yield product, coefficient

    def _bracketed(self, value: Sum) -> tuple[Product, Number]:
        """`value` as one term. What its terms share stays outside, so 2a + 2ax is 2a(1 + x)."""
        if len(value) == 1:
            return next(iter(value.items()))
        powers = list(map(dict, value))
        least = (
            (atom, min(term.get(atom, 0) for term in powers))
            for atom in sorted(set().union(*powers))
            if self.atoms[atom].kind != "bracket"
        )
        shared = tuple(factor for factor in least if factor[1])
        inverse = tuple((atom, -power) for atom, power in shared)
        inside = {self._multiplied(product, inverse): c for product, c in value.items()}
        first = inside[min(inside)]
        (bracket,) = self.atom("bracket", scaled(inside, 1 / Fraction(first)))
        return self._multiplied(shared, bracket), first

    def _multiplied(self, left: Product, right: Product) -> Product:
        self._products_left -= 1
        if self._products_left < 0:
            raise TooManyTermsError
        if not (left and right):
            return left or right
        powers = dict(left)
        for atom, power in right:
            powers[atom] = powers.get(atom, 0) + power
        return tuple(sorted(factor for factor in powers.items() if factor[1]))


def number(value: float) -> Sum:
    """The simple fraction that `value` stands for, or else its decimal digits."""
    exact = Fraction(repr(float(value)))
    simple = exact.limit_denominator(10**6)
    chosen = simple if abs(simple - exact) <= _FOLDING_ERROR * abs(exact) else exact
    return scaled(ONE, chosen)


def scaled(value: Sum, factor: Number) -> Sum:
    factor = int(factor) if factor.denominator == 1 else factor  # whole numbers are much faster
    return {product: coefficient * factor for product, coefficient in value.items() if factor}
