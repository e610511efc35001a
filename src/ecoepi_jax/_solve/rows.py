"""Reading and writing one row of an array at a traced index.

JAX turns a batched `dynamic_update_slice` into a scatter even when the index is shared, and a
CPU kernel cannot hold a scatter. `put_row` stays a slice under the vmap over tangents.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Int

Index = Int[Array, ""]


def get_row(array: Array, index: Index, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put_row(array: Array, row: Array, index: Index, axis: int = 0) -> Array:
    return _put_p.bind(array, row.astype(array.dtype), index, axis=axis)


def take_rows(values: Array, indices: list[int]) -> Array:
    """values[indices] as slices, which fuse where a gather does not."""
    return jnp.stack([values[i] for i in indices]) if indices else values[:0]


def first_true(flags: Bool[Array, "row *lane"]) -> Bool[Array, "row *lane"]:
    """`flags` with only the first true row of each member left."""
    if len(flags) < 2:
        return flags
    rows = np.arange(len(flags), dtype=np.int32).reshape(-1, *[1] * (flags.ndim - 1))
    return rows == jnp.where(flags, rows, len(flags)).min(axis=0)


def by_bits(reduction: Callable[[Array], Array], values: Array) -> Array:
    """The least or the largest of floats that are not negative.

    They are ordered like their bits, and a reduction of those vectorises.
    """
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))
    return lax.bitcast_convert_type(reduction(bits), values.dtype)


def overwritten(where: Bool[Array, "..."], new: Array, old: Array) -> Array:
    """`jnp.where` for a value that a loop carries.

    LLVM would store only the new entries, through a mask, which is slow on AMD's processors.
    """
    return jnp.where(where, new, 0) + jnp.where(where, 0, old)


def combine(weights: Array | np.ndarray, k: Array | list[Array]) -> Array:
    """weights @ k, written out so that it fuses with its neighbours."""
    if isinstance(weights, np.ndarray):
        terms = [float(w) * k[i] for i, w in enumerate(weights) if w]
    else:
        terms = [w * k[i] for i, w in enumerate(weights)]
    return sum(terms[1:], terms[0]) if terms else 0 * k[0]


def _put(array: Array, row: Array, index: Index, *, axis: int) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, axis, allow_negative_indices=False)


def _put_jvp(primals: Any, tangents: Any, *, axis: int) -> tuple[Array, Array]:
    array, row = (ad.instantiate_zeros(tangent) for tangent in tangents[:2])
    return _put_p.bind(*primals, axis=axis), put_row(array, row, primals[2], axis)


def _put_transpose(weight: Any, array: Any, row: Any, index: Index, *, axis: int) -> list[Any]:
    weight = ad.instantiate_zeros(weight)
    of_row = get_row(weight, index, axis)
    of_array = put_row(weight, jnp.zeros_like(of_row), index, axis)
    wanted = [ad.is_undefined_primal(operand) for operand in (array, row)]
    return [of_array if wanted[0] else None, of_row if wanted[1] else None, None]


def _put_batched(operands: Any, axes: Any, *, axis: int) -> tuple[Array, int]:
    if axes[2] is not None:
        return jax.vmap(lambda *x: _put(*x, axis=axis), tuple(axes))(*operands), 0
    array, row = batch_first(operands[:2], axes[:2])
    return put_row(array, row, operands[2], axis + 1), 0


def batch_first(operands: Any, axes: Any) -> list[Array]:
    """For a batching rule: every operand with the batch as its first axis."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    ]


_put_p = Primitive("ecoepi_put_row")
_put_p.def_impl(_put)
_put_p.def_abstract_eval(lambda array, row, index, axis: array)
mlir.register_lowering(_put_p, mlir.lower_fun(_put, multiple_results=False))
ad.primitive_jvps[_put_p] = _put_jvp
ad.primitive_transposes[_put_p] = _put_transpose
batching.primitive_batchers[_put_p] = _put_batched
