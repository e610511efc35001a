"""Poisson, negative binomial and binomial counts."""

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np

from ..observations import Mask, Values
from .sample import SMALLEST_MEAN, Linearised, Sample, pooled, special

DISPERSION_RANGE = (1e-3, 1e6)
LARGEST_LIMIT = 10_000  # the chance of a censored count is a sum over the counts up to its limit
_UNDERSHOOT = 1e-6  # a mean this far out of range is the solver's error
_SMALL_TAIL = 1e-7  # one minus the rest loses its digits; the next `_TAIL_TERMS` counts are summed
_TAIL_TERMS = 200
_MEANS_IN_A_BAND = 64  # quantiles of the fitted mean, over which the counts are mixed


@dataclasses.dataclass(frozen=True, eq=False)
class Poisson:
    """Also all that the distributions of counts share. `size` is a further parameter of each."""

    sample: Sample
    size: Any = 1.0

    name = "poisson"

    @property
    def estimated(self) -> int:
        return 0

    def settled(self, means: Any, mask: Any, xp: Any = np) -> Self:
        return self

    def possible(self, means: Any) -> Any:
        none = (self.sample.values == 0) & (self.sample.sides == 0) | (self.sample.sides < 0)
        return (means > 0) | ((means > -_UNDERSHOOT) & none)

    def on_scale(self, means: Any, xp: Any = np) -> Any:
        return means

    @property
    def measured(self) -> Values:
        return self.sample.values

    def densities(self, means: Any, mask: Any, xp: Any = np) -> Any:
        size, sides = self.settled(means, mask, xp).size, self.sample.sides
        means = self._in_range(xp.where(mask, means, 0.5), xp)
        terms = self._log_mass(np.where(sides == 0, self.sample.values, 0), means, size, xp)
        if sides.any():
            tails = self._censored(means, size, xp)[0]
            terms = xp.where(sides != 0, tails[..., self._censored_number], terms)
        return xp.where(mask, terms, 0)

    def linearised(self, means: Values, mask: Mask, cautious: bool = False) -> Linearised:
        """With Fisher's weights; `cautious` ones shorten the step up from far too low a mean."""
        settled, sides = self.settled(means, mask), self.sample.sides
        densities, inside = settled.densities(means, mask), self._in_range(means, np)
        means, moves = np.where(mask, inside, 0.5), mask & (inside == means)
        expected, variance, slope = self._moments(means, settled.size)
        misses, share = self.sample.values - expected, 1.0
        if sides.any():
            _, first, second = self._censored(means, settled.size, np)
            first, second = (x[..., self._censored_number] for x in (first, second))
            misses = np.where(sides != 0, first, misses)
            share = np.where(sides != 0, np.clip(1 - (second - first**2) / variance, 0, 1), 1)
        if cautious:
            excess = np.maximum(misses / expected, 1e-9)
            share = share * excess / np.log1p(excess)
        sigmas = np.sqrt(variance)
        residuals, weights = mask * misses / sigmas, moves * slope / sigmas
        return Linearised(densities, residuals, residuals * weights, weights * np.sqrt(share))

    def band(self, means: Any, errors: Any, size: Any, level: float) -> tuple[Any, Any]:
        """The central counts, mixed over what the fit leaves open about their `means`."""
        scores = special(np).ndtri((np.arange(_MEANS_IN_A_BAND) + 0.5) / _MEANS_IN_A_BAND)
        nearby = self._nearby(self._in_range(means, np), errors, scores[:, None] / scores.std())

        def quantile(share: float) -> np.ndarray:
            expected, variance, _ = self._moments(nearby, size)
            # By Chebyshev's inequality; `low` stays below the quantile, and `high` at or above.
            high = np.ceil((expected + np.sqrt(variance / (1 - share))).max(axis=0))
            low = np.full(high.shape, -1.0)
            while (open_ := high - low > np.maximum(1, 1e-9 * high)).any():
                middle = np.where(open_, np.floor((low + high) / 2), high)
                enough = self._cumulative(middle, nearby, size).mean(axis=0) >= share
                low, high = np.where(enough | ~open_, low, middle), np.where(enough, middle, high)
            return high

        return quantile((1 - level) / 2), quantile((1 + level) / 2)

    def _in_range(self, means: Any, xp: Any) -> Any:
        return xp.maximum(means, SMALLEST_MEAN)

    def _nearby(self, means: Any, errors: Any, scores: Any) -> Any:
        return means * np.exp(scores * np.minimum(errors / means, 10))

    def _log_mass(self, counts: Any, means: Any, size: Any, xp: Any) -> Any:
        return counts * xp.log(means) - special(np).gammaln(counts + 1.0) - means

    def _moments(self, means: Any, size: Any) -> tuple[Any, Any, Any]:
        """The expected count, its variance, and its derivative in the series' value."""
        return means, means, 1.0

    def _cumulative(self, counts: Any, means: Any, size: Any) -> Any:
        return special(np).pdtr(counts, means)

    @functools.cached_property
    def _censored_number(self) -> np.ndarray:
        censored = self.sample.sides != 0
        return np.maximum(censored.cumsum() - 1, 0).reshape(censored.shape)

    def _censored(self, means: Any, size: Any, xp: Any) -> tuple[Any, Any, Any]:
        """For each censored value its log chance, and two moments about the expected count."""
        places = (..., *np.nonzero(self.sample.sides))
        below, limits = (self.sample.sides < 0)[places], self.sample.values[places]
        means, size = (xp.broadcast_to(x, means.shape)[places][..., None] for x in (means, size))
        last = np.where(below, np.ceil(limits) - 1, np.floor(limits))  # of the lower counts
        counts = np.arange(last.max() + 1 + _TAIL_TERMS * (not below.all()))
        masses, lower = self._log_mass(counts, means, size, xp), counts <= last[:, None]
        log_sum = special(xp).logsumexp
        rest = -xp.expm1(log_sum(xp.where(lower, masses, -np.inf), axis=-1))
        summed = below | (rest < _SMALL_TAIL)
        chosen = xp.where(lower == (below | ~summed)[..., None], masses, -np.inf)
        mass, rest = log_sum(chosen, axis=-1), xp.where(summed, 1, rest)
        chance = xp.where(summed, mass, xp.log(rest))
        expected, variance, _ = self._moments(means, size)
        weights = xp.exp(chosen - chance[..., None])
        first, second = ((weights * (counts - expected) ** n).sum(-1) for n in (1, 2))
        others = -first, variance[..., 0] / rest - second
        return chance, xp.where(summed, first, others[0]), xp.where(summed, second, others[1])


@dataclasses.dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    """The variance is mean + mean^2 / size. A size of None or "each" is estimated."""

    name = "negative-binomial"

    @property
    def estimated(self) -> int:
        return self.sample.sizes_to_estimate(self.size)

    def settled(self, means: Any, mask: Any, xp: Any = np) -> Self:
        """With the dispersion that is given or else the most likely one."""
        if not self.estimated:
            return self
        means = self._in_range(np.where(mask, means, 0.5), np)
        low, high = np.log(DISPERSION_RANGE)
        shape = pooled(means, self.size is not None).shape
        low, high, now = np.full(shape, low), np.full(shape, high), np.full(shape, math.log(10))
        # Newton's method in the logarithm, kept within a bracket of the slope's root.
        for _ in range(100):
            slope, bend = self._size_slopes(means, mask, np.exp(now))
            low, high = np.where(slope > 0, now, low), np.where(slope > 0, high, now)
            step = np.clip(slope / np.maximum(-bend, 1e-300), -3, 3)
            inside = (now + step >= low) & (now + step <= high)
            step = np.where(inside, step, (low + high) / 2 - now)
            now = now + step
            if (np.abs(step) < 1e-6).all():
                break
        return dataclasses.replace(self, size=np.exp(now))

    def _size_slopes(self, means: Values, mask: Mask, size: Any) -> tuple[Any, Any]:
        """The log-likelihood's first two derivatives in the logarithm of `size`."""
        counts, sides, step = self.sample.values, self.sample.sides, 1e-3

        def slope(size: Any) -> Any:
            digamma = special(np).digamma
            terms = digamma(counts + size) - digamma(size) - np.log1p(means / size)
            return size * (terms + (means - counts) / (size + means))

        first = slope(size)
        second = (slope(size * math.exp(step)) - first) / step
        if sides.any():
            down, here, up = (self._log_tails(means, size * math.exp(x)) for x in (-step, 0, step))
            first = np.where(sides != 0, (up - down) / (2 * step), first)
            second = np.where(sides != 0, (up - 2 * here + down) / step**2, second)
        each = self.size is not None
        return pooled(mask * first, each), pooled(mask * second, each)

    def _log_tails(self, means: Values, size: Any) -> Values:
        """The log chance of each value, were it censored: far quicker than `_censored`'s sums.

        It underflows only at means so wrong that their dispersion does not matter.
        """
        below, limits = self.sample.sides < 0, self.sample.values
        lower = np.where(below, np.ceil(limits), np.floor(limits) + 1)  # how many counts
        share = np.where(below, size, means) / (size + means)
        tail = special(np).betainc(
            np.where(below, size, lower), np.where(below, lower, size), share
        )
        return np.log(np.maximum(tail, np.finfo(float).tiny))

    def _log_mass(self, counts: Any, means: Any, size: Any, xp: Any) -> Any:
        gammaln = special(xp).gammaln
        terms = gammaln(counts + size) - gammaln(size) - special(np).gammaln(counts + 1.0)
        return terms + counts * xp.log(means / size) - (counts + size) * xp.log1p(means / size)

    def _moments(self, means: Any, size: Any) -> tuple[Any, Any, Any]:
        return means, means * (1 + means / size), 1.0

    def _cumulative(self, counts: Any, means: Any, size: Any) -> Any:
        return special(np).betainc(size, counts + 1, size / (size + means))


@dataclasses.dataclass(frozen=True, eq=False)
class Binomial(Poisson):
    """Successes in `size` trials. The series' value is their chance."""

    name = "binomial"

    def possible(self, means: Any) -> Any:
        every = (self.sample.values == self.size) & (self.sample.sides == 0)
        every |= self.sample.sides > 0
        return super().possible(means) & ((means < 1) | ((means < 1 + _UNDERSHOOT) & every))

    @property
    def measured(self) -> Values:
        return self.sample.values / self.size

    def band(self, means: Any, errors: Any, size: Any, level: float) -> tuple[Any, Any]:
        lower, upper = super().band(means, errors, size, level)
        return lower / size, upper / size

    def _in_range(self, means: Any, xp: Any) -> Any:
        return xp.clip(means, SMALLEST_MEAN, 1 - 1e-15)

    def _nearby(self, means: Any, errors: Any, scores: Any) -> Any:
        spread = np.minimum(errors / (means * (1 - means)), 10)
        return special(np).expit(special(np).logit(means) + scores * spread)

    def _log_mass(self, counts: Any, means: Any, size: Any, xp: Any) -> Any:
        gammaln, failures = special(xp).gammaln, xp.maximum(size - counts, 0)
        ways = gammaln(size + 1.0) - special(np).gammaln(counts + 1.0) - gammaln(failures + 1.0)
        terms = ways + counts * xp.log(means) + failures * xp.log1p(-means)
        return xp.where(counts <= size, terms, -np.inf)

    def _moments(self, means: Any, size: Any) -> tuple[Any, Any, Any]:
        return size * means, size * means * (1 - means), size

    def _cumulative(self, counts: Any, means: Any, size: Any) -> Any:
        left = np.maximum(size - counts, 1)
        return np.where(counts < size, special(np).betainc(left, counts + 1, 1 - means), 1)
