"""The log-likelihood as a plain JAX function."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.series import TimeSeries
from .._model import Model
from .._model.base import Scalar, as_parameter, is_traced
from .._solve import simulate
from .._solve.history import Constant, Function, Points
from .._solve.posing import read_start
from .._support.errors import InputError, NumericalError, ResultWarning
from .design import GIVEN, Design, as_mapping, foreign_names, read_design
from .measures import Measures
from .noise import Noise, choose_noise
from .observations import Observations, checked_data
from .origins import doubts_about_carrying_on, remembered_start
from .pasts import measured_starts
from .restarts import restart_names
from .runs import check_runs, run_all
from .timing import doubts_about_the_start


def log_likelihood(
    model: Model,
    data: TimeSeries,
    parameters: Mapping[str, Scalar] | None = None,
    noise: str | Mapping[str, str] = "lognormal",
    *,
    start: Any = None,
    given: Mapping[str, Scalar] | None = None,
    each: Sequence[str] = (),
    shared: Sequence[str] = (),
    segment: float | None = None,
    trials: Mapping[str, Any] | None = None,
    zeros: Literal["omit"] | float | None = None,
    sigma: Literal["each"] | Scalar | Mapping[str, Scalar] | None = None,
    dispersion: Scalar | Mapping[str, Scalar] | None = None,
    **solver_options: Any,
) -> Float[Array, ""]:
    """The log-likelihood of `data`, constants included; minus infinity if the simulation fails.

    It works under `jit`, `vmap`, `grad` and `hessian`, in the model, `parameters`, `given`, `sigma`
    and `dispersion`. `parameters` replace the model's, and are keyed as a fit's are: "r" for all
    replicates, "r[A]" for one, and "N(20)" for a restart. Those keys say all that `each` and
    `shared` would. The other arguments are those of `fit`, except that the negative binomial
    needs its `dispersion`. A fit's model keeps that fit's `start`, so later data carry its run on.
    Further keywords, such as `history`, go to `simulate`; a parameter "N(0)" overrules them.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> invented = {"t": [0, 2, 4, 6, 8], "i": [2.0, 3.6, 5.1, 5.3, 4.9]}
        >>> data = ee.read_series(invented, time="t")
        >>> print(f"{ee.log_likelihood(model, data, {'k': 10.0}, sigma=0.1):.2f}")
        -0.35
    """
    data, earlier, doubts = checked_data(data), None, []
    values = dict(as_mapping(parameters, "parameters", "{'tau': 13.4}"))
    given = as_mapping(given, GIVEN, "{'V(0)[control]': 0}")
    if of_paths := solver_options.keys() & {"dt", "seed", "replicate"}:
        raise InputError(
            f"log_likelihood is that of the model without its noise. Leave {min(of_paths)} out."
        )
    history = solver_options.pop("history", None)
    beginning = read_start(model, solver_options.pop("y0", None), history)
    if start is None and not (beginning.y0 or beginning.earlier):
        data, start, earlier = remembered_start(model, data, segment)
        doubts = list(doubts_about_carrying_on(model, data, start, values)) if start else []
    if start is None and beginning.earlier is None:
        doubts = list(doubts_about_the_start(data))
    measures = Measures.of(model, data.names, foreign_names(model, values, given, data.conditions))
    observed = Observations.of(data, measures, start, segment, earlier)
    errors = choose_noise(
        observed, noise, zeros=zeros, sigma=sigma, dispersion=dispersion, trials=trials
    )
    if any(part.name == "negative-binomial" and part.estimated for _, part in errors.parts):
        raise InputError("Negative binomial noise needs dispersion=, such as a fit's dispersion.")
    check_runs(model, beginning, errors)
    restarts = _take_restarts(model, errors, values)
    design = read_design(model, data, measures.extras, {GIVEN: given, "parameters": values})
    _check_keys(design, each, shared)
    for message in [*doubts, *observed.doubts]:
        warnings.warn(message, ResultWarning, stacklevel=2)

    # By name, since a list of values would not suit a model that has gained counters.
    match beginning.history:
        case Constant(values=named):
            history = named
        case Points(times=times, values=named):
            history = times, named
        case Function() as function:
            history = function

    def states(run: Model, ts: Any, y0: dict[str, Any], past: Any) -> Array:
        return simulate(run, ts, y0, past or history, **solver_options).ys

    try:
        means, _ = run_all(model, beginning, errors, *_by_run(observed, design, restarts), states)
    except NumericalError:
        return jnp.asarray(-jnp.inf)
    return _log_density(errors, means)


def _log_density(noise: Noise, means: Any) -> Float[Array, ""]:
    """In NumPy unless something is traced: JAX would compile each operation for each shape."""
    traced = any(map(is_traced, [means, *(errors.size for _, errors in noise.parts)]))
    xp, present = jnp if traced else np, noise.observed.present
    means = xp.asarray(means)
    with np.errstate(all="ignore"):
        usable = xp.isfinite(means) & noise.possible(means, xp)
        total = noise.log_density(xp.where(usable, means, 0.5), present, xp)
    return jnp.asarray(xp.where((usable | ~present).all(), total, -np.inf))


def _take_restarts(model: Model, noise: Noise, values: dict[str, Any]) -> dict[int, dict[str, Any]]:
    """The states of each later run, out of `values`.

    One that is left out is as measured, or else zero: a fit leaves out what is absent.
    """
    observed, restarts = noise.observed, {}
    if observed.is_first.all():
        return restarts
    measured = measured_starts(model, noise)
    for run in np.flatnonzero(~observed.is_first).tolist():
        keys, restarts[run] = restart_names(noise, run, model.states), {}
        stated = any(key in values for key in keys)
        for state, key, default in zip(model.states, keys, measured[run], strict=True):
            if not stated and np.isnan(default):
                raise InputError(
                    f"segment= needs the state at each restart, and {state} is not measured. "
                    f"Give {key!r} and its like among the parameters, as a fit's have them."
                )
            restarts[run][f"{state}(0)"] = as_parameter(
                key, values.pop(key, np.nan_to_num(default))
            )
    return restarts


def _by_run(
    observed: Observations, design: Design, restarts: dict[int, dict[str, Any]]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each name's value in every run; and, if some runs leave it to the model, which."""
    runs = [
        {name: as_parameter(e.key, e.value) for name, row in design.items() if (e := row[owner])}
        | restarts.get(run, {})
        for run, owner in enumerate(observed.owners)
    ]
    changes, unset = {}, {}
    for name in dict.fromkeys(name for run in runs for name in run):
        column = [run.get(name, 1.0) for run in runs]
        changes[name] = (jnp if any(map(is_traced, column)) else np).array(column)
        if any(missing := [name not in run for run in runs]):
            unset[name] = np.array(missing)
    return changes, unset


def _check_keys(design: Design, each: Any, shared: Any) -> None:
    for argument, names in {"each": each, "shared": shared}.items():
        for name in [names] if isinstance(names, str) else names or ():
            if name not in design:
                raise InputError(f"{argument} names {name!r}, which is not among the parameters.")
