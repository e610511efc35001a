"""The result of a fit."""

import dataclasses
import itertools
import math
import numbers
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._data.series import TimeSeries
from .._model import Model
from .._support.errors import InputError, ResultWarning, unknown_name
from .._support.printing import Block, Table
from .._support.results import (
    ByName,
    Columns,
    ResultList,
    by_name,
    stacked,
)
from .bands import Band, fitted_band
from .diagnostics import Spread, autocorrelation_remarks
from .noise import Noise
from .objective import Objective
from .profiles import profile_ends
from .scales import Points
from .scoring import score
from .sentences import about_the_noise, about_the_runs

if TYPE_CHECKING:
    import pandas as pd

    from .._equilibria import Equilibrium

# Pairs of estimates are printed if they are at least this correlated, the strongest first.
_NOTABLE_CORRELATION, _MOST_PAIRS = 0.5, 10


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(ByName):
    """What `fit` returns. Dicts are keyed as `free` is; a replicate's own value is "S(0)[A]".

    `fit["S"]` is the fitted series at the rows of the data. The data frame has a row for each
    estimate, with its standard error and 95% interval.
    """

    model: Model  # with replicates, it has the values of the first
    models: dict[str, Model]  # by replicate
    data: TimeSeries
    start: float | dict[str, float]  # when the initial values hold; by replicate if that differs
    segment: float | None
    noise: str | dict[str, str]  # by series if they differ
    parameters: dict[str, float]  # and the states at restarts, such as "S(20)"
    standard_errors: dict[str, float]  # infinite where the data cannot identify the value
    correlations: Float[np.ndarray, "unknown unknown"]  # in the order of `parameters`
    sse: float  # of log residuals under lognormal noise
    log_likelihood: float
    aic: float
    sigma: dict[str, float] | None  # by series
    dispersion: float | dict[str, float] | None
    r_squared: dict[str, float]  # on the scale of the errors
    forecast_r_squared: dict[str, float] | None  # each segment, from the run of the one before
    observations: int
    fitted: Float[np.ndarray, "row series"]  # like data.ys
    residuals: Float[np.ndarray, "row series"]  # ... in standard deviations
    autocorrelation: float  # of neighbouring residuals
    starts: int
    agreeing_starts: int
    warnings: list[str]
    _objective: Objective
    _noise: Noise  # with the sizes that were estimated
    _point: Points
    _spread: Spread
    _choices: dict[str, Any]  # the arguments `zeros` and `trials`

    _PLURAL, _NUMBERED, _NAME_OF = "Fits", "fit", "series"

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Intervals from the standard errors, symmetric on the scale of the search."""
        reach = self._quantile(level) * self._spread.errors
        unknowns = self._objective.unknowns
        ends = unknowns.values(np.clip([self._point - reach, self._point + reach], 0, 1))
        return dict(zip(unknowns.names, zip(*ends.tolist(), strict=True), strict=True))

    def profile_intervals(
        self, names: Sequence[str] | str | None = None, level: float = 0.95
    ) -> dict[str, tuple[float, float]]:
        """Profile-likelihood intervals: slower than `intervals`, and right for skewed estimates."""
        unknowns = self._objective.unknowns
        names = [names] if isinstance(names, str) else list(names or self._shown)
        for name in names:
            if name not in unknowns.names:
                raise InputError(unknown_name("fitted parameter", name, unknowns.names))
        chosen = np.array([unknowns.names.index(name) for name in names])
        target = self._quantile(level)
        if math.isfinite(freedom := freedom_of(self._objective)):  # exact for a linear model
            target = math.sqrt(self.observations * math.log1p(target**2 / freedom))
        rtol = max(
            self._objective.options.rtol, min(1e-7, 1e-4 * self._spread.errors[chosen].min())
        )
        ends = profile_ends(
            self._objective.with_options(rtol=rtol), self._point, self._spread, chosen, target
        )
        for message in _profile_concerns(np.array(names), *ends):
            warnings.warn(message, ResultWarning, stacklevel=2)
        points = np.tile(self._point, (2, 1))
        points[:, chosen] = ends.places.T
        lower, upper = unknowns.values(points)[:, chosen].tolist()
        return dict(zip(names, zip(lower, upper, strict=True), strict=True))

    def predict(
        self,
        ts: Float[ArrayLike, " time"] | None = None,
        level: float = 0.95,
        *,
        observations: bool = False,
    ) -> "pd.DataFrame":
        """The fitted series with a band, at `ts` or finely over the data's span.

        Later times carry the fitted run on. The band is that of the curve or, with
        `observations`, that of new observations. An accumulated series counts from the previous
        of `ts`, and at first from the previous time of the data.

        The columns are `replicate` (if any), `series`, `time`, `fitted`, `lower` and `upper`.
        A series' name, as in `prediction["S"]`, gives its `fitted` values.
        """
        from .prediction import Prediction  # imports pandas

        noise = self._noise if observations else None
        reach, widening = self._quantile(level), widening_of(self._objective)
        band = Band(level, reach, self._spread.covariance, noise, widening)
        return Prediction(fitted_band(self._objective, self._point, band, ts))

    def score(self, data: TimeSeries, *, trials: Mapping[str, Any] | None = None) -> float:
        """The log-likelihood of other `data`, with the fitted run carried on and its noise.

        `trials` are those of a binomial series, if they are not as in the fit.

        Example:
            >>> model = ee.load_model("chattopadhyay-arino-reduced")
            >>> invented = {"t": [0, 2, 4, 6, 8], "i": [2.0, 3.6, 5.1, 5.3, 4.9]}
            >>> fit = ee.fit(model, ee.read_series(invented), {"k": (5, 15)}, starts=4)
            >>> later = ee.read_series({"t": [10, 12], "i": [3.1, 2.4]})
            >>> fit.score(later) < fit.log_likelihood
            True
        """
        choices = self._choices | ({} if trials is None else {"trials": trials})
        return score(self._objective, self._point, self._noise, data, **choices)

    def stability(self) -> "ResultList[Equilibrium]":
        """The fitted model's equilibria, each with its stability."""
        from .._equilibria import equilibria

        return equilibria(self.model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model as a model file."""
        from .._model_file.saving import save_model

        save_model(self.model, path)

    @property
    def _shown(self) -> list[str]:
        """The estimates that were asked for, and so not the restarts."""
        unknowns = self._objective.unknowns
        return [name for name, x in zip(unknowns.names, unknowns.restarts, strict=True) if not x]

    @property
    def _kinds(self) -> dict[str, str]:
        return self._noise.kinds

    @property
    def _trials(self) -> Float[np.ndarray, "row series"]:
        """NaN, except where a column holds binomial successes."""
        return np.where(self._noise.counted, self._noise.trials, np.nan)

    @property
    def _restarts(self) -> dict[str, Float[np.ndarray, " restart"]]:
        observed = self._objective.observed
        later, labels = ~observed.is_first, enumerate(observed.labels)
        return {label: observed.ts[later & (observed.owners == i), 0] for i, label in labels}

    def _named(self) -> Columns:
        return by_name(self.data.names, self.fitted)

    def _columns(self) -> Columns:
        return self._estimates(self.intervals())

    def _estimates(self, intervals: dict[str, tuple[float, float]]) -> Columns:
        return stacked(
            {
                "name": name,
                "estimate": self.parameters[name],
                "standard_error": self.standard_errors[name],
                "lower": intervals[name][0],
                "upper": intervals[name][1],
            }
            for name in self._shown
        )

    def _summary(self) -> Columns:
        noise = ", ".join(dict.fromkeys(self._kinds.values()))
        return {"model": self.model.name, "noise": noise, "SSE": self.sse, "AIC": self.aic}

    def _blocks(self) -> Sequence[Block]:
        return [f"Fit of {self.model.name}", *self._tables(self.intervals()), *self.warnings]

    def _tables(self, intervals: dict[str, tuple[float, float]], method: str = "") -> list[Block]:
        """The estimates, with `intervals` found by `method`, and the quality of the fit."""
        names = self._shown
        pairs = [
            (names[i], names[j], round(float(self.correlations[i, j]), 3))
            for i, j in itertools.combinations(range(len(names)), 2)
            if abs(self.correlations[i, j]) >= _NOTABLE_CORRELATION
        ]
        strongest = sorted(pairs, key=lambda pair: -abs(pair[2]))[:_MOST_PAIRS]
        quality = [
            about_the_noise(self),
            about_the_runs(self),
            f"SSE {self.sse:.7g}, log-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}",
            f"{self.starts} starts; {self.agreeing_starts} independent descents ended at this fit",
            *autocorrelation_remarks(self.autocorrelation, self.observations),
        ]
        correlations = Table("Strongest correlations", ("of", "with", "correlation"), strongest)
        return [
            Table.of(f"Estimates, with 95% {method}intervals", self._estimates(intervals)),
            correlations if strongest else "",
            "\n".join(quality),
        ]

    def _quantile(self, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        freedom, share = freedom_of(self._objective), (1 + level) / 2
        return float(stdtrit(freedom, share) if math.isfinite(freedom) else ndtri(share))


def freedom_of(objective: Objective) -> float:
    """The degrees of freedom of an estimated sigma; infinite without one."""
    if objective.noise.has_estimated_sigma.any():
        return objective.observed.count - len(objective.unknowns)
    return math.inf


def widening_of(objective: Objective) -> Float[np.ndarray, " series"]:
    """The unbiased sigma over the most likely one; 1 where none is estimated."""
    ratio = math.sqrt(objective.observed.count / freedom_of(objective))
    return np.where(objective.noise.has_estimated_sigma, ratio, 1.0)


def _profile_concerns(
    names: np.ndarray, places: np.ndarray, is_open: np.ndarray, improvement: float
) -> list[str]:
    messages = []
    if is_open.any():
        messages.append(
            f"The profile interval of {', '.join(names[is_open.any(1)])} ends at a bound, which "
            "the data do not exclude. Widen the range to see how far it goes."
        )
    if (lost := np.isnan(places).any(1)).any():
        messages.append(
            f"An end of the profile of {', '.join(names[lost])} was not found: it is NaN."
        )
    if improvement > 0.05:
        messages.append(
            f"Profiling met a better fit (log-likelihood higher by {improvement:.2g}), so these "
            "intervals are unreliable. Fit again with more starts."
        )
    return messages
