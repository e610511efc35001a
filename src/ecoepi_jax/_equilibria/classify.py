"""`equilibria`: every equilibrium that the search finds, with its stability."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from .._model.base import Model
from .._model.system import check_delays, require_autonomous
from .._support.errors import InputError, NumericalError, ResultWarning
from .._support.printing import stability_word
from .._support.results import NAMED, ByName, Columns, Record, ResultList, by_name
from .communities import community_mask, community_names
from .judging import judge_examined
from .newton import Examined
from .parameter_sets import ParameterSets
from .search import MAX_EQUILIBRIA, Found, Problems
from .steady import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium(ByName, Record):
    """A constant solution: `state[i]` is `states[i]`, and `equilibrium["S"]` is one of them.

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
    states: tuple[str, ...] = ()

    _COLUMNS = "community", NAMED, "stable", "unstable_roots", "rightmost_root", "kind"
    _PLURAL = "Equilibria"

    def to_dict(self) -> dict[str, Any]:
        """The fields, for JSON."""
        return {name: value for name, value in vars(self).items() if name != "states"}

    def _named(self) -> Columns:
        return by_name(self.states, self.state)

    def _summary(self) -> Columns:
        return {
            "community": self.community,
            NAMED: self._named(),
            "stability": stability_word(self.stable) if self.kind == "isolated" else self.kind,
            "unstable_roots": self.unstable_roots,
            "rightmost_root": self.rightmost_root,
        }


def equilibria(
    model: Model, communities: str | Iterable[str] | None = None
) -> ResultList[Equilibrium]:
    """The non-negative equilibria of `model`, smallest community first.

    Each community, or each of `communities`, is searched from many starts on all scales.

    Args:
        model: Autonomous equations y' = f(y, y(t - delays)). An equilibrium has f(y, y) = 0.
        communities: The populations that are present, such as "S+I+P"; by default every set.

    Example:
        >>> found = ee.equilibria(ee.load_model("chattopadhyay-arino-reduced").replace(k=6))
        >>> found
        Equilibria
           community  i    y  stability  unstable roots      rightmost root
        -  ---------  -  ---  ---------  --------------  ------------------
        0  none       0    0  unstable                1                 0.4
        1  i          4    0  unstable                1                 0.1
        2  i+y        2  0.8  stable                  0  -0.05 + 0.1658312i
        >>> print(found[2]["y"].round(6))
        0.8
    """
    require_autonomous(model, "equilibria")
    if is_traced(model):
        raise InputError(
            "equilibria returns a list of unknown length, so it cannot run under jit, vmap or "
            "grad. Call it outside, and pass a state to steady_state or roots inside."
        )
    sets = ParameterSets.of(model)
    check_delays(model, sets.examine(np.zeros(1, int), sets.typical[:, None]).delays[:, 0])
    names = community_names(model, communities)
    present = np.array([community_mask(model, name) for name in names]).T
    problems = Problems(sets, np.zeros(len(names), dtype=int), present)
    found = problems.search(np.arange(len(names)), int(np.clip(8192 // len(names), 48, 384)))
    for crowded in np.flatnonzero(np.bincount(found.problem) >= MAX_EQUILIBRIA):
        message = (
            f"{names[crowded]} has {MAX_EQUILIBRIA} or more equilibria; only these are listed."
        )
        warnings.warn(message, ResultWarning, stacklevel=2)
    found = found.take(np.lexsort((*found.state[::-1], found.problem)))
    examined = sets.examine(problems.cell[found.problem], found.state)
    judged = [_classified(model, names[p], found, examined, i) for i, p in enumerate(found.problem)]
    return ResultList.of(Equilibrium, judged, model.states)


def _classified(model: Model, name: str, found: Found, examined: Examined, i: int) -> Equilibrium:
    state, continuum = found.state[:, i] + 0.0, found.continuum[i]  # adding zero clears -0.0
    if not np.isfinite(examined.jacobian[..., i]).all():
        return Equilibrium(name, state, None, None, None, "singular", model.states)
    kind = "continuum" if continuum else "isolated"
    try:
        # Along a continuum the state's error means nothing: every point is an equilibrium.
        one = Examined(*(part[..., i] for part in examined))
        stable, unstable, root = judge_examined(model, one, 0 if continuum else found.error[i])
    except NumericalError as error:
        warnings.warn(f"The stability of {name} is unknown. {error}", ResultWarning, stacklevel=4)
        return Equilibrium(name, state, None, None, None, kind, model.states)
    return Equilibrium(
        name, state, None if continuum else stable, unstable, root, kind, model.states
    )
