"""Running many starts for ever longer, until each has shown where it ends."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._cycles.coordinates import counters
from .._cycles.rates import fastest_rate
from .._model.base import Model
from .._model.forcing import periods
from .._model.laws import laws
from .._model.structure import structure
from .._solve.describing import Figures
from .._solve.ensemble import run_members
from .._solve.options import Options
from .._solve.outcomes import Outcome
from .._solve.posing import read_start
from .._solve.status import Status
from .grouping import SAME_PERIOD, overlapping, within
from .starts import Box, Starts, as_columns

Members = Int[np.ndarray, " member"]
Mask = Bool[np.ndarray, " member"]

RTOL = 1e-7
MOST_STEPS = 400_000  # in the longest run
_FIRST_LENGTH = 200.0  # times the time scale, or a tenth as many delays or periods of forcing
_USEFUL_STEPS = 1500  # shorter runs seldom decide anything, so they are lengthened faster
_LONGER, _MUCH_LONGER = 4.0, 32.0
_FAINT, _FAINT_COST = 1e-100, 4  # steps cost this many times more where a population is so rare
_VARYING_COST, _DISTRIBUTED_COST = 8, 20
_MOST_ROUNDS = 10
_OUTPUTS = 33
_COMPARED = 32  # of the confirmed runs, which mostly repeat each other
# Times the box. A run is unbounded if it is rising this far out: at any time; when the solver
# gives up; or when time is up.
_GONE, _LAST_SEEN, _STILL_RISING = 1e8, 1e3, 10.0
_RISE = 1.5  # from the first half of a run to the second; growth in proportion to time gives 2
# Near a heteroclinic cycle the troughs deepen in proportion to time, and on any other they stop.
_DEEPER, _DEEPENINGS = 1.8, 2  # by this factor in the logarithm, in this many rounds
_TROUGH = 7.0  # powers of e below a later size


class Fate(enum.IntEnum):
    UNSETTLED = 0
    SETTLED = 1
    UNBOUNDED = 2
    FAILED = 3
    DEEPENING = 4  # unsettled for good: it swings ever nearer to the boundary


class Ends(NamedTuple):
    """The `figures` of each start's last run, which had its `duration`."""

    fate: Int[np.ndarray, " member"]
    duration: Float[np.ndarray, " member"]
    figures: Figures


@dataclasses.dataclass(frozen=True)
class Batch:
    """Starts of one model, each with its own `values` of some parameters."""

    model: Model
    starts: Starts
    box: Box
    solver: str
    values: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def first_duration(self) -> float:
        typical = np.median(np.abs(self.starts.y0), axis=0)
        rate = fastest_rate(self.model, typical)
        slowest = max(self.starts.reach, np.max(periods(self.model, self.values)))
        return _FIRST_LENGTH * max(1 / rate if rate else 1.0, slowest / 10)

    @functools.cached_property
    def settings(self) -> Int[np.ndarray, " member"]:
        """A number that is the same for starts with the same parameters."""
        table = np.transpose([np.zeros(len(self.starts.y0)), *self.values.values()])
        return np.unique(table, axis=0, return_inverse=True)[1].ravel()

    def run(self, members: Members, duration: float, close_look: bool = False) -> Figures:
        model, starts = self.model, self.starts
        values = {name: column[members] for name, column in self.values.items()}
        history = starts.arguments(0)["history"]
        most_steps = 2 * MOST_STEPS // step_cost(model)
        options = Options(RTOL, 1e-3 * RTOL * self.box.size.min(), self.solver, most_steps)
        return run_members(
            model,
            {**values, **as_columns(model, starts.y0[members])},
            np.linspace(0, duration, _OUTPUTS),
            options,
            read_start(model, history=history),
            trajectories=True,
            pasts=starts.points[members] if history else None,
            one_width=True,
            exponent=close_look,
        )


def step_cost(model: Model) -> int:
    """Runs are cut this many times shorter, since each of their steps is so much dearer."""
    return (
        _DISTRIBUTED_COST
        if structure(model).kernels
        else _VARYING_COST
        if structure(model).is_live
        else 1
    )


def affordable(model: Model, starts: int) -> int:
    """How many starts a search takes that the user cannot give a number."""
    return max(starts // 8, 2) if structure(model).kernels else starts


# Given the figures of some runs: which are certainly at rest on an attractor, and which are not.
Check = Callable[[Figures], tuple[Mask, Mask]]


def settle(
    batch: Batch, check: Check | None, advance: Callable[[float], None], most_steps: int
) -> Ends:
    """An outcome holds if the `check` proves it, or a run four times as long has it too."""
    count, duration = len(batch.starts.y0), batch.first_duration
    members, ends = np.arange(count), None
    troughs, deepenings = np.zeros(count), np.zeros(count, int)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        # Where most runs were restless, a first look without exponents would only be repeated.
        close_look = ends is not None and ends.figures["restless"][members].mean() > 1 / 2
        figures = batch.run(members, duration, close_look)
        running = figures["status"] <= Status.NEGATIVE
        steps = max(np.median(figures["steps"][running]) if running.any() else 0, 1)
        factor = np.clip(_USEFUL_STEPS / steps, _LONGER, _MUCH_LONGER)
        faint = (figures["final"] < _FAINT) & (batch.starts.y0[members] > 0) & (batch.box.low > 0)
        cost = _FAINT_COST if faint.any(axis=1).mean() > 1 / 2 else 1
        last = not rounds_left or max(cost, step_cost(batch.model)) * factor * steps > most_steps
        before = ends and {name: x[members] for name, x in ends.figures.items()}
        fate = _fates(batch, members, figures, before, check, last)
        depth = _deepest_trough(batch, figures["trajectory"])
        deepenings[members] += (depth > _DEEPER * troughs[members]) & (troughs[members] > _TROUGH)
        troughs[members] = depth
        undecided = (fate == Fate.UNSETTLED) & (figures["outcome"] == Outcome.UNDECIDED)
        fate[undecided & (deepenings[members] >= _DEEPENINGS)] = Fate.DEEPENING
        ends = ends or Ends(fate, np.zeros(count), figures)
        ends.fate[members], ends.duration[members] = fate, duration
        for name, values in figures.items():
            ends.figures[name][members] = values
        for setting in np.unique(batch.settings[members]):
            _join_known(ends, batch.settings == setting)
        unsettled = members[ends.fate[members] == Fate.UNSETTLED]
        advance(len(members) - (0 if last else len(unsettled)))
        members, duration = unsettled, duration * factor
        if last or not len(members):
            break
    assert ends is not None
    return ends


def _join_known(ends: Ends, among: Mask) -> None:
    """A run needs no second opinion if it moves like another that has been confirmed."""
    figures = ends.figures
    outcome, present, period = figures["outcome"], figures["present"], figures["period"]
    moving = np.isin(outcome, [Outcome.CYCLE, Outcome.TORUS, Outcome.CHAOS])
    known = np.flatnonzero(among & moving & (ends.fate == Fate.SETTLED))
    extents = np.stack([figures[name] for name in ("minimum", "maximum", "mean")], axis=1)
    for member in known[:: len(known) // _COMPARED + 1]:
        near = overlapping if outcome[member] == Outcome.CHAOS else within
        alike = near(np.where(present[member], 0, np.inf))(extents, extents[member])
        alike &= (outcome == outcome[member]) & (present == present[member]).all(axis=1)
        alike &= ~(np.abs(period / period[member] - 1) > SAME_PERIOD)
        ends.fate[among & alike & (ends.fate == Fate.UNSETTLED)] = Fate.SETTLED


def _fates(
    batch: Batch,
    members: Members,
    figures: Figures,
    before: Figures | None,
    check: Check | None,
    last: bool,
) -> Int[np.ndarray, " member"]:
    outcome, present = figures["outcome"], figures["present"]
    settled = decided = ~np.isin(outcome, [Outcome.UNDECIDED, Outcome.FAILED])
    if not last:
        settled = np.zeros_like(decided)
        if before:
            same = (outcome == before["outcome"]) & (present == before["present"]).all(axis=1)
            settled = decided & same
    if before:
        # Chaos that some runs have just left is a transient, which the others will leave too.
        left = decided & (before["outcome"] == Outcome.CHAOS) & (outcome != Outcome.CHAOS)
        then, now = (np.c_[batch.settings[members], x] for x in (before["present"], present))
        for place in np.unique(then[left], axis=0):
            settled = settled & ~((outcome == Outcome.CHAOS) & (now == place).all(axis=1))
    if check:
        proved, refuted = check(figures)
        settled = (settled | proved) & ~refuted
    negative = (figures["status"] == Status.NEGATIVE) & _ends_below_zero(batch, figures)
    failed = (outcome == Outcome.FAILED) | negative
    unbounded = _unbounded(batch, figures, last) & ~decided & ~negative
    return np.select([unbounded, failed, settled], [Fate.UNBOUNDED, Fate.FAILED, Fate.SETTLED])


def _deepest_trough(batch: Batch, trajectory: np.ndarray) -> Float[np.ndarray, " member"]:
    """The most powers of e by which a population has fallen and then come back."""
    logs = np.log(np.fmax(trajectory[..., batch.box.low > 0], np.finfo(float).tiny))
    before = np.maximum.accumulate(logs, axis=1)
    after = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1]
    return (np.minimum(before, after) - logs).max(axis=(1, 2), initial=0)


def _ends_below_zero(batch: Batch, figures: Figures) -> Mask:
    below = (figures["minimum"] < -RTOL * batch.box.size) & (batch.box.low > 0)
    return np.asarray(below.any(axis=1))


def _unbounded(batch: Batch, figures: Figures, last: bool) -> Mask:
    """The runs that are far outside the box, and further than at any time in their first half."""
    read, status = ~counters(batch.model, laws(batch.model)), figures["status"]

    def size(values: np.ndarray) -> np.ndarray:
        return np.abs(values / batch.box.size)[..., read].max(axis=-1)

    samples = size(figures["trajectory"])
    # True extremes: the outputs may well miss every spike of one half, and meet one of the other.
    early = size(figures["transient_size"])
    late = np.maximum(size(figures["minimum"]), size(figures["maximum"]))
    # A run that the solver gave up has only its outputs.
    for member in np.flatnonzero(lost := status > Status.NEGATIVE):
        seen = np.append(1.0, samples[member, np.isfinite(samples[member])])
        early[member], late[member] = seen[: (len(seen) + 1) // 2].max(), seen[-1]
    start = np.fmax(samples[:, 0], 1)  # a stock can begin far outside the box
    far = late > np.where(lost, _LAST_SEEN, _GONE) * start
    if last:  # swings that widen may yet meet a ceiling, so it must stay out all through the window
        nearest = np.clip(0, figures["minimum"], figures["maximum"])
        far |= size(nearest) > _STILL_RISING * start
    return (late > _RISE * early) & far | (status == Status.BLOW_UP)
