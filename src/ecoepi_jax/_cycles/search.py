"""Finding the cycle that a simulation approaches, or saying why there is none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._model.signs import vanishing_order
from .._model.system import populations
from .._model.terms import terms
from .._support.errors import NumericalError
from .collocation import SMALLEST_AMPLITUDE, one_copy, relax
from .coordinates import counters, has_logarithm
from .cycle import Cycle
from .floquet import multipliers
from .recurrence import FEWEST_LOOPS, MOST_LOOPS, Recurrence
from .run import Run, Stretch

_LOOPS_SEEN = 2 * MOST_LOOPS + 6
_MOST_OSCILLATIONS = 4000
MOST_STEPS = 1_000_000  # a longer run than this is the last
_MOST_RUNS = 40
_CLOSED = 1e-6  # the mismatch of a run that is on its cycle
_NOISE = 100.0  # times the solver's tolerance: what is left of a stock that has emptied


class Found(NamedTuple):
    cycle: Cycle
    isolated: bool  # False in a family of cycles, such as a centre's


def find_cycle(run: Run, advance: Callable[[float], None]) -> Found:
    """Simulate for ever longer, until the end of the run leads to a cycle that attracts it."""
    end = max(100 * run.time_scale, 10 * run.longest_delay)
    width, search = end / 2, _Search(run)
    for _ in range(_MOST_RUNS):
        stretch = run.between(end - width, end)
        advance(1)
        last = stretch.steps > MOST_STEPS or end * search.frequency > _MOST_OSCILLATIONS
        seen = Recurrence(run, stretch, fading(run, stretch, 1.0 if last else 1e-6))
        loops = search.count_loops(seen, stretch)
        if loops > 2 * _LOOPS_SEEN:  # too few samples to a loop
            width *= _LOOPS_SEEN / loops
            continue
        if loops >= FEWEST_LOOPS and (found := search.attempt(seen.resolved())):
            return found
        if last:
            break
        end *= 3
        width = min(end / 2, _LOOPS_SEEN * width / loops) if loops >= FEWEST_LOOPS else end / 2
    raise NumericalError(search.failure(stretch))


class _Search:
    """What the stretches so far have shown."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.frequency = 0.0  # of the loops in the latest stretch
        self.amplitude = np.inf
        self.dying_down = False
        self.was_closed = False

    def count_loops(self, seen: Recurrence, stretch: Stretch) -> int:
        """Raises once the run is at rest."""
        before, self.amplitude = self.amplitude, seen.amplitude
        still = seen.amplitude < SMALLEST_AMPLITUDE
        # A population that is only rare may yet come back.
        negligible = np.abs(stretch.ys).max(axis=0) <= 1e-30 * self.run.peaks
        gone = (negligible | ~has_logarithm(self.run.model))[seen.coordinates.absent].all()
        if still and gone and before < SMALLEST_AMPLITUDE and seen.amplitude <= 2 * before + 1e-14:
            raise NumericalError(self.failure(stretch))
        loops = 0 if still else seen.loops
        self.frequency = loops / np.ptp(stretch.ts)
        return loops

    def attempt(self, seen: Recurrence) -> Found | None:
        repeat = seen.repeat()
        closed = repeat is not None and repeat.mismatch < _CLOSED
        captive, self.was_closed = closed and self.was_closed, closed
        self.dying_down = False
        if repeat is None:
            return None
        guess = seen.guess(repeat)
        if not guess.keeps_its_community():
            return None
        if closed and is_in_family(guess):
            return Found(guess, isolated=False)
        cycle = relax(guess)
        if cycle is None or cycle.profile.amplitude < SMALLEST_AMPLITUDE:
            self.dying_down = cycle is not None
            return None
        cycle = shortest(cycle, repeat.loops)
        return Found(cycle, isolated=True) if can_hold(cycle, self.run, captive) else None

    def failure(self, stretch: Stretch) -> str:
        model, end = self.run.model, stretch.ts[-1]
        last = np.where(np.abs(stretch.ys[-1]) < 1e-12 * self.run.units, 0.0, stretch.ys[-1])
        shown = zip(model.states, last, counters(model, self.run.laws), strict=True)
        state = ", ".join(f"{name} = {x:.6g}" for name, x, counter in shown if not counter)
        elsewhere = "Try another start or other parameters; hopf_points tells where cycles are born"
        if self.amplitude < SMALLEST_AMPLITUDE:
            cause = f"the run settles at the steady state {state}. {elsewhere}"
        elif self.dying_down:
            cause = f"the oscillation dies down slowly, towards a steady state. {elsewhere}"
        elif self.frequency * np.ptp(stretch.ts) < FEWEST_LOOPS:
            cause = (
                f"the run does not oscillate; at t = {end:.4g} it is at {state}. {elsewhere}. "
                "If the equations are stiff, choose solver='kvaerno5'"
            )
        else:
            cause = (
                f"the run does not repeat itself by t = {end:.4g}, after about "
                f"{self.frequency * end:,.0f} oscillations. It may be chaotic or quasi-periodic "
                "(on a torus), which lyapunov_exponents tells apart, or have a period of more "
                f"than {MOST_LOOPS} oscillations"
            )
        return f"{model.name} reaches no cycle from this start: {cause}."


def fading(run: Run, stretch: Stretch, share: float) -> Bool[np.ndarray, " state"]:
    """The populations that are gone, or are falling and below `share` of their peak."""
    model, read = run.model, terms(run.model)
    early, _, late = (part.max(axis=0) for part in np.array_split(stretch.logs, 3))
    depth = late - np.log(run.units)
    falling = (late < early - 0.01) & (depth < np.log(share))
    emptied = ~has_logarithm(model) & (depth < np.log(_NOISE * run.rtol))
    eligible = populations(model) & ~counters(model, run.laws)
    gone = eligible & (falling | emptied | (late == -np.inf))
    # A follower goes with what feeds it, however slowly it decays.
    for _ in run.laws.followers if read else ():
        assert read is not None
        for state in run.laws.followers:
            lost = {state, *map(int, np.flatnonzero(gone))}
            unfed = vanishing_order(read, read.rates[state], lost) > 0
            gone[state] |= eligible[state] and unfed
    return gone


def is_neutral(within: np.ndarray, margin: float) -> bool:
    return bool((np.abs(within - 1) < margin).any())


def is_in_family(guess: Cycle) -> bool:
    """Whether a turn of a run that has closed is one of many cycles, as around a centre."""
    return is_neutral(multipliers(guess).within, 1e-5)


def can_hold(cycle: Cycle, run: Run, captive: bool) -> bool:
    """Whether `cycle` is isolated, and `run` could end on it.

    A `captive` run has been seen closed twice. On a symmetric subspace, it can keep to a cycle
    that repels in other directions.
    """
    within, transverse = multipliers(cycle).groups
    # Absent populations that would invade must have been absent all along, not just fading.
    faded = run.peaks[cycle.coordinates.absent].any()
    repels = (np.abs(within) > 1).any() or (faded and (np.abs(transverse) > 1).any())
    return not is_neutral(within, 1e-7) and (captive or not repels)


def shortest(cycle: Cycle, loops: int) -> Cycle:
    """`cycle` with its minimal period: a run that still alternates suggests a multiple of it.

    Near a doubling, a rough solution's copies differ by its magnified errors. What tells them
    from a doubled cycle is that one copy alone attracts.
    """
    for copies in range(loops, 1, -1):
        if cycle.mismatch(copies) < 0.01:
            one = relax(one_copy(cycle, copies))
            oscillates = one is not None and one.size > cycle.size / 2
            if one and oscillates and (np.abs(multipliers(one).within) < 1).all():
                return one
    return cycle
