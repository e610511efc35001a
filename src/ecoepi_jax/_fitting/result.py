"""The result of a fit."""

import dataclasses
import itertools
import math
import numbers
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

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
from .bands import fitted_band
from .diagnostics import Spread, autocorrelation, autocorrelation_remarks, spread_of
from .noise import Gaussian
from .objective import Objective
from .profiles import profile_ends
from .unknowns import Points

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

    model: Model  # with replicates, it has the initial values of the first
    models: dict[str, Model]  # by replicate
    data: TimeSeries
    noise: str
    parameters: dict[str, float]
    standard_errors: dict[str, float]  # infinite where the data cannot identify the value
    correlations: Float[np.ndarray, "unknown unknown"]  # in the order of `parameters`
    sse: float  # of log residuals under lognormal noise
    log_likelihood: float
    aic: float
    sigma: dict[str, float] | None  # by series
    dispersion: float | None
    observations: int
    fitted: Float[np.ndarray, "row series"]  # like data.ys
    residuals: Float[np.ndarray, "row series"]  # ... in standard deviations
    autocorrelation: float  # of neighbouring residuals
    starts: int
    agreeing_starts: int
    warnings: list[str]
    _objective: Objective
    _point: Points
    _spread: Spread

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
        names = [names] if isinstance(names, str) else list(names or unknowns.names)
        for name in names:
            if name not in unknowns.names:
                raise InputError(unknown_name("fitted parameter", name, unknowns.names))
        chosen = np.array([unknowns.names.index(name) for name in names])
        target = self._quantile(level)
        if math.isfinite(freedom := _freedom(self._objective)):  # exact for a linear model
            target = math.sqrt(self.observations * math.log1p(target**2 / freedom))
        rtol = max(self._objective.options.rtol, min(1e-7, 1e-4 * self._spread.errors.min()))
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
        self, ts: Float[ArrayLike, " time"] | None = None, level: float = 0.95
    ) -> "pd.DataFrame":
        """The fitted series with a confidence band, at `ts` or finely over the data's span.

        The columns are `replicate` (if any), `series`, `time`, `fitted`, `lower` and `upper`.
        A series' name, as in `prediction["S"]`, gives its `fitted` values.
        """
        from .prediction import Prediction  # imports pandas

        reach = self._quantile(level) ** 2 * self._spread.covariance
        return Prediction(fitted_band(self._objective, self._point, reach, ts))

    def stability(self) -> "ResultList[Equilibrium]":
        """The fitted model's equilibria, each with its stability."""
        from .._equilibria import equilibria

        return equilibria(self.model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model as a model file."""
        from .._model_file.saving import save_model

        save_model(self.model, path)

    def _named(self) -> Columns:
        return by_name(self.data.names, self.fitted)

    def _columns(self) -> Columns:
        return self._estimates(self.intervals())

    def _estimates(self, intervals: dict[str, tuple[float, float]]) -> Columns:
        return stacked(
            {
                "name": name,
                "estimate": value,
                "standard_error": self.standard_errors[name],
                "lower": intervals[name][0],
                "upper": intervals[name][1],
            }
            for name, value in self.parameters.items()
        )

    def _summary(self) -> Columns:
        return {"model": self.model.name, "noise": self.noise, "SSE": self.sse, "AIC": self.aic}

    def _blocks(self) -> Sequence[Block]:
        return [f"Fit of {self.model.name}", *self._tables(self.intervals()), *self.warnings]

    def _tables(self, intervals: dict[str, tuple[float, float]], method: str = "") -> list[Block]:
        """The estimates, with `intervals` found by `method`, and the quality of the fit."""
        names = list(self.parameters)
        pairs = [
            (names[i], names[j], round(float(self.correlations[i, j]), 3))
            for i, j in itertools.combinations(range(len(names)), 2)
            if abs(self.correlations[i, j]) >= _NOTABLE_CORRELATION
        ]
        strongest = sorted(pairs, key=lambda pair: -abs(pair[2]))[:_MOST_PAIRS]
        spread = "".join(f", sigma of {name} {x:.4g}" for name, x in (self.sigma or {}).items())
        spread += f", dispersion {self.dispersion:.4g}" if self.dispersion else ""
        quality = [
            f"{self.observations} observations, {self.noise} noise{spread}",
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
        freedom, share = _freedom(self._objective), (1 + level) / 2
        return float(stdtrit(freedom, share) if math.isfinite(freedom) else ndtri(share))


def describe_fit(objective: Objective, point: Points, starts: int, agreeing: int) -> Fit:
    """Everything that follows from the optimum `point`."""
    unknowns, noise, observed = objective.unknowns, objective.noise, objective.observed
    data, mask, freedom = observed.data, objective.mask, _freedom(objective)
    means = objective.predict(point[None]).means[0]
    terms, jacobian = objective.linearised(point)
    spread = spread_of(jacobian, observed.count / freedom if math.isfinite(freedom) else 1.0)
    models = {
        label: unknowns.model_at(objective.predictor.model, point, replicate)
        for replicate, label in enumerate(data.replicates)
    }
    sigma = dispersion = None
    if isinstance(noise, Gaussian):
        sigmas = np.sqrt(noise.variances(means, mask)).ravel() * np.ones(len(data.names))
        sigma = dict(zip(data.names, sigmas.tolist(), strict=True))
    elif noise.overdispersed:
        dispersion = np.asarray(noise.dispersions(means, mask)).item()
    return Fit(
        model=unknowns.model_at(objective.predictor.model, point),
        models=models,
        data=data,
        noise=noise.name,
        parameters=unknowns.by_name(unknowns.values(point)),
        standard_errors=unknowns.by_name(spread.errors * unknowns.slopes(point)),
        correlations=spread.correlations,
        sse=float((noise.differences(means, mask) ** 2).sum()),
        log_likelihood=-float(terms.loss),
        aic=2 * (float(terms.loss) + len(unknowns) + noise.estimated),
        sigma=sigma,
        dispersion=dispersion,
        observations=observed.count,
        fitted=means[observed.places],
        residuals=np.where(mask, terms.residuals, np.nan)[observed.places],
        autocorrelation=autocorrelation(terms.residuals, mask),
        starts=starts,
        agreeing_starts=agreeing,
        warnings=[],
        _objective=objective,
        _point=point,
        _spread=spread,
    )


def _freedom(objective: Objective) -> float:
    """The degrees of freedom of an estimated sigma; infinite without one."""
    if isinstance(objective.noise, Gaussian) and objective.noise.estimated:
        return objective.observed.count - len(objective.unknowns)
    return math.inf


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
