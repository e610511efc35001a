"""The rates in numbers of unlimited range, each a mantissa times the exponential of a scale.

Products add their scales and a sum takes its largest, so nothing underflows: not a product of two
faint populations, nor their ratio, nor the flow from one to another that is fainter still.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model import Model
from .._model.algebra import Product, Sum
from .._model.program import COMPARISONS, Step, apply
from .._model.signs import LIKE_ARGUMENT, vanishing_order
from .roles import Roles

_LARGEST_FACTOR = 0.9  # as a power of the largest float
_LINEAR_BELOW = 1e-20  # there f(x) is x to the last digit, for the functions that begin so
_LOGARITHMS = {"log": 1.0, "log2": math.log(2), "log10": math.log(10)}

# A scale as a sum of the scales of atoms: each by its number, and with its factor.
Form = frozenset[tuple[int, int]]


class Wide(NamedTuple):
    """mantissa * exp(scale). A scale that is known to be zero is None."""

    mantissa: Any
    scale: Any = None

    @property
    def plain(self) -> Any:
        return self.mantissa if self.scale is None else self.mantissa * factor(self.scale)


def factor(scale: Array) -> Array:
    """exp(scale), held where its product with a mantissa is still finite."""
    return jnp.exp(jnp.minimum(scale, _LARGEST_FACTOR * math.log(jnp.finfo(scale.dtype).max)))


def fastest_rate(dtype: Any) -> float:
    """Where the rate of a mantissa is held, so that a step can still multiply its stages.

    Only an inflow that dwarfs a faint population gets there. The population then catches up in a
    few of the shortest steps, and loses no more than the rounding of the time does.
    """
    return 1e60 if dtype == np.float64 else 1e30


def wide_rates(
    roles: Roles, model: Model, t: Array, y: Wide, lagged: Wide, given: Any = None
) -> Float[Array, " state"]:
    """The rates, each in the scale of its own state. A harvest takes nothing from nothing.

    `given` are the values of any parameters that the terms have and the model has not.
    """
    sums, rates = _Sums(roles, model, t, y, lagged, given), []
    for state, whole in enumerate(sums.read.rates):
        harvest = roles.harvests[state]
        rest = sums.relative_to(state, {p: c for p, c in whole.items() if p not in harvest})
        if harvest:
            rate = rest + sums.relative_to(state, harvest)
            gone = (y.mantissa[state] <= 0) & (rate <= 0)
            rest = jnp.where(gone, jnp.where(rest < 0, rest, 0), rate)
        rates.append(rest)
    return jnp.asarray(rates, y.mantissa.dtype)


class _Sums:
    def __init__(
        self, roles: Roles, model: Model, t: Array, y: Wide, lagged: Wide, given: Any
    ) -> None:
        assert roles.terms is not None
        self.read, self._roles, self._y, self._lagged = roles.terms, roles, y, lagged
        self._ordinary = self.read.values(model, t, y.mantissa, lagged.mantissa, given)
        self._atom, self._scale = functools.cache(self._atom), functools.cache(self._scale)
        self._factor = functools.cache(lambda form: factor(self._scale(form)))

    def relative_to(self, state: int, value: Sum) -> Any:
        """`value` over the scale of `state`. Most terms hold that state, and it cancels exactly."""
        own = ((state, -1),) if self._roles.population[state] else ()
        parts = self._by_scale(value, own).items()
        return _added([x * self._factor(form) if form else x for form, x in parts])

    def _of(self, value: Sum) -> Wide:
        parts = [Wide(x, self._scale(form)) for form, x in self._by_scale(value).items()]
        if len(parts) < 2:
            return parts[0] if parts else Wide(0.0)
        if () in value:  # a number among the terms sets the scale
            return Wide(_added([part.plain for part in parts]))
        mantissas, scale = self._aligned(parts)
        return Wide(_added(mantissas), scale)

    def _by_scale(self, value: Sum, divisor: Product = ()) -> dict[Form, Any]:
        """The mantissas of the terms, added where their scales are the same."""
        parts: dict[Form, list[Any]] = {}
        for product, coefficient in self.read.algebra.collected(value).items():
            mantissa, powers = self._ordinary.of(coefficient), dict(divisor)
            for index, power in sorted(product, key=lambda factor: factor[1] < 0):
                atom = self._atom(index)
                raised = atom.mantissa if abs(power) == 1 else atom.mantissa ** abs(power)
                mantissa = apply(Step("*" if power > 0 else "/"), [mantissa, raised])
                if atom.scale is not None:
                    powers[index] = powers.get(index, 0) + power
            parts.setdefault(frozenset(x for x in powers.items() if x[1]), []).append(mantissa)
        return {form: _added(mantissas) for form, mantissas in parts.items()}

    def _scale(self, form: Form) -> Any:
        scales = [
            self._atom(i).scale * n if n != 1 else self._atom(i).scale for i, n in sorted(form)
        ]
        return _added(scales) if scales else None

    def _aligned(self, parts: Sequence[Wide]) -> tuple[list[Any], Array]:
        """The mantissas of `parts` in the largest of their scales. That of a zero means nothing."""
        zero = jnp.zeros((), self._y.scale.dtype)
        scales = [zero if part.scale is None else part.scale for part in parts]
        known = [
            jnp.where(x.mantissa == 0, -jnp.inf, s) for x, s in zip(parts, scales, strict=True)
        ]
        largest = functools.reduce(jnp.maximum, known)
        largest = jnp.where(largest > -jnp.inf, largest, 0)
        pairs = zip(parts, scales, strict=True)
        return [part.mantissa * factor(scale - largest) for part, scale in pairs], largest

    def _atom(self, index: int) -> Wide:
        read, product = self.read, ((index, 1),)
        if not self._roles.population[list(read.reads(product))].any():
            return Wide(self._ordinary.of({product: 1}))
        atom = read.algebra.atoms[index]
        if index in read.lagged:
            return Wide(*(part[read.lagged[index]] for part in self._lagged))
        if atom.kind == "state":
            return Wide(*(part[read.states.index(atom.name)] for part in self._y))
        arguments = list(map(self._of, atom.arguments))
        if atom.kind == "table":
            return Wide(self._ordinary.lookup(atom.name)(arguments[0].plain))
        if atom.kind == "power" and arguments[0].scale is not None:
            exhaustible = np.flatnonzero(self._roles.exhaustible).tolist()
            can_run_out = vanishing_order(read, atom.arguments[0], exhaustible) > 0
            return _power(arguments[0], arguments[1].plain, can_run_out)
        return self._function(atom.kind, arguments)

    def _function(self, name: str, arguments: list[Wide]) -> Wide:
        x, scaled = arguments[0], any(argument.scale is not None for argument in arguments)
        if name == "bracket":
            return x
        if scaled and name in ("abs", "sign"):
            return Wide(apply(Step(name), [x.mantissa]), x.scale if name == "abs" else None)
        if scaled and name in _LOGARITHMS:
            return Wide((jnp.log(x.mantissa) + x.scale) / _LOGARITHMS[name])
        if scaled and name in COMPARISONS.values():
            return Wide(apply(Step(name), self._aligned(arguments)[0]))
        if scaled and name in ("minimum", "maximum"):
            one, other = self._aligned(arguments)[0]
            return _chosen(one <= other if name == "minimum" else one >= other, *arguments)
        if scaled and name == "where":
            return _chosen(x.mantissa != 0, *arguments[1:])
        value = Wide(apply(Step(name), [argument.plain for argument in arguments]))
        if scaled and name in ("sin", "tan", *LIKE_ARGUMENT):
            return _chosen(jnp.abs(x.plain) < _LINEAR_BELOW, x, value)
        return value


def _power(base: Wide, exponent: Any, can_run_out: bool) -> Wide:
    """The root of a population that has run out is zero, and has no infinite derivative."""
    gone = (base.mantissa == 0) | (can_run_out & (base.mantissa < 0))
    gone &= (exponent > 0) & (exponent % 1 != 0)
    mantissa = jnp.where(gone, 0, jnp.where(gone, 1, base.mantissa) ** exponent)
    return Wide(mantissa, base.scale * exponent)


def _chosen(condition: Array, one: Wide, other: Wide) -> Wide:
    scales = (0.0 if x.scale is None else x.scale for x in (one, other))
    return Wide(jnp.where(condition, one.mantissa, other.mantissa), jnp.where(condition, *scales))


def _added(parts: list[Any]) -> Any:
    return functools.reduce(operator.add, parts) if parts else 0.0
