"""Running a kernel on any number of independent problems, with one compilation.

A kernel takes and returns arrays whose last axis runs over the problems, its lanes.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .skeleton import Skeleton, join, split

Kernel = Callable[..., Sequence[Any]]


def run_lanes(kernel: Kernel, shared: Any, *arrays: Any, device: Any = None) -> list[np.ndarray]:
    """`kernel(shared, *arrays)`, as NumPy arrays. `shared`, a pytree, serves every lane."""
    total = arrays[0].shape[-1]
    width = _width(device.platform if device else jax.default_backend(), arrays)
    call, numbers = compiled(kernel, shared)
    results: list[np.ndarray] = []
    placement = jax.default_device(device) if device else contextlib.nullcontext()
    with placement, concretely():
        for start in range(0, max(total, 1), width):
            lanes = slice(start, start + width)
            parts = call(numbers, *(_padded(array[..., lanes], width) for array in arrays))
            results = results or [np.empty((*p.shape[:-1], total), p.dtype) for p in parts]
            for result, part in zip(results, parts, strict=True):
                result[..., lanes] = np.asarray(part)[..., : total - start]
    return results


def concretely() -> contextlib.AbstractContextManager[Any]:
    """A context in which work on concrete arrays stays concrete, even inside a caller's jit."""
    return jax.core.eval_context()  # pyright: ignore[reportAttributeAccessIssue]


def compiled(kernel: Kernel, shared: Any) -> tuple[Any, list[Any]]:
    """`kernel` as a jitted function of the arrays in `shared` and the lanes; and those arrays."""
    skeleton, numbers = split(shared)
    return _jitted(kernel, skeleton), numbers


@functools.lru_cache(maxsize=256)
def _jitted(kernel: Kernel, skeleton: Skeleton) -> Any:
    def call(numbers: list[Any], *arrays: Any) -> Sequence[Any]:
        return kernel(join(skeleton, numbers), *arrays)

    return jax.jit(call)


def _width(platform: str, arrays: Sequence[Any]) -> int:
    """The lanes in one call. They wait for the slowest, and on a CPU they should fit its cache."""
    rows = sum(math.prod(array.shape[:-1]) for array in arrays)
    if platform != "cpu":
        return 32_768 if rows < 40 else 8192
    return 1024 if rows < 32 else 256


def _padded(array: np.ndarray, width: int) -> np.ndarray:
    used = array.shape[-1]
    if used == width:
        return array
    padded = np.empty((*array.shape[:-1], width), array.dtype)
    padded[..., :used] = array
    padded[..., used:] = array[..., -1:] if used else np.nan
    return padded


def run_interpreted(kernel: Kernel, shared: Any, *arrays: np.ndarray) -> list[np.ndarray]:
    """`run_lanes` in NumPy: several times slower, but without seconds of compilation.

    The kernel must take its functions from `namespace` and its loops from `repeat_while`.
    """
    starts = range(0, max(arrays[0].shape[-1], 1), 1024)
    with np.errstate(all="ignore"):
        parts = [kernel(shared, *(array[..., i : i + 1024] for array in arrays)) for i in starts]
    return [np.concatenate(results, axis=-1) for results in zip(*parts, strict=True)]


def where(mask: np.ndarray, arrays: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """The lanes of `arrays` at which `mask` holds, without a copy if that is all of them."""
    return arrays if mask.all() else [array.compress(mask, axis=-1) for array in arrays]


def namespace(*arrays: Any) -> Any:
    """jax.numpy if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def repeat_while(
    step: Callable[[Any, Any], Any],
    start: Any,
    limit: int,
    unfinished: Callable[[Any], Any] = lambda _: True,
) -> Any:
    """Replace `start` by `step(count, start)` while it is `unfinished`, at most `limit` times."""
    if namespace(*jax.tree.leaves(start)) is jnp:
        return jax.lax.while_loop(
            lambda carry: unfinished(carry[1]) & (carry[0] < limit),
            lambda carry: (carry[0] + 1, step(*carry)),
            (0, start),
        )[1]
    for count in range(limit):
        if not unfinished(start):
            break
        start = step(count, start)
    return start
