"""Filippov's rule: a solution slides along a switch that the rates on both sides point at.

Its rates are then the mixture of the two that keeps the switch's argument constant. Several
switches can slide at once if their effects on the rates add up.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .held import Held, Modes
from .ring import Time
from .rows import take_rows

Rates = Callable[[Modes], Float[Array, "state *lane"]]
_LEAST_PIVOT = 1e-100  # a switch that no longer attracts gets a share far outside 0 to 1


def slidable(held: Held) -> list[int]:
    """The switches that a rate may jump across, and that the rates move at once."""
    return [
        k
        for k, switch in enumerate(held.read.switches)
        if switch.jumps and switch.reads.states and not (switch.reads.past or switch.condition)
    ]


def strides(held: Held) -> np.ndarray:
    """From a mode to the one across the switch. A sign passes over 0."""
    return held.column([1 + (switch.kind == "sign") for switch in held.read.switches], float)


def filippov(
    held: Held,
    rates: Rates,
    modes: Modes,
    sliding: Bool[Array, "switch *lane"],
    point: tuple[Time, Array, list[Array]],
    units: Any = 1.0,
) -> tuple[Array, Float[Array, "slidable *lane"]]:
    """The mixed rates, and each switch's share of its upper side. A sliding mode is the lower one.

    `point` is the time, the true sizes and their past. The rates are in `units` of those.
    """
    chosen, (t, y, lagged) = slidable(held), point
    raised = np.eye(len(modes))[chosen].reshape(len(chosen), *strides(held).shape) * strides(held)
    is_nested = any(switch.reads.modes & set(chosen) for switch in held.read.switches)

    def side(rise: Array) -> tuple[Array, Array]:
        its_modes = modes + jnp.where(sliding, rise, 0)
        if is_nested:  # as in min(if(N > h, q*N, 0), cap), whose outer mode is the lower side's
            its_modes = held.settled(t, y, lagged, its_modes, modes, jnp.zeros_like(sliding))[0]
        found = rates(its_modes)
        _, speeds = jax.jvp(
            lambda t, y: held.reading(chosen, t, y, lagged, modes).argument,
            (t, y),
            (jnp.ones_like(t), found.astype(y.dtype) * units),
        )
        return found, speeds

    found, speeds = lax.map(side, np.concatenate([0 * raised[:1], raised]))
    active = take_rows(sliding, chosen)
    shares = _shares(speeds, active)
    # Beyond 0 and 1 the mixture goes on smoothly, so that the end of the slide can be located.
    weights = jnp.clip(shares, -1, 2).astype(found.dtype)
    mixed = found[0] + sum(
        w * (other - found[0]) for w, other in zip(weights, found[1:], strict=True)
    )
    # A state that slides along a constant level rests, and rounding must not move it.
    rows = list(mixed)
    for k, slides in zip(chosen, active, strict=True):
        reads = held.read.switches[k].reads
        for state in reads.states if len(reads.states) == 1 and not reads.time else ():
            rows[state] = jnp.where(slides, 0, rows[state])
    return jnp.stack(rows), shares


def _shares(speeds: Float[Array, "side slidable *lane"], active: Array) -> Array:
    """The shares that stop the argument of every active switch, by Gauss-Jordan elimination."""
    count = len(active)
    unit = np.eye(count, count + 1).reshape(count, count + 1, *[1] * (active.ndim - 1))
    table = jnp.swapaxes(jnp.concatenate([speeds[0] - speeds[1:], speeds[:1]]), 0, 1)
    table = jnp.where(active[:, None], table, unit)
    for i in range(count):
        row = table[i] / jnp.maximum(table[i, i], _LEAST_PIVOT)
        table = jnp.where(unit[i, :count, None] == 1, row, table - table[:, i : i + 1] * row)
    return table[:, count]
