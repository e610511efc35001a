"""One model at many parameter values, evaluated from the host."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from .._model.base import Model
from .._model.system import initial_values, populations
from .._support.batches import Kernel, concretely, run_interpreted, run_long, where
from .._support.errors import InputError
from .newton import ROUNDS, Examined, examine, seek

NEWTON = 1e-4  # the caution for a start that is already close
CAUTIOUS = 0.3  # ... and for one far off, where Newton's full steps would overshoot
ACCEPTED = 1e-12  # the largest residual of an equilibrium, relative to the terms of its rates


@dataclasses.dataclass(frozen=True)
class ParameterSets:
    """Arrays of states are (state, lane), and `cell` (lane,) tells each lane's parameters."""

    model: Model
    parameters: np.ndarray  # (parameter, cell)
    varied: tuple[str, ...]
    start: np.ndarray  # the initial values; zero where there is none
    typical: np.ndarray  # a positive size for each state
    signed: np.ndarray
    device: Any = None
    compiled: bool = False  # whether the work is large enough to repay compiling the kernels

    @classmethod
    def of(cls, model: Model, values: Mapping[str, Any] | None = None) -> Self:
        """`model` with the parameters in `values` (cell,) replaced; one cell without them."""
        require_double_precision()
        values = values or {}
        count = max((len(column) for column in values.values()), default=1)
        table = np.empty((len(model.parameters), count))
        for row, (name, value) in zip(table, model.parameters.items(), strict=True):
            row[:] = values.get(name, value)
        with concretely():
            given = initial_values(model)
        start = np.array([float(given.get(state, 0.0)) for state in model.states])
        return cls(model, table, tuple(values), start, _typical_sizes(start), ~populations(model))

    def columns(self, cell: np.ndarray | slice = slice(None)) -> dict[str, np.ndarray]:
        """The parameters that are varied, by name."""
        rows = zip(self.model.parameters, self.parameters, strict=True)
        return {name: row[cell] for name, row in rows if name in self.varied}

    @property
    def floor(self) -> np.ndarray:
        """(state, 1): below this size a signed state is measured absolutely."""
        return (self.typical * self.signed)[:, None]

    def seek(
        self, cell: np.ndarray, starts: np.ndarray, caution: Any = NEWTON, floor: Any = None
    ) -> np.ndarray:
        """Where the iterations from `starts` end, which need not be at an equilibrium."""
        floor = np.broadcast_to(self.floor if floor is None else floor, starts.shape)
        lanes = [self._table(cell), starts, floor, np.full(len(cell), caution)]
        ends, moving = self._run(seek, *lanes)
        index = np.arange(len(cell))
        # Between rounds the lanes that have settled make room for those that have not.
        for _ in range(ROUNDS - 1):
            if not moving.any():
                break
            index, *lanes = where(moving, [index, *lanes])
            lanes[1] = ends.take(index, axis=1)
            ends[:, index], moving = self._run(seek, *lanes)
        return ends

    def examine(self, cell: np.ndarray, states: np.ndarray) -> Examined:
        """The residual and the linearisation at `states`."""
        floor = np.broadcast_to(self.floor, states.shape)
        lanes = self._table(cell), states, floor
        return Examined(*self._run(examine, *lanes))

    def check(self, cell: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        """Only the residual and the conditioning, which are far less to fetch from a device."""
        floor = np.broadcast_to(self.floor, states.shape)
        return self._run(examine, self._table(cell), states, floor, outputs=2)

    def distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The largest relative difference between two states, in each lane."""
        size = np.maximum(np.abs(first), np.abs(second)) + (self.floor + 1e-300)
        return (np.abs(first - second) / size).max(axis=0)

    def _run(self, kernel: Kernel, *lanes: Any, outputs: int | None = None) -> list[np.ndarray]:
        if self.compiled:
            return run_long(kernel, self.model, *lanes, device=self.device, outputs=outputs)
        return run_interpreted(kernel, self.model, *lanes)[:outputs]

    def _table(self, cell: np.ndarray) -> np.ndarray:
        every = len(cell) == self.parameters.shape[1] and (np.diff(cell) == 1).all()
        return self.parameters if every else self.parameters.take(cell, axis=1)


def require_double_precision() -> None:
    """Refuse to work in float32, in which no root can be verified."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "Equilibria and their roots need double precision, which is turned off. "
            "Unset JAX_ENABLE_X64, or set it to 1."
        )


def _typical_sizes(start: np.ndarray) -> np.ndarray:
    """The initial values, with their geometric mean in place of those that are zero or missing."""
    sizes = np.abs(start)
    known = np.isfinite(sizes) & (sizes > 0)
    return np.where(known, sizes, np.exp(np.log(sizes[known]).mean()) if known.any() else 1.0)
