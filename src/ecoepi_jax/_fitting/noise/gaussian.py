"""Normal and lognormal errors."""

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np

from ..._model.base import without_derivative
from ..._support.batches import namespace, repeat_while
from ..observations import Mask, Values
from .sample import SMALLEST_MEAN, Linearised, Sample, pooled, special

_NEWTON_STEPS = 8  # for sigma with censored values: the problem is concave, and the start is near
_FAR_TAIL = -30.0  # beyond, the density over the tail's mass is taken from its series


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian:
    """Normal errors in the values, or in their logarithms after adding `offset`."""

    sample: Sample
    logarithmic: bool
    offset: float = 0.0
    size: Any = None  # sigma. None: one, estimated; "each": one for each series; else by series

    @property
    def name(self) -> str:
        return "lognormal" if self.logarithmic else "normal"

    @property
    def estimated(self) -> int:
        """How many of the noise's own parameters are estimated."""
        return self.sample.sizes_to_estimate(self.size)

    def settled(self, means: Any, mask: Any, xp: Any = np) -> Self:
        """With the sigma that is given or else the most likely one."""
        if not self.estimated:
            return self
        return dataclasses.replace(
            self, size=self._sigmas(self._differences(means, mask, xp), mask, xp)
        )

    def possible(self, means: Any) -> Any:
        if not self.logarithmic:
            return means == means
        return (means + self.offset > 0) | ((self.sample.sides < 0) & (means == means))

    def on_scale(self, means: Any, xp: Any = np) -> Any:
        """On the scale of the errors."""
        return xp.log(self._positive(means, xp)) if self.logarithmic else means

    @functools.cached_property
    def measured(self) -> Values:
        """The observations on that scale."""
        return self.on_scale(self.sample.values)

    def densities(self, means: Any, mask: Any, xp: Any = np) -> Any:
        differences = self._differences(means, mask, xp)
        sigmas = self._sigmas(differences, mask, xp)
        return self._densities(differences / sigmas, sigmas, mask, xp)

    def linearised(self, means: Values, mask: Mask, cautious: bool = False) -> Linearised:
        differences = self._differences(means, mask, np)
        sigmas = self._sigmas(differences, mask, np)
        residuals, slopes = differences / sigmas, np.broadcast_to(mask / sigmas, means.shape)
        if self.logarithmic:
            slopes = slopes * (means + self.offset > SMALLEST_MEAN) / self._positive(means, np)
        densities, weights = self._densities(residuals, sigmas, mask, np), slopes
        if (sides := self.sample.sides).any():
            pull, information = _tail(-sides * residuals, np)
            residuals = np.where(sides != 0, mask * sides * pull, residuals)
            weights = slopes * np.where(sides != 0, np.sqrt(information), 1)
        return Linearised(densities, residuals, residuals * slopes, weights)

    def band(self, means: Any, errors: Any, sigma: float, reach: float) -> tuple[Any, Any]:
        """For new observations about `means` that have these standard `errors`."""
        if not self.logarithmic:
            half = reach * np.hypot(errors, sigma)
            return means - half, means + half
        middle = self._positive(means, np)
        factor = np.exp(np.minimum(reach * np.hypot(errors / middle, sigma), 50))
        return np.maximum(middle / factor - self.offset, 0), middle * factor - self.offset

    def _differences(self, means: Any, mask: Any, xp: Any) -> Any:
        fitted = self.on_scale(xp.where(mask, means, self.sample.values), xp)
        return xp.where(mask, self.measured - fitted, 0)

    def _densities(self, residuals: Any, sigmas: Any, mask: Any, xp: Any) -> Any:
        terms = -0.5 * residuals**2 - xp.log(math.sqrt(2 * math.pi) * sigmas)
        if self.logarithmic:
            terms = terms - self.measured
        if (sides := self.sample.sides).any():
            terms = xp.where(sides != 0, special(xp).log_ndtr(-sides * residuals), terms)
        return xp.where(mask, terms, 0)

    def _sigmas(self, differences: Any, mask: Any, xp: Any) -> Any:
        if not self.estimated:
            return self.size
        total = functools.partial(pooled, each=self.size is not None)
        sides, sizes = self.sample.sides, np.abs(self.sample.values * self.sample.present)
        count = np.maximum(total(mask & (sides == 0)), 1)
        rounding = 1e-15 * (1 if self.logarithmic else np.max(sizes) or 1)  # for a perfect fit
        squares = total(differences**2 * (sides == 0)) + count * rounding**2
        if not sides.any():
            return xp.sqrt(squares / count)
        # A margin is positive on the censored side.
        return 1 / _likeliest_precision(count, squares, -sides * differences, total, xp)

    def _positive(self, means: Any, xp: Any) -> Any:
        return xp.maximum(means + self.offset, SMALLEST_MEAN)


def _likeliest_precision(count: Any, squares: Any, margins: Any, total: Any, xp: Any) -> Any:
    """1/sigma, in which the log-likelihood of measured and censored values is concave."""

    def improved(precision: Any, squares: Any, margins: Any, xp: Any) -> Any:
        pull, information = _tail(precision * margins, xp)
        slope = count / precision - precision * squares + total(margins * pull)
        bend = count / precision**2 + squares + total(margins**2 * information)
        return xp.maximum(precision + slope / bend, precision / 4)

    # A step of Newton's method from the root has the root's derivative, so only the last needs one.
    held = without_derivative(squares), without_derivative(margins)
    own = namespace(*held)
    first = own.sqrt(count / (held[0] + total(own.minimum(held[1], 0) ** 2)))
    root = repeat_while(lambda _, x: improved(x, *held, own), first, _NEWTON_STEPS - 1)
    return improved(root, squares, margins, xp)


def _tail(x: Any, xp: Any) -> tuple[Any, Any]:
    """The slope of log Phi(x), and minus its second derivative."""
    near, far = xp.maximum(x, _FAR_TAIL), xp.minimum(x, _FAR_TAIL)
    ratio = xp.exp(-0.5 * near**2 - special(xp).log_ndtr(near)) / math.sqrt(2 * math.pi)
    slope = xp.where(x < _FAR_TAIL, -far - 1 / far + 2 / far**3, ratio)
    return slope, xp.where(x < _FAR_TAIL, 1 - 1 / far**2, ratio * (ratio + near))
