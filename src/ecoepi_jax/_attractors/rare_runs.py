"""Growth rates where the boundary has no linearisation, from runs that start very near it.

With a term such as S I / (S + I), how fast the rare populations grow depends on their ratios. The
ratios settle first, and the rates that go with them decide whether a run leaves.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._cycles.coordinates import InLogarithms, can_go_deep, has_logarithm
from .._model.base import Model
from .._model.derivatives import TRACE
from .._model.system import delays, steady_field
from .._solve import simulate
from .._support.errors import NumericalError

RUNS = 8
_SPREAD = 7.0  # powers of e between the starts of the rare populations, either way
_E_FOLDS = 1000.0  # of the fastest rate at the start, in a run
_FEWEST_DELAYS = 100
_HEADROOM = 10  # the start is so deep that this many times that rate leaves them rare
_UNSEEN = 1e-3  # a change of a logarithm, over the whole run, that cannot be told from none
_PARTS = 4  # of the run's second half. Their slopes differ by about the error of the whole

Rates = Float[np.ndarray, " state"]


def rates_when_rare(
    model: Model, residents: Float[np.ndarray, "run state"], rare: Bool[np.ndarray, " state"]
) -> list[tuple[Rates, Rates]]:
    """Each distinct set of growth rates that runs from `residents` settle to, with its errors."""
    if not can_go_deep(model) or not has_logarithm(model)[rare].all():
        raise NumericalError("Its rare populations cannot be followed in logarithms.")
    slopes = np.asarray(steady_field(model, residents[0] + TRACE * rare))
    if not 0 < (fastest := np.abs(slopes[rare]).max() / TRACE) < np.inf:
        raise NumericalError("Its rare populations have no finite rate of growth.")
    duration = max(_E_FOLDS / fastest, _FEWEST_DELAYS * max(delays(model).tolist(), default=0))
    ts = duration * np.append(0, np.linspace(0.5, 1, _PARTS + 1))
    depth = _HEADROOM * fastest * duration
    logarithmic = rare | (has_logarithm(model) & (residents > 0).all(axis=0))
    ratios = np.random.default_rng(0).uniform(-_SPREAD, _SPREAD, residents.shape)
    found: list[tuple[Rates, Rates]] = []
    for resident, ratio in zip(residents, ratios, strict=True):
        deep = InLogarithms(model, logarithmic, np.where(resident == 0, 1.0, np.abs(resident)))
        start = np.where(rare, ratio - depth, np.sign(resident) * ~logarithmic)
        run = simulate(deep, ts, history=start, rtol=1e-8 / depth, atol=1e-8)
        parts = np.diff(np.asarray(run.ys)[1:] * logarithmic, axis=0) / np.diff(ts[1:])[:, None]
        rates, errors = parts.mean(axis=0), np.ptp(parts, axis=0) + _UNSEEN / duration
        if not any((np.abs(rates - old) <= errors + doubt).all() for old, doubt in found):
            found.append((rates, errors))
    return found
