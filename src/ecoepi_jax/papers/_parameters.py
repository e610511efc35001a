"""A model's parameters as plain numbers, checked against what its paper assumes."""

import math
import numbers
from types import SimpleNamespace

from .._model import Model
from .._support.errors import InputError

# The papers take every parameter positive; their results also cover zero for these.
_MAY_BE_ZERO = frozenset({"alpha", "eta", "f2", "lam", "mu1", "tau"})
# Within this range no product in a closed form overflows or underflows.
_SMALLEST, _LARGEST = 1e-20, 1e20


class OutsidePaper(InputError):
    """A parameter has a value that the paper's results do not cover."""

    def __init__(self, name: str, value: float, assumption: str) -> None:
        super().__init__(
            f"The paper's results assume {assumption}, and here {name} = {value:g}. "
            "Change it, or use the general tools, such as equilibria and hopf_points."
        )
        self.assumption, self.value = assumption, value


def parameters(model: Model, *classes: type[Model]) -> SimpleNamespace:
    """The parameters of `model`, which must be of one of `classes`, as attributes."""
    # A subclass may have other equations, to which the closed forms would not apply.
    if type(model) not in classes:
        given = model.name if isinstance(model, Model) else repr(model)
        raise InputError(
            f"This result is for the built-in {' or '.join(kind.__name__ for kind in classes)}, "
            f"not for {given}. For other models use the general tools, such as equilibria."
        )
    values = model.parameters
    for name, value in values.items():
        if not isinstance(value, float):
            raise InputError(
                f"{name} is traced by JAX, and the papers' results take plain numbers. "
                "To differentiate, use steady_state, roots or hopf_points."
            )
        if value == 0 and name in _MAY_BE_ZERO:
            continue
        if value <= 0:
            raise OutsidePaper(name, value, f"{name} {'>=' if name in _MAY_BE_ZERO else '>'} 0")
        if not _SMALLEST <= value <= _LARGEST:
            raise OutsidePaper(name, value, f"{_SMALLEST:g} <= {name} <= {_LARGEST:g}")
    return SimpleNamespace(**values)


def checked_delay(name: str, value: float) -> float:
    """`value` as a delay: one finite number that is not negative."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite delay, zero or positive, not {value!r}.")
    return float(value)


def checked_count(name: str, value: int, least: int, most: int) -> int:
    """`value` as a whole number from `least` to `most`."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)
