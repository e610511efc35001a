"""`equilibria`: every equilibrium that the search finds, with its stability."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np

from .._model.base import Model
from .._model.laws import why_no_laws
from .._model.reduced import Reduced, kept, ledgers, lift, named_totals, reduced, whole
from .._model.system import check_delays, populations, require_autonomous
from .._model.terms import terms
from .._roots.linear import restrict
from .._roots.verdict import judge
from .._support.errors import Error, InputError, NumericalError, ResultWarning
from .._support.printing import Block, cell_text, stability_word
from .._support.results import NAMED, ByName, Columns, Record, ResultList, by_name
from .communities import community_mask, community_names
from .continua import merged
from .judging import judge_examined
from .linearisation import examined_linearisation
from .newton import Examined
from .parameter_sets import CAUTIOUS, ParameterSets
from .possible import is_idle
from .search import MAX_EQUILIBRIA, Found, Problems
from .steady import is_traced, locate, no_solution

NOT_READ = (
    "The equations could not be read as sums of terms, so conserved totals, counters and terms "
    "that cancel were not looked for."
)
# Of a counter's terms: a rate below this share is only the error of the equilibrium.
_AT_REST = 1e-9
_STARTS = 8192  # shared between the communities
_FEWEST_STARTS, _MOST_STARTS = 48, 384  # for each


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium(ByName, Record):
    """A constant solution: `state[i]` is `states[i]`, and `equilibrium["S"]` is one of them.

    `stable` is None where linearisation cannot decide. `kind` is "singular" where the equations
    have no derivative, and then there are no roots. It is "continuum" for one point that stands
    for a curve or surface of equilibria; the roots are that point's.

    `totals` are the conserved quantities, by their formulas, with the values that the model's
    initial values and history give them. `growing` names the counters, which nothing reads, that
    go on changing; `state` holds their initial values. `method` is "numerical" if the equations
    could not be read, so that neither was looked for.
    """

    community: str
    state: np.ndarray
    stable: bool | None
    unstable_roots: int | None
    rightmost_root: complex | None
    kind: Literal["isolated", "continuum", "singular"]
    states: tuple[str, ...] = ()
    totals: Mapping[str, float] = dataclasses.field(default_factory=dict)
    growing: tuple[str, ...] = ()
    method: Literal["structural", "numerical"] = "structural"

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
            NAMED: self._named() | dict.fromkeys(self.growing, "grows"),
            "stability": stability_word(self.stable) if self.kind == "isolated" else self.kind,
            "unstable_roots": self.unstable_roots,
            "rightmost_root": self.rightmost_root,
        }

    @classmethod
    def _listed(cls, results: Sequence[Self]) -> Sequence[Block]:
        totals = {text: value for result in results for text, value in result.totals.items()}
        remarks = [f"Conserved: {text} = {cell_text(value)}" for text, value in totals.items()]
        remarks += [NOT_READ] * any(result.method == "numerical" for result in results)
        return [*super()._listed(results), *remarks]


def equilibria(
    model: Model, communities: str | Iterable[str] | None = None
) -> ResultList[Equilibrium]:
    """The non-negative equilibria of `model`, smallest community first.

    Each community, or each of `communities`, is searched from many starts on all scales. Where
    the model conserves a total, only equilibria with the total of its own start are meant.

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
    model = reduced(model)
    sets = ParameterSets.of(model)
    check_delays(model, sets.examine(np.zeros(1, int), sets.typical[:, None]).delays[:, 0])
    names = community_names(model, communities)
    if not names:
        return ResultList.of(Equilibrium, [], whole(model).states)
    present = np.array([community_mask(model, name) for name in names]).T
    problems = Problems(sets, np.zeros(len(names), dtype=int), present)
    found = _searched(problems)
    for crowded in np.flatnonzero(np.bincount(found.problem) >= MAX_EQUILIBRIA):
        message = (
            f"{names[crowded]} has {MAX_EQUILIBRIA} or more equilibria; only these are listed."
        )
        warnings.warn(message, ResultWarning, stacklevel=2)
    found = merged(problems, found)
    found = found.take(np.lexsort((*found.state[::-1], found.problem)))
    examined = sets.examine(problems.cell[found.problem], found.state)
    facts = {"totals": named_totals(model), "method": method(model)}
    points = []
    for i, problem in enumerate(found.problem):
        name, state = names[problem], lift(model, found.state[:, i] + 0.0)  # zero clears -0.0
        one = Examined(*(part[..., i] for part in examined))
        if not one.causal.all():
            warnings.warn(no_solution(model, found.state[:, i] + 0.0), ResultWarning, stacklevel=2)
            continue
        verdict = _verdict(model, name, one, found.error[i], found.continuum[i])
        own: dict[str, Any] = {"states": whole(model).states, "growing": _growing(model, state)}
        points.append(Equilibrium(name, state, *verdict, **own, **facts))
    return ResultList.of(Equilibrium, points, whole(model).states)


def stable_among(model: Model, point: Equilibrium, others: Any = False) -> bool | None:
    """Whether `point` is stable to its own populations and the `others`, a mask of the states."""
    inside = others | (point.state != 0) | ~populations(model)
    if point.stable is not False or inside.all():
        return point.stable
    with contextlib.suppress(Error):
        core, _, examined = locate(model, point.state)
        linear, states = examined_linearisation(core, examined), np.flatnonzero(inside[kept(core)])
        if not len(states):
            return True
        weights = None if linear.conserved is None else linear.conserved[:, states]
        return judge(restrict(linear, states)._replace(conserved=weights)).stable
    return None


def method(model: Model) -> Literal["structural", "numerical"]:
    """Whether the analyses of `model` know its structure."""
    return "numerical" if why_no_laws(whole(model)) else "structural"


def _searched(problems: Problems) -> Found:
    sets, present = problems.sets, problems.present
    idle = is_idle(sets, present.T)  # there any start is at rest, once it has the right totals
    found = problems.solve(np.flatnonzero(idle), sets.typical[:, None] * present[:, idle], CAUTIOUS)
    if idle.all():
        return found
    starts = int(np.clip(_STARTS // (~idle).sum(), _FEWEST_STARTS, _MOST_STARTS))
    return found.join(problems.search(np.flatnonzero(~idle), starts))


def _verdict(model: Model, name: str, examined: Examined, error: float, continuum: bool) -> Any:
    """The fields from `stable` to `kind`."""
    if not np.isfinite(examined.jacobian).all():
        return None, None, None, "singular"
    kind = "continuum" if continuum else "isolated"
    try:
        # Along a continuum the state's error means nothing: every point is an equilibrium.
        stable, unstable, root = judge_examined(model, examined, 0 if continuum else error)
    except NumericalError as failure:
        warnings.warn(f"The stability of {name} is unknown. {failure}", ResultWarning, stacklevel=3)
        return None, None, None, kind
    return None if continuum else stable, unstable, root, kind


def _growing(model: Model, state: np.ndarray) -> tuple[str, ...]:
    """The counters that change at the equilibrium `state`, or that count one that does."""
    if not isinstance(model, Reduced) or not (read := terms(model.whole)):
        return ()
    values, free = read.values(model.whole, y=state), {*model.laws.counters} - {*ledgers(model)}
    growing = {i for i in free if values.rounded(read.steady[i], _AT_REST)}
    for _ in free:
        growing |= {i for i in free if any(read.reads(term) & growing for term in read.steady[i])}
    return tuple(model.whole.states[i] for i in sorted(growing))
