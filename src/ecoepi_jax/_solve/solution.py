"""The result of `simulate`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, Int

from .._support.errors import InputError, unknown_name
from .._support.printing import Block
from .._support.results import (
    NAMED,
    ByName,
    Columns,
    by_name,
    traced_error,
)
from .history import History
from .problem import Memory
from .ring import Time
from .status import Status


class Ending(NamedTuple):
    """Where a run stopped, and all that another needs to continue it."""

    origin: Time
    t: Time  # since the origin
    y: Float[Array, " state"]  # mantissas; `memory` has their scales
    memory: Memory
    history: History


class Solution(ByName, eqx.Module):
    """A trajectory: `ys[i, j]` is `states[j]` at `ts[i]`, and `solution["S"]` is one column.

    `status` is a `Status` code, and `steps` counts the steps tried. Pass a solution as the
    `history` of another run to continue it. The data frame of a batch from `vmap` has a
    column `run`.
    """

    ts: Float[Array, " time"]
    ys: Float[Array, "time state"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)
    _stored: tuple[int, ...] = eqx.field(static=True, repr=False)
    _ending: Ending = eqx.field(repr=False)
    # Infinite for never, since `jax.debug_nans` would stop at a NaN.
    _ran_out: Float[Array, " state"] | None = eqx.field(default=None, repr=False)

    @property
    def extinction_times(self) -> dict[str, Any]:
        """By state, when it first fell to exactly zero; NaN for one that did not."""
        ran_out = np.full(len(self.states), np.inf) if self._ran_out is None else self._ran_out
        xp = jnp if isinstance(ran_out, Tracer) else np
        times = xp.where(xp.isinf(ran_out), np.nan, ran_out)
        return {state: times[..., i][()] for i, state in enumerate(self.states)}

    def __getitem__(self, state: str) -> Float[Array, " time"]:
        if state not in self.states:
            raise InputError(unknown_name("state", state, self.states))
        return self.ys[..., self.states.index(state)]

    def _columns(self) -> Columns:
        if any(isinstance(x, Tracer) for x in (self.ts, self.ys)):
            raise traced_error()
        ys = np.asarray(self.ys)
        times = np.broadcast_to(self.ts, ys.shape[:-1]).ravel()
        run = {"run": np.arange(times.size) // ys.shape[-2]} if ys.ndim > 2 else {}
        return {**run, "time": times, NAMED: by_name(self.states, ys.reshape(times.size, -1))}

    def _holds_numbers(self) -> bool:
        """False under a transformation, or where `jax.tree.map` has put other things in."""
        parts = self.ts, self.ys, self.status, self.steps
        if not all(eqx.is_array(x) and not isinstance(x, Tracer) for x in parts):
            return False
        shaped = self.ys.shape == (*self.ts.shape, len(self.states)) and self.ts.ndim > 0
        return (
            shaped
            and self.ts.size > 0
            and self.status.dtype.kind == "i"
            and set(np.ravel(self.status)) <= set(Status)
        )

    def _title(self) -> str:
        if not self._holds_numbers():
            return eqx.tree_pformat(self)
        runs = f"{self.status.size} runs of " if self.ts.ndim > 1 else ""
        endings = ", ".join(Status(code).name for code in np.unique(self.status))
        return f"Solution: {runs}{self.ts.shape[-1]} times, {np.sum(self.steps)} steps, {endings}"

    def _blocks(self) -> Sequence[Block]:
        return super()._blocks() if self._holds_numbers() else [self._title()]
