"""Growth rates beside an equilibrium that has no linearisation, from runs that start very near it.

With a term such as S I / (S + I), how fast the rare populations grow depends on their ratios. The
ratios settle first, and the rates that go with them decide whether a run leaves.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._cycles.coordinates import InLogarithms, can_go_deep
from .._model.base import Model
from .._model.derivatives import TRACE
from .._model.system import delays, steady_field
from .._solve import simulate
from .._support.errors import NumericalError

_RUNS = 8
_SPREAD = 7.0  # powers of e between the starts of the rare populations, either way
_E_FOLDS = 1000.0  # of the fastest rate at the start, in a run
_FEWEST_DELAYS = 100
_HEADROOM = 10  # the start is so deep that this many times that rate leaves them rare
_UNSEEN = 1e-3  # a change of a logarithm, over the whole run, that cannot be told from none

Rates = Float[np.ndarray, " state"]


def rates_beside(
    model: Model, point: Float[np.ndarray, " state"], rare: Bool[np.ndarray, " state"]
) -> list[tuple[Rates, Rates]]:
    """Each distinct set of rates that the `rare` populations settle to, with its errors."""
    if not can_go_deep(model):
        raise NumericalError("Its rare populations cannot be followed in logarithms.")
    fastest = np.abs(np.asarray(steady_field(model, point + TRACE * rare))[rare]).max() / TRACE
    if not 0 < fastest < np.inf:
        raise NumericalError("Its rare populations have no finite rate of growth.")
    duration = max(_E_FOLDS / fastest, _FEWEST_DELAYS * max(delays(model).tolist(), default=0))
    ts, depth = duration * np.array([0, 0.5, 0.75, 1]), _HEADROOM * fastest * duration
    deep = InLogarithms(model, rare, np.where(point == 0, 1.0, np.abs(point)))
    starts = np.random.default_rng(0).uniform(-_SPREAD, _SPREAD, (_RUNS, len(point))) - depth
    found: list[tuple[Rates, Rates]] = []
    for start in np.where(rare, starts, np.sign(point)):
        run = simulate(deep, ts, history=start, rtol=1e-8 / depth, atol=1e-8)
        earlier, rates = np.diff(np.asarray(run.ys)[1:] * rare, axis=0) / (duration / 4)
        errors = rare * (np.abs(rates - earlier) + _UNSEEN / duration)
        if not any((np.abs(rates - old) <= errors + doubt).all() for old, doubt in found):
            found.append((rates, errors))
    return found
