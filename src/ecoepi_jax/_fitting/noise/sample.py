"""What every distribution is given, and what it gives back."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..observations import Mask, Values

SMALLEST_MEAN = 1e-200
AXES = (-3, -2, -1)


class Sample(NamedTuple):
    """The series that share a kind of noise."""

    values: Values  # 1 where nothing is observed
    present: Mask
    sides: Int[np.ndarray, "run time series"]  # -1: below the limit in `values`; 1: above it

    def sizes_to_estimate(self, size: Any) -> int:
        """One for None, one for each series for "each", and none for given numbers."""
        return self.values.shape[-1] if isinstance(size, str) else int(size is None)


class Linearised(NamedTuple):
    """Near the means, the loss changes by (weights * d(means))^2 / 2 - scores * d(means)."""

    densities: Values  # logarithms
    residuals: Values  # in standard deviations; for a censored value, the expected one
    scores: Values
    weights: Values

    @property
    def loss(self) -> Float[np.ndarray, "*batch"]:
        """Minus the log-likelihood."""
        return -self.densities.sum(AXES)


def special(xp: Any) -> Any:
    """The special functions that go with NumPy or jax.numpy."""
    if xp is np:
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


def pooled(terms: Any, each: bool) -> Any:
    """The sum over all series, or over `each` one."""
    return terms.sum(AXES[:2] if each else AXES, keepdims=True)
