"""The solver's settings, checked once."""

import dataclasses
import math
import numbers
from typing import Any

from .._model.base import Model, is_traced
from .._model.structure import structure
from .._support.errors import InputError
from .methods import solver_name

LARGEST_RING = 2**21
_GAMMA_RING = 2**14
_RING_GROWTH = 32  # each size is another compilation, so there are few
_SMALLEST_RTOL = 1e-14


@dataclasses.dataclass(frozen=True)
class Options:
    """Tolerances and limits. None leaves the choice to the solver."""

    rtol: float = 1e-8
    atol: float = 1e-10
    solver: str = "tsit5"
    max_steps: int | None = None
    max_step: float | None = None
    first_step: float | None = None
    ring_size: int | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        """Options from a user's arguments; one that is None takes its default."""
        values = {name: value for name, value in given.items() if value is not None}
        for name, value in values.items():
            if name == "solver":
                values[name] = solver_name(value)
            elif name == "ring_size" or not is_traced(value):
                values[name] = _number(name, value)
        return cls(**values)


def first_ring(model: Model, options: Options, usual: int) -> int:
    """The size to begin with. A gamma delay reads back over dozens of its means."""
    return options.ring_size or (_GAMMA_RING if structure(model).has_gamma else usual)


def ring_sizes(first: int, largest: int = LARGEST_RING) -> list[int]:
    """The sizes to try in turn while a run ends in `RING_FULL`: powers of two, from `first`."""
    sizes = [1 << (first - 1).bit_length()]
    while sizes[-1] < largest:
        sizes.append(min(_RING_GROWTH * sizes[-1], largest))
    return sizes


_RANGES = {
    "rtol": (_SMALLEST_RTOL, 0.1),
    "atol": (0.0, math.inf),
    "max_steps": (1, 2**31 - 2),
    "max_step": (1e-300, math.inf),
    "first_step": (1e-300, math.inf),
    "ring_size": (4, LARGEST_RING),
}


def _number(name: str, value: Any) -> float | int:
    low, high = _RANGES[name]
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except TypeError:
        number = math.nan
    whole = isinstance(low, numbers.Integral)
    if not (low <= number <= high and math.isfinite(number)) or (whole and number % 1):
        kind = "a whole number" if whole else "a plain, finite number"
        raise InputError(f"{name} is {value!r}. Give {kind} from {low:g} to {high:g}.")
    return int(number) if whole else number
