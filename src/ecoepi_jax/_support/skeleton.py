"""Passing a pytree through `jax.jit` when some of its leaves, such as functions, are no arrays.

equinox's filters do the same, at several times the cost of a short simulation's own overhead.
"""

from typing import Any

import equinox as eqx
import jax

Skeleton = tuple[Any, tuple[Any, ...]]


def split(tree: Any) -> tuple[Skeleton, list[Any]]:
    """The hashable remainder of `tree`, and its arrays."""
    leaves, definition = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return (definition, others), [
        x for x, other in zip(leaves, others, strict=True) if other is None
    ]


def join(skeleton: Skeleton, arrays: list[Any]) -> Any:
    definition, others = skeleton
    remaining = iter(arrays)
    return jax.tree.unflatten(definition, [next(remaining) if x is None else x for x in others])
