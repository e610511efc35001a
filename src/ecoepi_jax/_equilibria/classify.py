"""`equilibria`: every equilibrium that the search finds, with its stability."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Literal

import numpy as np

from .._model.base import Model
from .._model.system import check_delays, require_autonomous, structure
from .._roots.rightmost import Verdict, judge
from .._support.errors import InputError, NumericalError, ResultWarning
from .communities import community_mask, community_names
from .linearisation import assemble
from .newton import Examined
from .parameter_sets import Cells
from .search import MAX_EQUILIBRIA, Found, Problems
from .steady import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A constant solution.

    `stable` is None where linearisation cannot decide. `kind` is "singular" where the equations
    have no derivative, and then there are no roots. It is "continuum" for one point that stands
    for a curve or surface of equilibria; the roots are that point's.
    """

    community: str
    state: np.ndarray
    stable: bool | None
    unstable_roots: int | None
    rightmost_root: complex | None
    kind: Literal["isolated", "continuum", "singular"]


def equilibria(model: Model, communities: str | Iterable[str] | None = None) -> list[Equilibrium]:
    """The non-negative equilibria of `model`, smallest community first.

    Each community, or each of `communities`, is searched from many starts on all scales.
    """
    require_autonomous(model, "equilibria")
    if is_traced(model):
        raise InputError(
            "equilibria returns a list of unknown length, so it cannot run under jit, vmap or "
            "grad. Call it outside, and pass a state to steady_state or roots inside."
        )
    cells = Cells.of(model)
    check_delays(model, cells.examine(np.zeros(1, int), cells.typical[:, None]).delays[:, 0])
    names = community_names(model, communities)
    present = np.array([community_mask(model, name) for name in names]).T
    problems = Problems(cells, np.zeros(len(names), dtype=int), present)
    found = problems.search(np.arange(len(names)), int(np.clip(8192 // len(names), 48, 384)))
    for crowded in np.flatnonzero(np.bincount(found.problem) >= MAX_EQUILIBRIA):
        message = (
            f"{names[crowded]} has {MAX_EQUILIBRIA} or more equilibria; only these are listed."
        )
        warnings.warn(message, ResultWarning, stacklevel=2)
    found = found.take(np.lexsort((*found.state[::-1], found.problem)))
    examined = cells.examine(problems.cell[found.problem], found.state)
    return [_classified(model, names[p], found, examined, i) for i, p in enumerate(found.problem)]


def _classified(model: Model, name: str, found: Found, examined: Examined, i: int) -> Equilibrium:
    state, continuum = found.state[:, i] + 0.0, found.continuum[i]  # adding zero clears -0.0
    if not np.isfinite(examined.jacobian[..., i]).all():
        return Equilibrium(name, state, None, None, None, "singular")
    kind = "continuum" if continuum else "isolated"
    try:
        # Along a continuum the state's error means nothing: every point is an equilibrium.
        stable, unstable, root = judge_lane(model, examined, i, 0 if continuum else found.error[i])
    except NumericalError as error:
        warnings.warn(f"The stability of {name} is unknown. {error}", ResultWarning, stacklevel=4)
        return Equilibrium(name, state, None, None, None, kind)
    return Equilibrium(name, state, None if continuum else stable, unstable, root, kind)


def judge_lane(model: Model, examined: Examined, lane: int, error: float) -> Verdict:
    """The verdict on one examined equilibrium, whose state has the relative error `error`."""
    shape, lags = structure(model), examined.delays[:, lane]
    uncertainty = entry_error(error) * examined.size[..., lane]
    return judge(
        assemble(shape, examined.jacobian[..., lane], lags), assemble(shape, uncertainty, lags)
    )


def entry_error(state_error: np.ndarray | float) -> np.ndarray:
    """The error of the Jacobian's entries, relative to their terms."""
    return np.maximum(state_error, 4e-15)
