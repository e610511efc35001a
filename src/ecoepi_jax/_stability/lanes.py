"""Running a kernel on any number of independent problems, with one compilation.

A kernel takes and returns arrays whose last axis runs over the problems, its lanes.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

# Lanes in one call, and in one group. A group iterates until its slowest lane is done, and on
# the CPU it should fit the first-level cache.
_CPU_SIZES = 2048, 128
_ACCELERATOR_SIZES = 65_536, 65_536


def lane_sizes(platform: str) -> tuple[int, int]:
    """The lanes in one call of `over_groups`, and in each of its groups."""
    return _CPU_SIZES if platform == "cpu" else _ACCELERATOR_SIZES


def run_lanes(kernel: Callable[..., Any], shared: Any, *arrays: Any, device: Any = None) -> Any:
    """`kernel(shared, *arrays)`, as a tuple of NumPy arrays. `shared` serves every lane."""
    platform = device.platform if device else jax.default_backend()
    size, width = lane_sizes(platform)
    total = arrays[0].shape[-1]
    results = []
    # Concrete work stays concrete inside a caller's jit.
    with jax.default_device(device), jax.core.eval_context():  # pyright: ignore
        for start in range(0, max(total, 1), size):
            used = min(size, total - start)
            chunk = [_padded(array[..., start : start + used], size, width) for array in arrays]
            parts = over_groups(kernel, platform, shared, np.asarray(-(-used // width)), *chunk)
            results.append([np.asarray(part)[..., :used] for part in parts])
    return tuple(np.concatenate(parts, axis=-1) for parts in zip(*results, strict=True))


@eqx.filter_jit
def over_groups(
    kernel: Callable[..., Any], platform: str, shared: Any, count: Any, *arrays: Any
) -> Any:
    """`kernel` on the first `count` groups of lanes."""
    size, width = lane_sizes(platform)
    if size == width:
        return kernel(shared, *arrays)
    numbers, rest = eqx.partition(shared, eqx.is_array)
    on_group = jax.jit(lambda numbers, *group: kernel(eqx.combine(numbers, rest), *group))

    def loop(numbers: Any, count: Any, *arrays: Any) -> Any:
        def group(index: Any) -> Any:
            parts = [jax.lax.dynamic_slice_in_dim(a, index * width, width, -1) for a in arrays]
            return on_group(numbers, *parts)

        def step(index: Any, results: Any) -> Any:
            return [
                jax.lax.dynamic_update_slice_in_dim(whole, part, index * width, -1)
                for whole, part in zip(results, group(index), strict=True)
            ]

        empty = [jnp.zeros((*s.shape[:-1], size), s.dtype) for s in jax.eval_shape(group, 0)]
        return jax.lax.fori_loop(0, count, step, empty)

    return loop(numbers, count, *arrays)


def _padded(array: np.ndarray, size: int, width: int) -> np.ndarray:
    used = array.shape[-1]
    if used == size:
        return array
    padded = np.empty((*array.shape[:-1], size), array.dtype)
    padded[..., :used] = array
    if used:
        padded[..., used : used + width] = array[..., -1:]
    return padded
