"""Taking out of a loop what its function computes from the parameters alone.

XLA's CPU compiler leaves exp(-mu * tau) inside the loop, where it costs more than the rest of
a stage.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

# Anything else, such as a call or a loop, stays where it is. So does a broadcast, which is free.
_ARITHMETIC = """add sub mul div neg integer_pow pow sqrt exp expm1 log log1p sin cos tanh
    convert_element_type"""


def hoisted(function: Callable[..., Any], *example: Any, reciprocals: bool) -> Callable[..., Any]:
    """`function` of arguments like `example`, with arithmetic that needs none of them done here.

    With `reciprocals`, a division by such a value becomes a product. That changes the last digit,
    and spares the slowest operation that a vector unit has.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, inside = traced.jaxpr, []
    fixed = dict(zip(jaxpr.constvars, traced.consts, strict=True))

    def value(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else fixed.get(variable)

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, list(map(value, equation.invars))
        if name in _ARITHMETIC.split() and all(x is not None for x in inputs):
            fixed[equation.outvars[0]] = equation.primitive.bind(*inputs, **equation.params)
        elif reciprocals and name == "div" and inputs[1] is not None:
            inside.append(_as_product(equation, inputs[1], fixed))
        else:
            inside.append(equation)
    rest = jaxpr.replace(constvars=list(fixed), eqns=inside)

    def evaluate(*arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(rest, list(fixed.values()), *jax.tree.leaves(arguments))  # pyright: ignore[reportAttributeAccessIssue]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return evaluate


def _as_product(division: Any, divisor: Any, fixed: dict[Any, Any]) -> Any:
    """An equation with the same result that multiplies by the inverse, which joins `fixed`."""
    numerator, dtype = division.invars[0], division.outvars[0].aval.dtype
    if dtype.kind != "f":
        return division
    inverse = 1 / jnp.asarray(divisor, dtype)
    # A new function each time: JAX remembers a trace, and two divisors would share its variable.
    traced = jax.make_jaxpr(lambda x, y: jax.lax.mul(x, y))(numerator.aval, inverse)
    *conversions, product = traced.eqns
    if conversions:
        return division
    fixed[product.invars[1]] = inverse
    return product.replace(invars=[numerator, product.invars[1]], outvars=division.outvars)
