"""The result of `simulate`."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from .._support.errors import InputError, unknown_name
from .history import History
from .problem import Memory
from .ring import Time


class Ending(NamedTuple):
    """Where a run stopped, and all that another needs to continue it."""

    origin: Time
    t: Time  # since the origin
    y: Float[Array, " state"]
    memory: Memory
    history: History


class Solution(eqx.Module):
    """A trajectory: `ys[i, j]` is `states[j]` at `ts[i]`, and `solution["S"]` is one column.

    `status` is a `Status` code, and `steps` counts the steps tried. Pass a solution as the
    `history` of another run to continue it.
    """

    ts: Float[Array, " time"]
    ys: Float[Array, "time state"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)
    _stored: tuple[int, ...] = eqx.field(static=True, repr=False)
    _ending: Ending = eqx.field(repr=False)

    def __getitem__(self, state: str) -> Float[Array, " time"]:
        if state not in self.states:
            raise InputError(unknown_name("state", state, self.states))
        return self.ys[..., self.states.index(state)]
