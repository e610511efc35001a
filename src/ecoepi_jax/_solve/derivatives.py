"""Derivatives of an adaptive loop in every mode and to any order.

With few perturbed inputs, the loop carries a tangent for each. The Jacobian that results serves
forward and reverse mode alike, in memory that does not grow with the run. With many inputs the
loop is checkpointed and differentiated as it stands.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from .._support.kernel import one_kernel
from .rows import batch_first

MOST_TANGENTS = 48

T = TypeVar("T")

# solve(inputs, tangent_axis=None, reversible=False) -> (floats with derivatives, the rest)
Solve = Callable[..., tuple[Any, Any]]


def differentiable(
    solve: Solve, with_vmap: Callable[[Solve], Solve] = sequential_vmap, order: int = 0
) -> Callable[[list[Array]], tuple[Any, Any]]:
    """`solve` with its derivative rule. `order` counts the Jacobians already taken.

    On a CPU, JAX's own batched loop would copy every ring in each step. `with_vmap` gives the
    kernel another rule for `vmap`: by default, one member at a time.
    """

    @jax.custom_jvp
    def function(inputs: list[Array]) -> tuple[Any, Any]:
        if jax.default_backend() != "cpu":
            return solve(inputs)
        return with_vmap(one_kernel(lambda *x: solve(list(x))))(*inputs)

    def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        (inputs,), (changes,) = primals, tangents
        moved = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        point, change = (_flatten([arrays[i] for i in moved]) for arrays in (inputs, changes))
        if len(change) > MOST_TANGENTS:
            values, change, rest = jax.jvp(
                lambda flat: solve(_insert(inputs, moved, flat), reversible=True),
                (point,),
                (change,),
                has_aux=True,
            )
        else:
            with_jacobian = differentiable(_with_jacobian(solve, moved, order), order=order + 1)
            (values, jacobian), rest = with_jacobian(inputs)
            relative = change / _sizes(point)
            change = jax.tree.map(lambda rows: jnp.tensordot(relative, rows, 1), jacobian)
        return (values, rest), (change, jax.tree.map(_no_change, rest))

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _with_jacobian(solve: Solve, moved: list[int], order: int) -> Solve:
    def solve_with_jacobian(
        inputs: list[Array], tangent_axis: str | None = None, reversible: bool = False
    ) -> tuple[Any, Any]:
        axis = "ecoepi_tangents" if order == 0 and not reversible else None
        point = _flatten([inputs[i] for i in moved])

        def along(direction: Array) -> tuple[Any, Any, Any]:
            return jax.jvp(
                lambda flat: solve(_insert(inputs, moved, flat), axis, reversible),
                (point,),
                (direction,),
                has_aux=True,
            )

        values, jacobian, rest = jax.vmap(along, out_axes=(None, 0, None), axis_name=axis)(
            jnp.eye(len(point)) * _sizes(point)
        )
        return (values, jacobian), rest

    return solve_with_jacobian


def as_constant(function: Callable[[], T]) -> T:
    """`stop_gradient(function())`, without first differentiating all that the function does.

    JAX would, if the function closes over anything that has a derivative. With loops inside
    loops that takes many seconds.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jax.core.eval_jaxpr(traced.jaxpr, lax.stop_gradient(traced.consts))  # pyright: ignore[reportAttributeAccessIssue]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _sizes(point: Array) -> Array:
    """The Jacobian is for changes of these sizes, so that it has the units of the states."""
    return lax.stop_gradient(jnp.where(jnp.abs(point) > 1e-100, jnp.abs(point), 1))


def _flatten(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(array) for array in arrays]).astype(float)


def _insert(inputs: list[Array], moved: list[int], flat: Array) -> list[Array]:
    inputs, start = list(inputs), 0
    for i in moved:
        size = math.prod(inputs[i].shape)
        inputs[i] = flat[start : start + size].reshape(inputs[i].shape).astype(inputs[i].dtype)
        start += size
    return inputs


def _no_change(value: Array) -> Any:
    if jnp.issubdtype(value.dtype, jnp.inexact):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def _spoil(x: Array, failed: Bool[Array, "..."]) -> Array:
    return jnp.where(failed & (x != 0), jnp.nan, x)


# A derivative that uses a failed output must be NaN, and one that masks it out must not be.
# No product can do both, since 0 * NaN is NaN; this map does, and is its own transpose.
_spoil_p = Primitive("ecoepi_spoil")
_spoil_p.def_impl(_spoil)
_spoil_p.def_abstract_eval(lambda x, failed: x)
mlir.register_lowering(_spoil_p, mlir.lower_fun(_spoil, multiple_results=False))
ad.defjvp(_spoil_p, lambda change, x, failed: _spoil_p.bind(change, failed), None)
ad.primitive_transposes[_spoil_p] = lambda weight, x, failed: [
    _spoil_p.bind(ad.instantiate_zeros(weight), failed),
    None,
]
batching.primitive_batchers[_spoil_p] = lambda *call: (_spoil_p.bind(*batch_first(*call)), 0)


@jax.custom_jvp
def spoil_failed(ys: Array, inputs: list[Array]) -> Array:
    """`ys`, where each NaN has a NaN derivative with respect to every one of `inputs`."""
    return ys


def _spoil_rule(primals: tuple[Array, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    ys, change = primals[0], tangents[0]
    failed = jnp.isnan(ys)
    total = sum(x.sum() for x in tangents[1] if not isinstance(x, SymbolicZero))
    spoiled = _spoil_p.bind(jnp.where(failed, total, 0).astype(ys.dtype), failed)
    return ys, spoiled if isinstance(change, SymbolicZero) else change + spoiled


spoil_failed.defjvp(_spoil_rule, symbolic_zeros=True)
