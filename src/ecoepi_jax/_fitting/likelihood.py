"""The log-likelihood as a plain JAX function."""

from collections.abc import Mapping
from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._data.series import TimeSeries
from .._model import Model
from .._model.base import Scalar
from .._solve import simulate
from .._solve.posing import read_start, starts_among
from .._support.errors import InputError, NumericalError
from .noise import choose_noise
from .observations import Observations, observe
from .unknowns import replicate_key


def log_likelihood(
    model: Model,
    data: TimeSeries,
    parameters: Mapping[str, Scalar] | None = None,
    noise: str = "lognormal",
    *,
    zeros: Literal["omit"] | float | None = None,
    sigma: Literal["each"] | Scalar | Mapping[str, Scalar] | None = None,
    dispersion: Scalar | None = None,
    **solver_options: Any,
) -> Float[Array, ""]:
    """The log-likelihood of `data`, constants included; minus infinity if the simulation fails.

    It works under `jit`, `vmap`, `grad` and `hessian`, in the model, `parameters`, `sigma` and
    `dispersion`. `parameters` replace the model's, and are keyed as a fit's are. The noise is
    given as in `fit`, except that the negative binomial needs its `dispersion`.
    Further keywords, such as `history`, go to `simulate`; a parameter "N(0)" overrules them.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> invented = {"t": [0, 2, 4, 6, 8], "i": [2.0, 3.6, 5.1, 5.3, 4.9]}
        >>> data = ee.read_series(invented, time="t")
        >>> print(f"{ee.log_likelihood(model, data, {'k': 10.0}, sigma=0.1):.2f}")
        -0.35
    """
    y0 = read_start(model, solver_options.pop("y0", None)).y0
    errors = choose_noise(Observations.of(model, data), noise, zeros, sigma, dispersion)
    if errors.name == "negative-binomial" and dispersion is None:
        raise InputError("Negative binomial noise needs dispersion=, such as a fit's dispersion.")
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must be a dict such as {{'tau': 13.4}}, not {parameters!r}.")
    observed, series = errors.observed, []
    changes = _by_replicate(model, dict(parameters or {}), data.replicates)
    for ts, values in zip(observed.ts, changes, strict=True):
        own = model.replace(**values)
        try:
            ys = simulate(own, ts, y0 | starts_among(model, values), **solver_options).ys
        except NumericalError:
            return jnp.asarray(-jnp.inf)
        series.append(observe(observed.programs, own, ts, ys))
    means = jnp.stack(series)
    usable = jnp.isfinite(means) & errors.possible(means)
    total = errors.log_density(jnp.where(usable, means, 1), observed.present, jnp)
    return jnp.where((usable | ~observed.present).all(), total, -jnp.inf)


def _by_replicate(model: Model, values: dict[str, Scalar], labels: tuple[str, ...]) -> list[dict]:
    starts = [f"{state}(0)" for state in model.states]
    own = [
        {name: values.pop(key) for name in starts if (key := replicate_key(name, label)) in values}
        for label in labels
    ]
    return [values | changes for changes in own] or [values]
