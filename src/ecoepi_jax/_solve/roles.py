"""What its terms allow each population to do: run out, go negative, or neither."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._model import Model
from .._model.algebra import Sum
from .._model.signs import vanishing_order
from .._model.structure import once_for_equations
from .._model.system import populations
from .._model.terms import Terms, terms

States = Bool[np.ndarray, " state"]

# With more terms, compiling the rates a second time with scales takes too long. Those inside a
# function or a denominator cost the most, and a neural network is made of them.
_MOST_TERMS, _MOST_INNER_TERMS = 1000, 150
_HIGHEST_DEGREE = 16.0  # also stands in for a power that is a parameter
_RANGE_USED = 0.85  # of the exponents of a float; the rest is left to the parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Roles:
    """For equations that cannot be read, `terms` is None and any population may go negative."""

    terms: Terms | None
    population: States
    unguarded: States  # some term does not vanish with it, and so could take it below zero
    exhaustible: States  # a root of it, or a harvest, can end it in finite time
    stock: States  # it loses what flowed in earlier, so the errors of the inflow stay in it
    harvests: tuple[Sum, ...]  # for each state, the removals that nothing else sets
    degree: float  # the most states that one term multiplies

    def faint(self, dtype: np.dtype) -> float:
        """The density below which a term could underflow."""
        return float(jnp.finfo(dtype).tiny) ** (_RANGE_USED / self.degree)


@once_for_equations
def roles(model: Model) -> Roles:
    return roles_of(terms(model), populations(model))


def roles_of(read: Terms | None, population: States) -> Roles:
    exhaustible, unguarded, stock = np.zeros((3, len(population)), bool)
    if read is None or _is_too_long(read) or not population.any():
        return Roles(None, population, population, exhaustible, stock, (), 2)
    harvests: list[Sum] = [{} for _ in population]
    for state in map(int, np.flatnonzero(population)):
        for product, coefficient in read.rates[state].items():
            order = vanishing_order(read, {product: 1}, {state})
            delayed = bool(read.algebra.reads(product) & read.lagged.keys())
            if order >= 1 and dict(product).get(state, 0) >= 1:
                continue
            unguarded[state] = True
            stock[state] |= delayed and coefficient < 0
            if order == 0 and coefficient < 0 and not delayed and read.reads(product) <= {state}:
                harvests[state][product] = coefficient
            is_root = 0 < order < 1 or math.isnan(order)
            exhaustible[state] |= is_root and state in read.algebra.reads(product)
        exhaustible[state] |= bool(harvests[state])
    degree = min(max(2.0, *(_degree(read, rate) for rate in read.rates)), _HIGHEST_DEGREE)
    return Roles(read, population, unguarded, exhaustible, stock, tuple(harvests), degree)


def _is_too_long(read: Terms) -> bool:
    inner, waiting, seen = 0, list(read.rates), set()
    while waiting:
        for index in {index for product in waiting.pop() for index, _ in product} - seen:
            seen.add(index)
            if (atom := read.algebra.atoms[index]).reads and atom.kind != "state":
                inner += sum(map(len, atom.arguments))
                waiting.extend(atom.arguments)
    return sum(map(len, read.rates)) > _MOST_TERMS or inner > _MOST_INNER_TERMS


def _degree(read: Terms, value: Sum) -> float:
    def of_atom(index: int) -> float:
        atom = read.algebra.atoms[index]
        if atom.kind == "state" or not read.reads(((index, 1),)):
            return float(atom.kind == "state")
        inner = max(_degree(read, argument) for argument in atom.arguments)
        if atom.kind != "power":
            return inner
        exponent = atom.arguments[1]
        return inner * (abs(float(exponent[()])) if exponent.keys() == {()} else _HIGHEST_DEGREE)

    degrees = (sum(abs(power) * of_atom(atom) for atom, power in product) for product in value)
    return max(degrees, default=0.0)
