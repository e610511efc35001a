"""`attractors`: where a model ends up, from a spread of starts."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._cycles.arguments import check_model
from .._equilibria import Equilibrium, community_mask
from .._model.base import Model
from .._model.forcing import forcing
from .._model.system import populations
from .._solve.methods import solver_name
from .._solve.status import Status
from .._support.errors import InputError, ResultWarning, count_between
from .._support.progress import progress_bar
from .._tiles.job import in_words
from .identifying import Identifier, Reached
from .resting import NO_MATCH, Rests, known_equilibria
from .results import Attractor, Attractors
from .settling import MOST_STEPS, Batch, Ends, Fate, Members, settle
from .starts import Box, Starts, box_around, own_start, spread

_MOST_STARTS = 65_536
_SCOUTS, _SCOUTED = 64, 30.0  # runs, and how far from the model's own start they begin
_FARTHEST = 1e6  # times that start: a scout that goes further is taken to be unbounded


def attractors(
    model: Model,
    starts: int = 256,
    seed: int = 0,
    *,
    solver: Any = "tsit5",
    progress: bool | None = None,
) -> Attractors:
    """Every attractor that is reached from a spread of starts, largest share first.

    The starts, and with delays their histories, cover a box around the model's initial values and
    equilibria, evenly in the logarithms of the populations. They keep its conserved totals. Each
    runs until it has settled. Those that do not are counted in the list's `unsettled`, `unbounded`
    and `failed`, and a `ResultWarning` says so. A stable equilibrium is listed even if no start
    reaches it; any other attractor with a very small basin can be missed.

    Args:
        model: Equations with or without delays, autonomous or periodically forced.
        starts: How many. A basin that holds a share of 3 / starts is missed one time in twenty.
        seed: Chooses the starts.
        solver: The solver; "kvaerno5" for stiff equations.
        progress: Whether to show progress. By default, in a terminal after a second.

    Example:
        >>> found = ee.attractors(ee.load_model("haque-chattopadhyay:figure-4"))
        >>> sorted((each.kind, each.community) for each in found)
        [('steady', 'S+I'), ('steady', 'S+P')]
    """
    check_model(model, "attractors")
    starts = count_between("starts", starts, 1, _MOST_STARTS)
    seed = count_between("seed", seed, 0, 2**63)
    found = Survey(model, solver).attractors(None, starts, seed, progress)
    for remark in found.remarks():
        warnings.warn(remark, ResultWarning, stacklevel=2)
    return found


class Survey:
    """What the searches in one model share: its equilibria, and the box of the starts.

    If a parameter is also to be `varied` by `attractors_along`, one compiled run serves both.
    """

    def __init__(
        self,
        model: Model,
        solver: Any = "tsit5",
        points: Iterable[Equilibrium] | None = None,
        varied: str | None = None,
    ) -> None:
        if forcing(model).period == np.inf:
            raise InputError(
                f"The forcing of {model.name} never repeats, so it has no attractors. Use simulate "
                "or sweep; or, if it does repeat, state its period."
            )
        self.model, self.solver, self.varied = model, solver_name(solver), varied
        self.points = known_equilibria(model) if points is None else list(points)
        self.has_continuum = any(point.kind == "continuum" for point in self.points)
        isolated = [point.state for point in self.points if point.kind != "continuum"]
        # Equilibria at zero say nothing of how far a signed state swings.
        sized = populations(model) | np.any([np.zeros(len(model.states)), *isolated], axis=0)
        scouted = [] if self.points and sized.all() else self._scouted()
        self.box = box_around(model, np.array([own_start(model), *isolated, *scouted]))

    def attractors(
        self,
        community: str | None = None,
        starts: int = 256,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Attractors:
        """Of the starts in which only the `community` is present; by default all states are."""
        model = self.model
        inside = community_mask(model, "+".join(model.states) if community is None else community)
        chosen = spread(model, self.box, inside, starts, seed)
        if not (count := len(chosen.y0)):
            return Attractors.of(Attractor, [], model.states)
        batch, rests = self._batch(chosen, self.box), self._rests(inside)
        with progress_bar("Looking for attractors", count, progress) as advance:
            ends = settle(batch, rests.check, advance, MOST_STEPS)
            settled = np.flatnonzero(ends.fate == Fate.SETTLED)
            at = rests.match(ends.figures)[settled]
            numbers = [*np.unique(at[at != NO_MATCH]), *rests.unreached(at)]
            reached = [(rests.attractor(i), settled[at == i]) for i in numbers]
            identifier = Identifier(model, batch, ends, polish=True, continuum=self.has_continuum)
            reached += identifier.attractors(settled[at == NO_MATCH])
        return _listed(model, reached, ends, np.arange(count))

    def _batch(self, starts: Starts, box: Box) -> Batch:
        own = self.model.parameters
        columns = {name: np.full(len(starts.y0), own[name]) for name in own.keys() & {self.varied}}
        return Batch(self.model, starts, box, self.solver, columns)

    def _rests(self, community: np.ndarray) -> Rests:
        return Rests(self.model, self.points, self.box, community)

    def _scouted(self) -> list[np.ndarray]:
        """Without equilibria to go by, a few runs show on what scale the states live."""
        near = box_around(self.model, own_start(self.model)[None])
        wide = Box(np.where(near.low > 0, near.low, _SCOUTED * near.low), _SCOUTED * near.high)
        starts = spread(self.model, wide, np.ones(len(wide.low), bool), _SCOUTS, 0)
        if not len(starts.y0):
            return []
        batch = self._batch(starts, wide)
        figures = batch.run(np.arange(len(starts.y0)), batch.first_duration)
        sizes = np.maximum(figures["maximum"], -figures["minimum"])
        largest = np.fmax.reduce(np.where(sizes < _FARTHEST * near.size, sizes, np.nan))
        return [np.fmax(largest, np.abs(own_start(self.model)))]


def attractors_along(
    model: Model,
    parameter: str,
    values: Sequence[float],
    starts: int = 16,
    advance: Callable[[float], None] = lambda _: None,
) -> list[Attractors]:
    """The attractors at each of the `values`, as one batch of runs shows them: none is polished.

    `advance` is told of each start that is done.
    """
    models = [model.replace(**{parameter: value}) for value in values]
    surveys = [Survey(models[i], varied=parameter) for i in {0, len(models) // 2, len(models) - 1}]
    boxes, continuum = [x.box for x in surveys], all(x.has_continuum for x in surveys)
    box = Box(np.min([b.low for b in boxes], axis=0), np.max([b.high for b in boxes], axis=0))
    every = np.ones(len(model.states), bool)
    chosen = [spread(each, box, every, starts, 0) for each in models]
    owner = np.repeat(np.arange(len(models)), [len(each.y0) for each in chosen])
    together = Starts(np.vstack([x.points for x in chosen]), max(x.reach for x in chosen))
    columns = {} if parameter.endswith("(0)") else {parameter: np.asarray(values, float)[owner]}
    batch = Batch(models[len(models) // 2], together, box, surveys[0].solver, columns)
    ends, found = settle(batch, None, advance, MOST_STEPS // 4), []
    for number, each in enumerate(models):
        members = np.flatnonzero(owner == number)
        settled = members[ends.fate[members] == Fate.SETTLED]
        reached = list(
            Identifier(each, batch, ends, polish=False, continuum=continuum).attractors(settled)
        )
        found.append(_listed(each, reached, ends, members))
    return found


def _listed(model: Model, reached: list[Reached], ends: Ends, members: Members) -> Attractors:
    shared = [attractor.with_share(len(its), len(members)) for attractor, its in reached]
    found = Attractors.of(Attractor, sorted(shared, key=lambda x: -x.share), model.states)
    fate, found.starts = ends.fate[members], len(members)
    found.unsettled, found.unbounded, found.failed = (
        int((fate == each).sum()) for each in (Fate.UNSETTLED, Fate.UNBOUNDED, Fate.FAILED)
    )
    deepening = int((fate == Fate.DEEPENING).sum())
    found.unsettled += deepening
    cause = "That happens near a bifurcation, and in a long transient."
    if deepening:
        cause = f"In {deepening:,} the troughs keep deepening, as they do on the way to "
        cause += "a heteroclinic cycle."
    statuses = set(map(Status, ends.figures["status"][members][fate == Fate.FAILED]))
    stiff = " If the equations are stiff, choose the solver kvaerno5."
    found._reasons = {
        "unsettled": f"had not settled by t = {ends.duration[members].max(initial=0):.3g}. {cause}",
        "unbounded": "grow without bound.",
        "failed": f"failed ({', '.join(map(in_words, sorted(statuses)))})."
        + stiff * (Status.STEP_LIMIT in statuses),
    }
    return found
