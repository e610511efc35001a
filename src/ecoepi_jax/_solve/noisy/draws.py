"""Normal numbers that depend on the seed, the replicate, the step and the process alone.

This is Threefry-2x32, the generator behind `jax.random`, written out. JAX's own is a loop on a
CPU, which no kernel can hold, and its streams change with JAX's settings and releases.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

BLOCK = 16  # steps whose numbers are drawn together

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]


def normals(
    seed: Any, replicate: Any, block: Any, processes: int, once: Callable[[Any], Any] = lambda x: x
) -> Float[Array, "step process *lane"]:
    """Those of the steps from `block * BLOCK` on. `replicate` may have an axis of lanes."""
    lane = (1,) * jnp.ndim(replicate)
    pair = _word(block) * (BLOCK // 2) + _word(np.arange(BLOCK // 2)).reshape(-1, 1, *lane)
    process = _word(np.arange(processes)).reshape(-1, *lane)
    words = once(threefry((_word(seed), _word(replicate)), (pair, process)))
    first, second = ((word.astype(float) + 0.5) / 2.0**32 for word in words)
    # Box and Muller's method. XLA's own log and sin take one double at a time, so the first is
    # refined from single precision, and the second comes from the series of a quarter of the angle.
    rough = jnp.log(first.astype(jnp.float32)).astype(float)
    error = first * jnp.exp(-rough) - 1
    radius = once(jnp.sqrt(2 * jnp.abs(rough + error - error**2 / 2)))
    quarter = np.pi / 2 * (second - 0.5)
    sine = quarter * _series(quarter**2, 1)
    cosine = _series(quarter**2, 0)
    for _ in range(2):
        sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
    return once(jnp.concatenate(once([radius * cosine, radius * sine])))


def threefry(key: Words, counter: Words) -> Words:
    keys = *key, key[0] ^ key[1] ^ _PARITY
    x, y = counter[0] + keys[0], counter[1] + keys[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            x += y
            y = (y << bits | y >> 32 - bits) ^ x
        x, y = x + keys[turn % 3], y + keys[(turn + 1) % 3] + turn
    return x, y


def _word(number: Any) -> UInt32[Array, "..."]:
    return jnp.asarray(number).astype(jnp.uint32)


def _series(square: Array, lowest: int) -> Any:
    """cos(x), or with `lowest` 1 sin(x)/x, to rounding for |x| up to pi/4."""
    total = 0.0
    for k in reversed(range(9)):
        total = total * square + (-1) ** k / math.factorial(2 * k + lowest)
    return total
