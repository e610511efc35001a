"""`fit`: checks its arguments, searches, polishes, and says what needs attention."""

import dataclasses
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NoReturn

import jax
import numpy as np

from .._data.series import TimeSeries
from .._model import Model
from .._model.system import structure
from .._solve import Status
from .._solve.options import Options, first_ring
from .._solve.posing import read_start
from .._support.errors import InputError, NumericalError, ResultWarning
from .._support.progress import progress_bar
from .concerns import concerns
from .descent import Quadratic
from .description import describe_fit
from .design import GIVEN, as_mapping, foreign_names, read_design
from .measures import Measures
from .noise import choose_noise
from .objective import Objective
from .observations import Observations, checked_data
from .predictor import RING_SIZE, Predictor
from .restarts import fitted_pasts, guessed, segmented
from .result import Fit
from .runs import check_runs
from .search import MOST_ROUNDS, search
from .timing import doubts_about_the_start
from .unknowns import FREE, Unknowns, checked_free

MAX_STARTS = 10_000
_SEARCH_RTOL = 1e-5
_MOST_PASTS = 25  # fits, each with the past that the last one gave
_SAME_PAST = 1e-4  # in log-likelihood
_RIVAL_LOSS = 3.0  # optima this near the best are polished too


def fit(
    model: Model,
    data: TimeSeries,
    free: Mapping[str, tuple[float, float]],
    noise: str | Mapping[str, str] = "lognormal",
    seed: int = 0,
    *,
    start: Any = None,
    given: Mapping[str, float] | None = None,
    each: Sequence[str] = (),
    shared: Sequence[str] = (),
    segment: float | None = None,
    trials: Mapping[str, Any] | None = None,
    zeros: Literal["omit"] | float | None = None,
    sigma: Literal["each"] | float | Mapping[str, float] | None = None,
    dispersion: Literal["each"] | float | Mapping[str, float] | None = None,
    starts: int = 64,
    rtol: float = 1e-10,
    atol: float | None = None,
    y0: Any = None,
    history: Any = None,
    solver: Any = "tsit5",
    max_steps: int | None = None,
    max_step: float | None = None,
    first_step: float | None = None,
    ring_size: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """The maximum-likelihood fit of `model` to `data`, found from bounds alone.

    Args:
        model: The equations, and the values of everything that is not free.
        data: From `read_series`. Each series is named after a state or an expression, which may
            hold `accumulated(rate)`. Its conditions set parameters or initial values.
        free: {name: (lower, upper)} for parameters, delays and initial values such as "N(0)".
            Replicates share a parameter, and each has its own initial values. "r[A]" is r in
            the replicate A alone.
        noise: "normal", "lognormal", "poisson", "negative-binomial" or "binomial"; or one of
            these for each series.
        seed: The same seed gives the same fit.
        start: The time or date at which the initial values hold, or one for each replicate.
            By default each replicate's first time.
        given: Known values, named as in `free`: {"V(0)[control]": 0}.
        each: The free parameters of which each replicate has its own.
        shared: The free initial values that all replicates share.
        segment: Restart the run this often, from fitted states, to follow noisy cycles.
        trials: For each binomial series, the column of its trials, or their number.
        zeros: For lognormal noise: "omit", or a number to add to data and model.
        sigma: The errors' standard deviation, if known, or "each" to estimate one for each
            series. By default one is estimated for all that have the same kind of noise.
        dispersion: The negative binomial's k, given in the same ways.
        starts: How many starts each round of the search has.
        rtol: The solver's tolerance in the final polish.
        atol: The absolute error allowed in a signed state: 1e-12, or less for data below 1.
        y0, history: As in `simulate`, at and before the start, where an "N(0)" that is free
            or given overrules them.
        solver, max_step, first_step, ring_size: As in `simulate`.
        max_steps: A simulation that needs more steps counts as failed.
        progress: Whether to show a progress bar; by default, in a terminal or notebook.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> invented = {"t": [0, 2, 4, 6, 8], "i": [2.0, 3.6, 5.1, 5.3, 4.9]}
        >>> data = ee.read_series(invented, time="t")
        >>> result = ee.fit(model, data, {"k": (5, 15)}, starts=4)
        >>> print(f"{result.parameters['k']:.1f}")
        9.8
    """
    random = begin_search(model, seed, starts)
    data, free = checked_data(data), checked_free(free)
    given = as_mapping(given, GIVEN, "{'V(0)[control]': 0}")
    measures = Measures.of(model, data.names, foreign_names(model, free, given, data.conditions))
    design = read_design(model, data, measures.extras, {GIVEN: given, FREE: free})
    observed = Observations.of(data, measures, start, segment)
    choices = {"zeros": zeros, "trials": trials}
    errors = choose_noise(observed, noise, sigma=sigma, dispersion=dispersion, **choices)
    unknowns = Unknowns.of_design(model, design, free, data.replicates, each, shared)
    beginning = read_start(model, y0, history)
    check_runs(model, beginning, errors)
    model = model.replace(**{f"{state}(0)": value for state, value in beginning.y0.items()})
    predictor = Predictor(
        model, beginning, unknowns.free, unknowns.fixed, unknowns.partial, measures
    )
    # Near zero, a signed state needs an absolute tolerance in the units of the data.
    size = np.abs(errors.observed.laid_out(data.ys, 0)).max(initial=0) or 1
    options = Options.checked(
        rtol=rtol,
        atol=1e-12 * min(size, 1) if atol is None else atol,
        solver=solver,
        max_steps=max_steps,
        max_step=max_step,
        first_step=first_step,
        ring_size=ring_size,
    )
    options = dataclasses.replace(options, ring_size=first_ring(model, options, RING_SIZE))
    objective = Objective(predictor, unknowns, errors, options)
    if not observed.is_first.all():
        objective = segmented(objective, random)
    _check_enough_data(objective)

    with progress_bar("Fitting", MOST_ROUNDS + 1, progress) as advance:
        loose = objective.with_options(rtol=max(_SEARCH_RTOL, options.rtol))
        found = search(loose, starts, random, advance)
        if not found.optima.loss.size:
            _explain_failure(loose, guessed(loose, loose.unknowns.sample(random, 16), passes=0))
        objective = objective.replace(unknowns=found.objective.unknowns)
        objective, optima, converged = _polish(objective, found.optima)
        if objective.pasts is not None:
            objective, optima, converged = _settle_pasts(objective, optima)
        advance(MOST_ROUNDS + 1)
    _check_possible(objective, optima.points[0])
    result = describe_fit(objective, optima.points[0], found, segment, choices)
    optima = optima._replace(
        points=result._objective.unknowns.points(objective.unknowns.values(optima.points))
    )
    if start is None and beginning.earlier is None:
        result.warnings.extend(doubts_about_the_start(data))
    result.warnings.extend(observed.doubts)
    result.warnings.extend(concerns(result, optima, converged and found.settled))
    for message in result.warnings:
        warnings.warn(message, ResultWarning, stacklevel=2)
    return result


def begin_search(model: Any, seed: Any, starts: Any) -> np.random.Generator:
    """The random numbers of a search, once what `fit` and `calibrate` both need is checked."""
    structure(model)
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError("A search needs double precision. Unset JAX_ENABLE_X64, or set it to 1.")
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    if not isinstance(starts, numbers.Integral) or not 1 <= int(starts) <= MAX_STARTS:
        raise InputError(f"starts must be a whole number from 1 to {MAX_STARTS:,}, not {starts!r}.")
    return np.random.default_rng(int(seed))


def _check_enough_data(objective: Objective) -> None:
    observed = objective.observed
    needed = len(objective.unknowns) + objective.noise.estimated
    if observed.count < needed:
        longer = ", lengthen the segments" if objective.unknowns.restarts.any() else ""
        raise InputError(
            f"{observed.count} observations cannot determine {needed} unknowns, the noise's "
            f"included. Free fewer parameters{longer}, or use more data."
        )
    if not np.ptp(observed.ts, axis=1).any():
        raise InputError("The data have only one time. A fit needs two or more; check time=.")
    for series, name in enumerate(observed.data.names):
        if not observed.present[..., series].any():
            raise InputError(f"{name} is zero throughout, so nothing is left of it. Leave it out.")


def _polish(objective: Objective, optima: Quadratic) -> tuple[Objective, Quadratic, bool]:
    """The best optima at full precision, and whether the first has converged."""
    points = optima.points[optima.loss <= optima.loss[0] + _RIVAL_LOSS][:4]
    objective, _ = objective.with_room(lambda roomy: roomy.predict(points))
    now, settled = objective.descend(objective(points), 20, 1e-11, radius=0.01)
    if not np.isfinite(now.loss).any():
        _explain_failure(objective, points)
    first = np.argmin(now.loss)
    best, converged = now.take([first]), settled[first]
    if not converged:
        best, _ = objective.descend(best, 300, 1e-11, radius=0.01)
        again, _ = objective.descend(best, 10, 1e-11, radius=0.01)
        best, converged = again, best.loss[0] - again.loss[0] < 1e-4
    now.put([first], best)
    return objective, now.best(len(points)), bool(converged)


def _settle_pasts(objective: Objective, optima: Quadratic) -> tuple[Objective, Quadratic, bool]:
    """The fit whose runs read the past that they themselves give, and whether it was reached."""
    pasts_at, best = fitted_pasts(objective), optima.take([0])
    for _ in range(_MOST_PASTS):
        renewed = objective.replace(pasts=pasts_at(best.points[0]))
        if not np.isfinite((now := renewed(best.points)).loss[0]):
            break
        objective = renewed
        best, _ = objective.descend(now, 30, 1e-9, radius=0.02)
        if now.loss[0] - best.loss[0] < _SAME_PAST:
            return objective, now, True
    return objective, best, False


def _explain_failure(objective: Objective, points: np.ndarray) -> NoReturn:
    brief = objective.with_options(max_steps=objective.options.max_steps or 20_000)
    status = Status(np.bincount(brief.predict(points).status.ravel()).argmax())
    causes = {
        Status.STEP_LIMIT: "need too many steps. Narrow the bounds, raise max_steps= or, if the "
        "equations are stiff, give solver='kvaerno5'",
        Status.RING_FULL: "need too many steps in one delay. Try solver='kvaerno5'",
        Status.BAD_INPUT: "have a negative delay or initial population, an event whose interval "
        "is not positive, or a history or an input that does not cover the times that are read. "
        "Check the bounds, the history and the inputs",
        Status.PILE_UP: "have events or switches that follow each other ever faster. Check their "
        "conditions and the bounds",
        Status.BLOW_UP: "blow up. Check the equations and the bounds",
    }
    cause = causes.get(
        status, "give values or derivatives that are not finite. Check the equations, the "
        "observed expressions and the initial values",
    )  # fmt: skip
    raise NumericalError(f"No start gave a usable simulation: most {cause}.")


def _check_possible(objective: Objective, point: np.ndarray) -> None:
    means = objective.predict(point[None]).means[0]
    if (impossible := objective.mask & ~objective.noise.possible(means)).any():
        kind = objective.noise.errors_of(np.argwhere(impossible)[0, 2]).name
        raise NumericalError(
            f"{objective.observed.describe(impossible)}, where the best model found gives "
            f"{means[impossible][0]:g}: that is impossible under {kind} noise. "
            "Free that state's initial value, change the bounds, or choose normal noise."
        )
