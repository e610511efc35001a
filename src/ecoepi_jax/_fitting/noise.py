"""The distributions of observation errors.

Arrays end in the axes (replicate, time, series). The densities take `xp`, NumPy or jax.numpy, so
that the search on the host and `log_likelihood` under JAX share one definition.
"""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._support.errors import InputError, unknown_name
from .observations import Observations

KINDS = ("normal", "lognormal", "poisson", "negative-binomial")
DISPERSION_RANGE = (1e-3, 1e6)
_AXES = (-3, -2, -1)
_SMALLEST_MEAN = 1e-200

Values = Float[np.ndarray, "*batch replicate time series"]
Mask = Bool[np.ndarray, "*batch replicate time series"]


class Linearised(NamedTuple):
    """Near `means`, the loss changes by the change in |residuals - weights * d(means)|^2 / 2."""

    loss: Float[np.ndarray, "*batch"]  # minus the log-likelihood
    residuals: Values
    weights: Values


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian:
    """Normal errors in the values, or in their logarithms after adding `offset`."""

    observed: Observations
    logarithmic: bool
    offset: float = 0.0
    sigma: Any = None  # None: one, estimated; "each": one for each series; else by series

    @property
    def name(self) -> str:
        return "lognormal" if self.logarithmic else "normal"

    @property
    def estimated(self) -> int:
        """How many of the noise's own parameters are estimated."""
        if isinstance(self.sigma, str):
            return len(self.observed.data.names)
        return int(self.sigma is None)

    def possible(self, means: Any) -> Any:
        return (means + self.offset > 0) if self.logarithmic else means == means

    def differences(self, means: Any, mask: Any, xp: Any = np) -> Any:
        """Observed less fitted, on the scale of the errors; zero outside `mask`."""
        values = self.observed.values
        means = xp.where(mask, means, values)
        if self.logarithmic:
            return xp.log(values + self.offset) - xp.log(self._positive(means, xp))
        return values - means

    def variances(self, means: Any, mask: Any, xp: Any = np) -> Any:
        """For each series, the variance that is given or else the most likely one."""
        if not self.estimated:
            return self.sigma**2
        axes = _AXES if self.sigma is None else _AXES[:2]
        squares = (self.differences(means, mask, xp) ** 2).sum(axes, keepdims=True)
        sizes = 1 if self.logarithmic else np.abs(self.observed.values * self.observed.present)
        rounding = (1e-15 * (np.max(sizes) or 1)) ** 2  # keeps a perfect fit finite
        return squares / xp.maximum(mask.sum(axes, keepdims=True), 1) + rounding

    def log_density(self, means: Any, mask: Any, xp: Any = np) -> Any:
        variances = self.variances(means, mask, xp)
        terms = self.differences(means, mask, xp) ** 2 / variances + xp.log(2 * np.pi * variances)
        if self.logarithmic:
            terms = terms + 2 * np.log(self.observed.values + self.offset)
        return -0.5 * xp.where(mask, terms, 0).sum(_AXES)

    def linearised(self, means: Values, mask: Mask, cautious: bool = False) -> Linearised:
        sigmas = np.sqrt(self.variances(means, mask))
        slopes = 1.0
        if self.logarithmic:
            slopes = (means + self.offset > _SMALLEST_MEAN) / self._positive(means, np)
        residuals = self.differences(means, mask) / sigmas
        return Linearised(-self.log_density(means, mask), residuals, mask * slopes / sigmas)

    def _positive(self, means: Any, xp: Any) -> Any:
        return xp.maximum(means + self.offset, _SMALLEST_MEAN)


@dataclasses.dataclass(frozen=True, eq=False)
class Counts:
    """Poisson counts, or negative binomial ones with variance mean + mean^2 / dispersion."""

    observed: Observations
    overdispersed: bool
    dispersion: Any = None  # None: estimated

    @property
    def name(self) -> str:
        return "negative-binomial" if self.overdispersed else "poisson"

    @property
    def estimated(self) -> int:
        return int(self.overdispersed and self.dispersion is None)

    def possible(self, means: Any) -> Any:
        return (means > 0) | ((means > -1e-6) & (self.observed.values == 0))

    def differences(self, means: Any, mask: Any, xp: Any = np) -> Any:
        return xp.where(mask, self.observed.values - means, 0)

    def dispersions(self, means: Values, mask: Mask) -> Any:
        """The dispersion that is given or else the most likely one; infinite for Poisson."""
        if not self.estimated:
            return self.dispersion if self.overdispersed else np.inf
        from scipy.optimize.elementwise import find_root
        from scipy.special import digamma

        counts, shape = self.observed.values, means.shape[:-3]
        means, mask = (np.reshape(x, (-1, *counts.shape)) for x in np.broadcast_arrays(means, mask))
        means = self._positive(means, mask, np)

        def slope(log_size: np.ndarray, index: np.ndarray) -> np.ndarray:
            size, mean = np.exp(log_size).reshape(-1, 1, 1, 1), means[index.astype(int)]
            terms = digamma(counts + size) - digamma(size) - np.log1p(mean / size)
            return ((terms + (mean - counts) / (size + mean)) * mask[index.astype(int)]).sum(_AXES)

        index = np.arange(len(means))
        low, high = (np.full(len(means), math.log(end)) for end in DISPERSION_RANGE)
        root = find_root(slope, (low, high), args=(index,), tolerances={"xatol": 1e-7})
        end = np.where(slope(low, index) < 0, low, high)
        return np.exp(np.where(root.success, root.x, end)).reshape(*shape, 1, 1, 1)

    def log_density(self, means: Any, mask: Any, xp: Any = np) -> Any:
        if xp is np:
            from scipy.special import gammaln
        else:
            from jax.scipy.special import gammaln

        counts, size = self.observed.values, self.dispersions(means, mask)
        means = self._positive(means, mask, xp)
        terms = counts * xp.log(means) - gammaln(counts + 1.0)
        if self.overdispersed:
            terms = terms + gammaln(counts + size) - gammaln(size) - counts * xp.log(size)
            terms = terms - (counts + size) * xp.log1p(means / size)
        else:
            terms = terms - means
        return xp.where(mask, terms, 0).sum(_AXES)

    def linearised(self, means: Values, mask: Mask, cautious: bool = False) -> Linearised:
        """With Fisher's weights; `cautious` ones shorten the step up from far too low a mean."""
        size = self.dispersions(means, mask)
        loss = -dataclasses.replace(self, dispersion=size).log_density(means, mask)
        counts, slopes = self.observed.values, mask & (means > _SMALLEST_MEAN)
        means = self._positive(means, mask, np)
        sigmas = np.sqrt(means * (1 + means / size))
        excess = np.maximum(counts / means - 1, 1e-9)
        caution = np.sqrt(excess / np.log1p(excess)) if cautious else 1.0
        return Linearised(
            loss, mask * (counts - means) / sigmas / caution, slopes * caution / sigmas
        )

    def _positive(self, means: Any, mask: Any, xp: Any) -> Any:
        return xp.maximum(xp.where(mask, means, 1), _SMALLEST_MEAN)


Noise = Gaussian | Counts


def choose_noise(
    observed: Observations, noise: str, zeros: Any, sigma: Any, dispersion: Any
) -> Noise:
    """The distribution that the user's arguments name, checked against the data."""
    kind = str(noise).lower().replace("_", "-").replace(" ", "-")
    if kind not in KINDS:
        raise InputError(unknown_name("noise", noise, KINDS))
    given = {"zeros": (zeros, KINDS[1:2]), "sigma": (sigma, KINDS[:2])}
    for name, (value, kinds) in (given | {"dispersion": (dispersion, KINDS[3:])}).items():
        if value is not None and kind not in kinds:
            raise InputError(f"{name}= applies to {' and '.join(kinds)} noise, not to {kind}.")
    if kind in KINDS[2:]:
        _check_counts(observed, kind)
        size = None if dispersion is None else _positive("dispersion", dispersion)
        return Counts(observed, kind != "poisson", size)
    offset = 0.0
    if kind == "lognormal":
        observed, offset = _settle_zeros(observed, zeros)
    return Gaussian(observed, kind == "lognormal", offset, _sigmas(observed, sigma))


def _check_counts(observed: Observations, kind: str) -> None:
    if (wrong := (observed.values < 0) | (observed.values % 1 != 0)).any():
        raise InputError(
            f"{kind} noise needs counts, and {observed.describe(wrong)}. "
            "Give the raw counts, or choose normal or lognormal noise."
        )


def _settle_zeros(observed: Observations, zeros: Any) -> tuple[Observations, float]:
    if (negative := observed.values < 0).any():
        raise InputError(
            f"Lognormal noise needs positive values, and {observed.describe(negative)}. "
            "Choose normal noise or, if this marks a gap, give it to read_series as missing=."
        )
    if zeros is None and (observed.values == 0).any():
        raise InputError(
            f"Lognormal noise cannot give a zero, and {observed.describe(observed.values == 0)}. "
            "Choose: zeros='omit' leaves zeros out; a number, such as zeros=0.5 for half the "
            "detection limit, is added to data and model alike; counts can take "
            "noise='negative-binomial'."
        )
    if isinstance(zeros, str):
        if zeros != "omit":
            raise InputError(f"zeros must be 'omit' or a positive number, not {zeros!r}.")
        return observed.without(observed.values == 0), 0.0
    return observed, 0.0 if zeros is None else float(_positive("zeros", zeros))


def _sigmas(observed: Observations, sigma: Any) -> Any:
    names = observed.data.names
    if sigma is None or (isinstance(sigma, str) and sigma == "each"):
        return sigma
    if not isinstance(sigma, Mapping):
        return _positive("sigma", sigma) * np.ones(len(names))
    if set(sigma) != set(names):
        raise InputError(f"sigma must give a number for each series: {', '.join(names)}.")
    return sum(
        _positive(f"sigma of {name}", sigma[name]) * unit
        for name, unit in zip(names, np.eye(len(names)), strict=True)
    )


def _positive(name: str, value: Any) -> Any:
    """`value`, which may be traced if it is a JAX scalar."""
    is_array = hasattr(value, "shape") and value.shape == () and not isinstance(value, np.generic)
    if not is_array and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        other = " or 'each'" if name == "sigma" else ""
        raise InputError(f"{name} must be a positive number{other}, not {value!r}.")
    return value if is_array else float(value)
