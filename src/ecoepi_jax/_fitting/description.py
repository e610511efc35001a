"""From an optimum to all that a `Fit` says about it."""

from typing import Any

import numpy as np

from .decades import knees_for_intervals
from .diagnostics import Spread, autocorrelation, differences, explained, spread_of
from .forecasts import forecast_skill
from .noise import WITH_DISPERSION, WITH_SIGMA
from .objective import Objective
from .origins import with_origin
from .result import Fit, widening_of
from .scales import Points
from .search import Found


def describe_fit(
    objective: Objective, point: Points, found: Found, segment: Any, choices: dict[str, Any]
) -> Fit:
    noise, observed, mask = objective.noise, objective.observed, objective.mask
    data, predicted = observed.data, objective.predict(point[None])
    means = predicted.means[0]
    terms, settled = noise.linearised(means, mask), noise.settled(means, mask)
    spread = spread_of(
        objective.information_root(predicted, terms.weights / widening_of(objective))
    )
    objective, point, spread = _on_the_scale_of_intervals(objective, point, spread)
    unknowns, firsts = objective.unknowns, np.flatnonzero(observed.is_first).tolist()
    models = [unknowns.model_at(objective.predictor.model, point, run) for run in firsts]
    models = [with_origin(model, noise, replicate) for replicate, model in enumerate(models)]
    as_in_the_data = np.where(noise.counted, noise.trials, 1)
    misses = differences(noise, means, mask) * observed.laid_out(as_in_the_data)
    skill = None if observed.is_first.all() else forecast_skill(objective, point)

    def by_series(values: np.ndarray) -> dict[str, float]:
        return dict(zip(data.names, values.tolist(), strict=True))

    return Fit(
        model=models[0],
        models=dict(zip(data.replicates, models, strict=False)),
        data=data,
        start=_one_or_each(
            dict(zip(observed.labels, observed.ts[firsts, 0].tolist(), strict=True))
        ),
        segment=None if segment is None else float(segment),
        noise=_one_or_each(noise.kinds),
        parameters=unknowns.by_name(unknowns.values(point)),
        standard_errors=unknowns.by_name(spread.errors * unknowns.slopes(point)),
        correlations=spread.correlations,
        sse=float((misses**2).sum()),
        log_likelihood=-float(terms.loss),
        aic=2 * (float(terms.loss) + len(unknowns) + noise.estimated),
        sigma=settled.sizes(WITH_SIGMA) or None,
        dispersion=_one_or_each(settled.sizes(WITH_DISPERSION)) or None,
        r_squared=by_series(explained(noise, means, mask)),
        forecast_r_squared=None if skill is None else by_series(skill),
        observations=observed.count,
        fitted=observed.by_row(means) * as_in_the_data,
        residuals=observed.by_row(np.where(mask, terms.residuals, np.nan)),
        autocorrelation=autocorrelation(terms.residuals, mask),
        starts=found.starts,
        agreeing_starts=found.agreeing,
        warnings=[],
        _objective=objective,
        _noise=settled,
        _point=point,
        _spread=spread,
        _choices=choices,
    )


def _on_the_scale_of_intervals(
    objective: Objective, point: Points, spread: Spread
) -> tuple[Objective, Points, Spread]:
    """The search's knees depend on where it happened to look, and the intervals must not."""
    old = objective.unknowns
    values, slopes = old.values(point), old.slopes(point)
    new = old.with_knees(knees_for_intervals(objective, values, spread.errors * slopes))
    point = np.where(new.scales.knee == old.scales.knee, point, new.points(values))
    factors = slopes / new.slopes(point)
    spread = spread._replace(covariance=spread.covariance * np.outer(factors, factors))
    return objective.replace(unknowns=new), point, spread


def _one_or_each(values: dict[str, Any]) -> Any:
    distinct = set(values.values())
    return distinct.pop() if len(distinct) == 1 else values
