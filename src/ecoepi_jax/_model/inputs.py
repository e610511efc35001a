"""Measured forcing."""

import os
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.batches import namespace
from .._support.errors import InputError
from .base import Scalar, is_traced
from .tables import FOR_EVER, Lookup


class Input(eqx.Module):
    """A measured function of time, as a field of a model: `self.temperature(t - self.tau)`.

    The solver ends a step at each of `times`, and refuses a run that reads outside them.

    Args:
        times: Increasing times.
        values: The value at each time.
        hold: Whether each value holds until the next time. Otherwise lines join them.
        until: With `hold`, when the last value ends. By default it holds for ever.

    Example:
        >>> rain = ee.Input([0, 10, 20], [1, 3, 2])
        >>> float(rain(15.0))
        2.5
    """

    edges: Float[Array | np.ndarray, " edge"]  # the times, and with `hold` the end of the last
    values: Float[Array | np.ndarray, " time"]
    hold: bool = eqx.field(static=True)

    def __init__(
        self, times: Any, values: Any, hold: bool = False, until: float | None = None
    ) -> None:
        times, values = _column("times", times), _column("values", values)
        if not isinstance(hold, bool):
            raise InputError(f"hold is {hold!r}. Give true or false.")
        if until is not None and not hold:
            raise InputError("until is the end of a held value. Add hold, or leave until out.")
        if len(times) != len(values) or len(times) < 2 - hold:
            raise InputError(
                f"An input has {len(times)} times and {len(values)} values. "
                f"Give one value for each time, and at least {2 - hold}."
            )
        if hold:
            end = _column("until", [FOR_EVER if until is None else until])
            times = namespace(times, end).concatenate([times, end])
        if isinstance(times, np.ndarray) and (np.diff(times) <= 0).any():
            i = np.argmax(np.diff(times) <= 0)
            raise InputError(
                f"An input's times go from {times[i]:g} to {times[i + 1]:g}. "
                "Sort them, and remove repeats."
            )
        self.edges, self.values, self.hold = times, values, hold

    @property
    def times(self) -> Float[Array | np.ndarray, " time"]:
        return self.edges[: len(self.values)]

    @classmethod
    def read(
        cls,
        source: str | os.PathLike[str] | Any,
        time: str | None = None,
        column: str | None = None,
        *,
        hold: bool = False,
        until: float | None = None,
        gaps: Literal["refuse", "bridge"] = "refuse",
        **options: Any,
    ) -> Self:
        """One `column` of any table that `read_series` reads, which takes the other `options`.

        A gap is refused, unless `gaps="bridge"` leaves its row out. A held table ends one of its
        last intervals after its last time, or at `until`.
        """
        from .._data.read import read_series  # most models need no reader of tables

        if gaps not in ("refuse", "bridge"):
            raise InputError(f"gaps is {gaps!r}. Give 'refuse' or 'bridge'.")
        data = read_series(source, time, None if column is None else [column], **options)
        if len(data.names) > 1:
            raise InputError(f"Say which column is the input: one of {', '.join(data.names)}.")
        if data.censored is not None:
            row = int(np.argmax(data.censored != 0))
            raise InputError(f"{data._place(row, 0)} gives a limit. An input needs a number there.")
        times, values = np.array(data.ts), np.array(data.ys[:, 0])
        known = ~np.isnan(values)
        if gaps == "refuse" and not known.all():
            row = int(np.argmin(known))
            raise InputError(
                f"The column {''.join(data.names)} has a gap at time {times[row]:g}. "
                'Fill it in, or give gaps = "bridge" to pass over the gaps.'
            )
        if hold and until is None and len(times) > 1:
            until = float(times[-1] + np.diff(times)[-1])
        return cls(times[known], values[known], hold, until)

    def __call__(self, t: Scalar) -> Float[Array, ""]:
        """The value at `t`; NaN outside the table."""
        return (_input_held if self.hold else _input_lines)(t, self.edges, self.values)


def _column(name: str, given: Any) -> Any:
    if any(map(is_traced, given if isinstance(given, list | tuple) else [given])):
        return jnp.asarray(given, float)
    try:
        numbers = np.asarray(given)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.ndim != 1 or numbers.dtype.kind not in "fiu":
        raise InputError(f"An input's {name}: {given!r:.60} is not a list of numbers.")
    if not np.isfinite(numbers).all():
        place = np.argmin(np.isfinite(numbers))
        raise InputError(
            f"An input's {name} has a gap: entry {place + 1} is {numbers[place]}. "
            "Fill it in, or leave that time out."
        )
    return numbers.astype(float)


# The reader of structure knows these two by their names.
@jax.jit
def _input_lines(t: Scalar, edges: Array, values: Array) -> Array:
    return _inside(Lookup("lines", edges, values), t)


@jax.jit
def _input_held(t: Scalar, edges: Array, values: Array) -> Array:
    return _inside(Lookup("held", edges, values), t)


def _inside(lookup: Lookup, t: Scalar) -> Array:
    return jnp.where(lookup.is_outside(t), jnp.nan, lookup(t))
