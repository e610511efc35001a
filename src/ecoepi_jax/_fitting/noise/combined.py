"""The noise of all series together."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ..observations import Mask, Observations, Values
from .counts import Poisson
from .gaussian import Gaussian
from .sample import AXES, Linearised

WITH_SIGMA, WITH_DISPERSION = ("normal", "lognormal"), ("negative-binomial",)


class Part(NamedTuple):
    series: Int[np.ndarray, " series"]
    errors: Gaussian | Poisson


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """Series of one kind form a part, and share its sigma or dispersion unless told otherwise."""

    observed: Observations
    parts: tuple[Part, ...]
    trials: Float[np.ndarray, "row series"]  # NaN but for binomial series
    counted: Bool[np.ndarray, " series"]  # binomial, with successes in the table and not shares

    @property
    def kinds(self) -> dict[str, str]:
        return {name: self.errors_of(i).name for i, name in enumerate(self.observed.data.names)}

    @property
    def estimated(self) -> int:
        """How many of the noise's own parameters are estimated."""
        return sum(errors.estimated for _, errors in self.parts)

    @property
    def has_estimated_sigma(self) -> Bool[np.ndarray, " series"]:
        every = map(self.errors_of, range(len(self.counted)))
        return np.array([isinstance(errors, Gaussian) and errors.estimated > 0 for errors in every])

    @functools.cached_property
    def exact(self) -> Mask:
        """Observed, and not censored."""
        return self._joined([e.sample.present & (e.sample.sides == 0) for _, e in self.parts])

    @property
    def measured(self) -> Values:
        """The observations on the scale of the errors: logarithms, shares, or as they are."""
        return self._joined([errors.measured for _, errors in self.parts])

    def measurements(self, state: str) -> Float[np.ndarray, "run time"]:
        """The values of `state` itself; NaN where it was not measured, or was censored."""
        observed = self.observed
        if (series := observed.measures.series_of(state)) is None or self.counted[series]:
            return np.full(observed.ts.shape, np.nan)
        return np.where(self.exact, observed.laid_out(observed.data.ys), np.nan)[..., series]

    def errors_of(self, series: int) -> Gaussian | Poisson:
        return next(errors for its, errors in self.parts if series in its)

    def on_scale(self, means: Values) -> Values:
        return self._joined([errors.on_scale(x) for errors, x in self._each(means)])

    def settled(self, means: Values, mask: Mask) -> Self:
        """With each sigma and dispersion fixed at its most likely value."""
        settled = [errors.settled(*arrays) for errors, *arrays in self._each(means, mask)]
        parts = (Part(part.series, x) for part, x in zip(self.parts, settled, strict=True))
        return dataclasses.replace(self, parts=tuple(parts))

    def sizes(self, kinds: tuple[str, ...] = (*WITH_SIGMA, *WITH_DISPERSION)) -> dict[str, float]:
        """The settled sigma or dispersion of each series of these kinds."""
        found = {
            int(i): float(size)
            for series, errors in self.parts
            if errors.name in kinds
            for i, size in zip(series, np.ravel(errors.size) * np.ones(len(series)), strict=True)
        }
        return {self.observed.data.names[i]: found[i] for i in sorted(found)}

    def possible(self, means: Any, xp: Any = np) -> Any:
        return self._joined([errors.possible(x) for errors, x in self._each(means)], xp)

    def log_density(self, means: Any, mask: Any, xp: Any = np) -> Any:
        return sum(e.densities(*arrays, xp).sum(AXES) for e, *arrays in self._each(means, mask))

    def linearised(self, means: Values, mask: Mask, cautious: bool = False) -> Linearised:
        found = [e.linearised(*arrays, cautious) for e, *arrays in self._each(means, mask)]
        return Linearised(*(self._joined(list(field)) for field in zip(*found, strict=True)))

    def _each(self, *arrays: Any) -> list[tuple[Any, ...]]:
        if len(self.parts) == 1:
            return [(self.parts[0].errors, *arrays)]
        return [(errors, *(x[..., series] for x in arrays)) for series, errors in self.parts]

    def _joined(self, arrays: list[Any], xp: Any = np) -> Any:
        if len(arrays) == 1:
            return arrays[0]
        order = np.argsort(np.concatenate([part.series for part in self.parts]))
        return xp.concatenate(arrays, axis=-1)[..., order]
