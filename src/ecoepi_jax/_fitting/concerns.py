"""What a user must be told about a fit before relying on its numbers."""

from collections.abc import Collection, Iterator

import numpy as np

from .._solve import Status
from .descent import Quadratic
from .diagnostics import autocorrelation_remarks, explained
from .noise import DISPERSION_RANGE, WITH_DISPERSION
from .result import Fit

_Z95 = 1.96
_MOST_NAMED = 12


def concerns(fit: Fit, optima: Quadratic, converged: bool) -> Iterator[str]:
    yield from _bounds_reached(fit)
    yield from _unidentified(fit)
    yield from _rivals(fit, optima)
    yield from _doubts_about_the_solution(fit)
    yield from _doubts_about_the_counts(fit)
    yield from _missed_pattern(fit)
    if not converged:
        yield (
            "The search did not confirm this optimum, so a better one may exist. "
            "Narrow the bounds, raise starts=, or compare seeds."
        )


def _bounds_reached(fit: Fit) -> Iterator[str]:
    unknowns, point, shown = fit._objective.unknowns, fit._point, set(fit._shown)
    values = unknowns.values(point)
    reached = [
        f"{name} is on its {'lower' if place < 0.5 else 'upper'} bound, {value:g}"
        for name, place, value in zip(unknowns.names, point, values, strict=True)
        if min(place, 1 - place) < 1e-6 and name in shown
    ]
    if reached:
        yield (
            f"{_listed(reached, '; ')}. The best fit may lie beyond, and standard errors do not "
            "hold on a bound. Widen the range, or fix the value."
        )


def _unidentified(fit: Fit) -> Iterator[str]:
    unknowns, spread = fit._objective.unknowns, fit._spread
    names, values = np.array(unknowns.names), unknowns.values(fit._point)
    if (flat := spread.flat & ~unknowns.restarts).any():
        yield (
            f"The data cannot identify {_listed(names[flat])}: other values fit equally "
            "well, so these estimates are arbitrary. Fix one of them, or observe more states."
        )
    errors = np.array(list(fit.standard_errors.values()))
    vague = (_Z95 * spread.errors > 1) | ((unknowns.scales.lower > 0) & (errors > values))
    if (vague := vague & ~spread.flat & ~unknowns.restarts).any():
        yield (
            f"The data can hardly identify {_listed(names[vague])}: the uncertainty exceeds the "
            "estimate or its whole range. See the correlations and the profile intervals."
        )


def _rivals(fit: Fit, optima: Quadratic) -> Iterator[str]:
    """Another optimum that the data do not reject, and that the standard errors do not cover."""
    unknowns = fit._objective.unknowns
    for point, loss in zip(optima.points[1:], optima.loss[1:], strict=True):
        apart = np.abs(point - fit._point) > np.maximum(4 * fit._spread.errors, 0.01)
        apart &= ~unknowns.restarts
        if loss - optima.loss[0] < _Z95**2 / 2 and apart.any():
            values = unknowns.by_name(unknowns.values(point))
            there = _listed([f"{n} = {values[n]:.4g}" for n in np.array(unknowns.names)[apart]])
            yield (
                f"A second optimum, with {there}, fits almost as well (log-likelihood lower by "
                f"{loss - optima.loss[0]:.2g}). The standard errors describe only the first."
            )
            return


def _doubts_about_the_solution(fit: Fit) -> Iterator[str]:
    objective, point = fit._objective, fit._point[None]
    found = objective.predict(point)
    if (found.status == Status.NEGATIVE).any():
        yield "The fitted equations take a population below zero. Check the model."
    rtol = objective.options.rtol
    other = objective.with_options(rtol=10 * rtol).predict(point).means
    change = np.abs(other - found.means)[0][objective.mask]
    if not change.max() <= max(1e-3, 100 * rtol) * np.abs(found.means[0][objective.mask]).max():
        yield (
            "The fitted trajectory changes with the solver's tolerance, as chaotic ones do, so the "
            "fit is not reproducible. Fit shorter spans with segment=, or lower rtol=."
        )


def _missed_pattern(fit: Fit) -> Iterator[str]:
    """A nearly flat line through cycles, which attracts many starts whether or not it is best."""
    objective = fit._objective
    if autocorrelation_remarks(fit.autocorrelation, fit.observations):
        means = objective.predict(fit._point[None]).means[0]
        shares = explained(objective.noise, means, objective.mask, by_replicate=True)
        if names := np.array(fit.data.names)[shares < 0.2].tolist():
            within = " within the replicates" if fit.data.replicates else ""
            yield (
                f"The fit explains under 20% of the variance of {_listed(names)}{within}, and "
                "misses a pattern. "
                "Compare seeds, restart the run at intervals with segment=, or change the model."
            )


def _doubts_about_the_counts(fit: Fit) -> Iterator[str]:
    noise, kinds = fit._objective.noise, np.array(list(fit._kinds.values()))
    remedies = {
        "poisson": "Choose noise='negative-binomial'",
        "binomial": "Free more with each=, or fit the shares with normal noise",
    }
    for kind, remedy in remedies.items():
        residuals = fit.residuals[:, kinds == kind]
        freedom = np.isfinite(residuals).sum() * (1 - len(fit.parameters) / fit.observations)
        if freedom > 0 and (ratio := np.nansum(residuals**2) / freedom) > max(
            2, 1 + 4 * np.sqrt(2 / freedom)
        ):
            yield (
                f"The counts vary {ratio:.3g} times as much as {kind.replace('p', 'P')} noise "
                f"allows, so the standard errors are too small. {remedy}."
            )
    sizes = fit._noise.sizes(WITH_DISPERSION)
    even = [name for name, size in sizes.items() if size > 0.99 * DISPERSION_RANGE[1]]
    if even and noise.errors_of(fit.data.names.index(even[0])).estimated:
        which = f" of {_listed(even)}" if len(even) < len(kinds) else ""
        yield f"The counts{which} vary no more than Poisson noise allows. Choose noise='poisson'."


def _listed(items: Collection[str], separator: str = ", ") -> str:
    """With many replicates, a warning names the first few."""
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return separator.join(list(items)[:_MOST_NAMED]) + more
