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

from .devices import usable_devices
from .kernel import computed_once, one_kernel
from .skeleton import Skeleton, join, split

Kernel = Callable[..., Sequence[Any]]

_CHUNK = 128  # lanes that a CPU computes together
_CHUNKS = 33  # in one call; odd, since rows a power of two apart evict each other from the cache
_ACCELERATOR_LANES = 32_768
_ACCELERATOR_BYTES = 2**31  # for one call; two run at a time
_WORKING_COPIES = 32  # about how many numbers a kernel holds at once for each that it is given


def run_lanes(kernel: Kernel, shared: Any, *arrays: Any, device: Any = None) -> list[np.ndarray]:
    """`kernel(shared, *arrays)`, as NumPy arrays. `shared`, a pytree, serves every lane.

    An array may be given as a list of its rows, which saves stacking them all at once.
    """
    rows = _rows(arrays)
    in_cache = 1024 if rows < 32 else 256
    width = in_cache if _platform(device) == "cpu" else _accelerator_width(rows)
    call, numbers = compiled(kernel, shared)
    return _in_calls(lambda _, lanes: call(numbers, *lanes), arrays, width, width, device)


def run_long(
    kernel: Kernel,
    shared: Any,
    *arrays: Any,
    device: Any = None,
    scratch: int = 0,
    outputs: int | None = None,
) -> list[np.ndarray]:
    """`run_lanes` for a kernel with loops or much arithmetic, which is worth more compilation.

    A CPU goes through each call in small chunks, within one native function. A chunk stays in
    the cache, and waits only for its own slowest lane. `scratch` is how many numbers a lane needs
    beyond the usual few times its arguments. With `outputs`, only so many of the first are fetched.
    """
    rows = _rows(arrays)
    if _platform(device) != "cpu":
        width = chunk = _accelerator_width(rows + scratch // _WORKING_COPIES)
    else:
        width, chunk = _CHUNK * (_CHUNKS if rows < 64 else _CHUNKS // 4 + 1), _CHUNK
    skeleton, numbers = split(shared)
    call = _jitted_in_chunks(kernel, skeleton, chunk)
    return _in_calls(lambda *lanes: call(numbers, *lanes)[:outputs], arrays, width, chunk, device)


def _in_calls(
    call: Callable[..., Sequence[Any]], arrays: Sequence[Any], width: int, chunk: int, device: Any
) -> list[np.ndarray]:
    """`call(chunks, arrays)` on `width` lanes at a time, of which so many chunks are in use."""
    total = _first_row(arrays[0]).shape[-1]
    results: list[np.ndarray] = []
    placement = jax.default_device(device) if device else contextlib.nullcontext()
    with placement, concretely():
        for start in range(0, max(total, 1), width):
            used = min(width, total - start)
            chunks = max(1, math.ceil(used / chunk))
            lanes = [_padded(array, start, used, chunks * chunk, width) for array in arrays]
            parts = on_device(call, chunks, lanes)
            if total <= width:
                return [part[..., :used].copy() for part in parts]
            results = results or [np.empty((*p.shape[:-1], total), p.dtype) for p in parts]
            for result, part in zip(results, parts, strict=True):
                result[..., start : start + used] = part[..., :used]
    return results


def on_device(call: Callable[..., Sequence[Any]], *arguments: Any) -> list[np.ndarray]:
    """One compiled call, and the wait for its results. All other time is the host's."""
    return [np.asarray(part) for part in call(*arguments)]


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


@functools.lru_cache(maxsize=256)
def _jitted_in_chunks(kernel: Kernel, skeleton: Skeleton, chunk: int) -> Any:
    one_chunk = _jitted(kernel, skeleton)  # its own jit, so that it is traced only once

    def call(numbers: list[Any], chunks: Any, arrays: list[Any]) -> Sequence[Any]:
        width = arrays[0].shape[-1]
        if chunk == width:
            return one_chunk(numbers, *arrays)

        def compute(start: Any) -> Sequence[Any]:
            lanes = [jax.lax.dynamic_slice_in_dim(x, start, chunk, -1) for x in arrays]
            return one_chunk(numbers, *computed_once(lanes))

        def fill(count: Any, results: list[Any]) -> list[Any]:
            parts = zip(results, computed_once(compute(count * chunk)), strict=True)
            return [jax.lax.dynamic_update_slice_in_dim(*p, count * chunk, -1) for p in parts]

        empty = [jnp.zeros((*x.shape[:-1], width), x.dtype) for x in jax.eval_shape(compute, 0)]
        return jax.lax.fori_loop(0, chunks, fill, empty)

    if chunk > _CHUNK:
        return jax.jit(call)
    # XLA stops at 256-bit vectors by default; a processor without wider ones ignores this.
    return jax.jit(one_kernel(call), compiler_options={"xla_cpu_prefer_vector_width": 512})


def _platform(device: Any) -> str:
    return (device or usable_devices()[0]).platform


def _accelerator_width(rows: int) -> int:
    """The lanes in one call: as many as fill an accelerator, if they fit its memory."""
    fitting = _ACCELERATOR_BYTES // (8 * _WORKING_COPIES * max(rows, 1))
    return min(_ACCELERATOR_LANES, 2 ** max(fitting.bit_length() - 1, 8))


def _rows(arrays: Sequence[Any]) -> int:
    return sum(len(x) if isinstance(x, list) else math.prod(x.shape[:-1]) for x in arrays)


def _first_row(array: Any) -> np.ndarray:
    return array[0] if isinstance(array, list) else array


def _padded(array: Any, start: int, used: int, filled: int, width: int) -> np.ndarray:
    """`used` lanes from `start`, the last repeated up to `filled`, in an array `width` wide."""
    lanes = slice(start, start + used)
    if isinstance(array, list):
        padded = np.empty((len(array), width), array[0].dtype)
        for row, values in zip(padded, array, strict=True):
            row[:used] = values[lanes]
    elif used == width:
        return array[..., lanes]
    else:
        padded = np.empty((*array.shape[:-1], width), array.dtype)
        padded[..., :used] = array[..., lanes]
    padded[..., used:filled] = padded[..., used - 1 : used] if used else np.nan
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


def stored(values: Any) -> Any:
    """`computed_once`, in a kernel that also runs in NumPy."""
    return computed_once(values) if namespace(*jax.tree.leaves(values)) is jnp else values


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
