"""The value of a sum of terms, in NumPy or JAX, and its text."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._support.batches import namespace
from .algebra import Algebra, Atom, Product, Sum
from .base import Model, is_traced, without_derivative
from .program import COMPARISONS, LOGIC, Step, apply
from .tables import Lookup, Table

# A sum is zero if it is below this share of its terms: a few roundings of the numbers in them.
ROUNDING = 16 * np.finfo(float).eps
_OPERATORS = {name: sign for sign, name in (COMPARISONS | LOGIC).items()}


class Values:
    """Sums at the parameters of `model`, or with some of them in `columns` that broadcast.

    `reading` gives the value of the atom of a state or of the time.
    """

    def __init__(
        self,
        algebra: Algebra,
        model: Model,
        reading: Callable[[int], Any] | None = None,
        columns: Mapping[Any, Any] | None = None,
    ) -> None:
        self.algebra, self._model, self._reading = algebra, model, reading
        self._parameters = {**model._parameter_values(), **(columns or {})}
        self._known: dict[int, Any] = {}

    def of(self, value: Sum) -> Any:
        """The value, with the terms that differ only in their parameters added first."""
        terms = self.algebra.collected(value).items()
        with np.errstate(all="ignore"):
            return _added([self._product(p, _added(self._terms(c))) for p, c in terms])

    def rounded(self, value: Sum, share: float = ROUNDING) -> Any:
        """The value, but exactly zero where it is below this `share` of its terms."""
        with np.errstate(all="ignore"):
            terms = self._terms(self.algebra.expanded(value))
            if len(terms) < 2:
                return _added(terms)
            total = _added(terms)
            return namespace(total).where(abs(total) < share * sum(map(abs, terms)), 0.0, total)

    def _terms(self, value: Sum) -> list[Any]:
        return [self._product(product, float(number)) for product, number in value.items()]

    def _product(self, product: Product, coefficient: Any) -> Any:
        factors = [(self._atom(atom), power) for atom, power in product]
        above = [x if power == 1 else x**power for x, power in factors if power > 0]
        below = [x if power == -1 else x**-power for x, power in factors if power < 0]
        value = functools.reduce(operator.mul, above, coefficient)
        return functools.reduce(lambda x, y: apply(Step("/"), [x, y]), below, value)

    def _atom(self, index: int) -> Any:
        if index not in self._known:
            atom = self.algebra.atoms[index]
            if atom.kind == "parameter":
                self._known[index] = self.parameter(atom.name)
            elif atom.kind in ("state", "time"):
                assert self._reading is not None
                self._known[index] = self._reading(index)
            elif atom.kind == "table":
                self._known[index] = self.lookup(atom.name)(self.of(*atom.arguments))
            else:
                inputs = list(map(self.of, atom.arguments))
                bracket = atom.kind == "bracket"
                self._known[index] = inputs[0] if bracket else apply(Step(atom.kind), inputs)
        return self._known[index]

    def parameter(self, name: Any) -> Any:
        """A parameter by its name, or an entry of one of the model's arrays by path and place."""
        if name in self._parameters:
            return self._parameters[name]
        path, place = name
        return self._arrays[path][place]

    def lookup(self, table: Table) -> Lookup:
        return table.filled(self._arrays.__getitem__)

    def constant(self, name: Any) -> Any:
        """`parameter(name)` in NumPy, or traced if a transformation hides its value."""
        if name in self._parameters:
            return without_derivative(self._parameters[name])
        array = without_derivative(self._arrays[name[0]])
        return array if is_traced(array) else np.asarray(array)[name[1]]

    @functools.cached_property
    def _arrays(self) -> dict[str, Any]:
        leaves = jax.tree.leaves_with_path(self._model)
        return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _added(terms: list[Any]) -> Any:
    return functools.reduce(operator.add, terms) if terms else 0.0


def text(algebra: Algebra, value: Sum) -> str:
    """`value` as it would stand in a model file."""
    terms = [_term_text(algebra, product, float(c)) for product, c in value.items()]
    return joined(sorted(terms, key=lambda term: term.startswith("-")))


def joined(terms: list[str]) -> str:
    """The text of a sum of terms, each of which may begin with a minus sign."""
    return " + ".join(terms).replace("+ -", "- ") or "0"


def _term_text(algebra: Algebra, product: Product, coefficient: float) -> str:
    above, below = [f"{abs(coefficient):.15g}"] if abs(coefficient) != 1 else [], []
    for index, power in sorted(product, key=lambda factor: bool(algebra.atoms[factor[0]].reads)):
        factor = _atom_text(algebra, algebra.atoms[index])
        (above if power > 0 else below).append(factor + f"^{abs(power)}" * (abs(power) > 1))
    return "-" * (coefficient < 0) + "/".join(["*".join(above) or "1", *below])


def _atom_text(algebra: Algebra, atom: Atom) -> str:
    arguments = [text(algebra, argument) for argument in atom.arguments]
    match atom.kind:
        case "time":
            return "t"
        case "parameter" if isinstance(atom.name, tuple):
            path, place = atom.name
            return path.lstrip(".") + (str(list(place)) if place else "")
        case "parameter":
            return atom.name
        case "table":
            return f"{atom.name.name}({arguments[0]})"
        case kind if kind in _OPERATORS:
            *left, right = arguments
            return f"({' '.join([*left, _OPERATORS[kind], right])})"
        case "state":
            return f"{atom.name}({earlier(algebra, *atom.arguments)})".removesuffix("(t)")
    name = {"bracket": "", "power": "pow", "minimum": "min", "maximum": "max", "where": "if"}
    name |= {"spread": "a gamma delay", "distributed": "the mean of "}
    return f"{name.get(atom.kind, atom.kind)}({', '.join(arguments)})"


def earlier(algebra: Algebra, delay: Sum) -> str:
    """The text of t minus `delay`."""
    return joined(["t", *(_term_text(algebra, p, -float(c)) for p, c in delay.items())])
