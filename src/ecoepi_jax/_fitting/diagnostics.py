"""What the residuals and the Jacobian say about a fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .noise import Noise
from .observations import Mask, Values

# A singular value below this is a flat direction, once the Jacobian's columns have unit length.
_FLAT = 1e-6


def autocorrelation(residuals: Values, mask: Mask, lag: int = 1) -> float:
    """The correlation of residuals `lag` times apart, pooled over replicates and series."""
    scales = np.sqrt((residuals**2).sum((0, 1)) / np.maximum(mask.sum((0, 1)), 1))
    scaled = residuals / np.where(scales > 0, scales, 1)
    return float((scaled[:, lag:] * scaled[:, :-lag]).sum() / mask.sum())


def autocorrelation_remarks(value: float, count: int) -> list[str]:
    """A sentence for a summary, if neighbouring residuals are clearly alike."""
    if value < max(0.2, 3 / count**0.5):
        return []
    return [
        f"Neighbouring residuals are correlated ({value:.2f}): the model misses some of the "
        "pattern, and the standard errors are optimistic."
    ]


def looks_like_noise(residuals: Values, mask: Mask, own: int) -> bool:
    """Whether the residuals pass a Ljung-Box test and one at lag 1; too few do not.

    Fitting the runs' `own` unknowns makes neighbours slightly unlike, which many runs would show.
    """
    from scipy.special import chdtrc

    count = mask.sum()
    pairs = {lag: (mask[:, lag:] & mask[:, :-lag]).sum() for lag in range(1, 9)}
    terms = [
        _beyond(count * autocorrelation(residuals, mask, lag), own) ** 2 / number
        for lag, number in pairs.items()
        if number >= max(count / 2, 20)
    ]
    return bool(terms and chdtrc(len(terms), sum(terms)) > 0.03 and chdtrc(1, terms[0]) > 0.02)


def _beyond(total: float, allowed: int) -> float:
    return total if total > 0 else min(total + allowed, 0)


def explained(
    noise: Noise, means: Values, mask: Mask, by_replicate: bool = False
) -> Float[np.ndarray, " series"]:
    """R squared on the scale of the errors, about each series' mean or that in each replicate."""
    mask, owners = mask & noise.exact, noise.observed.owners * by_replicate
    values, firsts = noise.measured * mask, np.flatnonzero(np.diff(owners, prepend=-1))
    sums, counts = (np.add.reduceat(x.sum(1), firsts) for x in (values, mask))
    middle = (sums / np.maximum(counts, 1))[owners, None]
    total = ((values - middle) ** 2 * mask).sum((0, 1))
    left = (differences(noise, means, mask) ** 2).sum((0, 1))
    return 1 - left / np.where(total > 0, total, np.nan)


def least_explained(noise: Noise, means: Values, mask: Mask) -> float:
    """The share of the variance that the fit explains in the worst series that varies."""
    return float(np.fmin.reduce(explained(noise, means, mask, by_replicate=True), initial=1))


def differences(noise: Noise, means: Values, mask: Mask) -> Values:
    """Observed less fitted, on the scale of the errors; zero outside `mask`, and if censored."""
    return np.where(mask & noise.exact, noise.measured - noise.on_scale(means), 0)


class Spread(NamedTuple):
    """The covariance in the unit cube. It leaves out the directions in which the fit is flat."""

    covariance: Float[np.ndarray, "unknown unknown"]
    flat: Bool[np.ndarray, " unknown"]  # takes part in such a direction

    @property
    def errors(self) -> Float[np.ndarray, " unknown"]:
        return np.where(self.flat, np.inf, np.sqrt(np.diag(self.covariance)))

    @property
    def correlations(self) -> Float[np.ndarray, "unknown unknown"]:
        errors = np.where(self.flat, np.nan, self.errors)
        correlations = np.clip(self.covariance / np.outer(errors, errors), -1, 1)
        np.fill_diagonal(correlations, 1)
        return correlations


def spread_of(jacobian: Float[np.ndarray, "row unknown"]) -> Spread:
    """The inverse of the information, from the standardised Jacobian."""
    jacobian = np.pad(jacobian, ((0, max(jacobian.shape[1] - len(jacobian), 0)), (0, 0)))
    lengths = np.linalg.norm(jacobian, axis=0)
    inert = lengths <= 1e-12 * lengths.max()
    lengths = np.where(inert, np.inf, lengths)
    _, values, vectors = np.linalg.svd(jacobian / lengths, full_matrices=False)
    flat = values <= _FLAT
    root = vectors[~flat] / values[~flat, None] / lengths
    return Spread(root.T @ root, np.linalg.norm(vectors[flat], axis=0) > 1e-3)
