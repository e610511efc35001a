"""The lines of a printed fit that say what was assumed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .result import Fit


def about_the_noise(fit: "Fit") -> str:
    parts = [f"{fit.observations} observations"]
    if censored := fit.observations - int(fit._noise.exact.sum()):
        parts[0] += f" ({censored} censored)"
    if isinstance(fit.noise, str):
        parts.append(f"{fit.noise} noise")
    else:
        parts += [f"{kind} noise in {name}" for name, kind in fit.noise.items()]
    parts += [f"sigma of {name} {x:.4g}" for name, x in (fit.sigma or {}).items()]
    if isinstance(fit.dispersion, dict):
        parts += [f"dispersion of {name} {x:.4g}" for name, x in fit.dispersion.items()]
    elif fit.dispersion:
        parts.append(f"dispersion {fit.dispersion:.4g}")
    return ", ".join(parts)


def about_the_runs(fit: "Fit") -> str:
    def listed(values: Mapping[str, float]) -> str:
        return ", ".join(f"{x:.3f} for {name}" for name, x in values.items())

    if isinstance(fit.start, dict):
        times = f"times from {min(fit.start.values()):g} to {max(fit.start.values()):g}"
        start = f"each replicate's own start, at {times}"
    else:
        start = f"time {fit.start:g}"
        if fit.data.origin is not None:
            date = np.datetime_as_string(fit.data.dates([fit.start])[0], "auto")
            start += f" ({date})"
    text = f"The initial values hold at {start}. R squared is {listed(fit.r_squared)}"
    if fit.forecast_r_squared is None:
        return text
    return (
        f"{text}\n{sum(map(len, fit._restarts.values()))} restarts, {fit.segment:g} apart, "
        f"flatter that. Forecasting each segment from the one before gives "
        f"{listed(fit.forecast_r_squared)}"
    )
