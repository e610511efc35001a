"""The global search: rounds of many starts, at a loose tolerance.

A long oscillating series has a local optimum for every way of slipping a cycle. No one remedy
serves all data, so a round tries three: windows that grow from the first few times, which keep
the phase; descent on the whole series, for data that the model follows only on average; and hops
from the best optima so far.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._solve import Status
from .._solve.options import ring_sizes
from .decades import lowered_knees, reaches_zero
from .descent import Quadratic, adam
from .diagnostics import least_explained, looks_like_noise
from .objective import Objective
from .predictor import RING_SIZE
from .restarts import guessed
from .scales import Points

MOST_ROUNDS = 12
_PATIENCE = 3  # rounds without a gain, before a fit with structured residuals is accepted
_SAME_LOSS = 0.02  # in log-likelihood
_SAME_POINT = 2e-3
_MOST_EXPLAINED = 0.7  # of each series' variance: such a fit is no flat line
_ROUGH_RTOL = 3e-4  # until the final descent of a start
_SCREENED = 4  # candidates for each start
_FIRST_WINDOWS = (1 / 12, 1 / 4, 1 / 40)  # shares of the series, by round
_WINDOW_GROWTH = 1.6
_PRIOR_CURVATURE = 12.0  # of a uniform distribution on the unit interval
_STEP_BUDGETS = (2_000, 200_000)
_MENDING_TRIES = 6
_MOST_SEARCHES = 3  # each on a scale that reaches nearer to zero
_LARGEST_RING = 2**16  # every simulation of the search clears its ring


class Found(NamedTuple):
    objective: Objective  # with the knees on which `optima` lie
    optima: Quadratic  # distinct, the best first
    starts: int
    agreeing: int  # how many independent descents ended at the best loss
    settled: bool


def search(
    objective: Objective, starts: int, random: np.random.Generator, advance: Callable[[float], None]
) -> Found:
    """The best local optima of `objective`; none if every simulation fails."""
    unknowns = objective.unknowns
    own = _near_the_data(objective, unknowns.own_point(objective.predictor.model)[None])
    brief = objective.with_options(max_steps=objective.options.max_steps or _STEP_BUDGETS[0])
    brief(own)  # alone, so that threads do not race to compile
    own = guessed(brief, own, passes=3)
    if not reaches_zero(objective).any():
        return _rounds(objective, own, starts, random, advance)
    known, bases = unknowns.values(own), np.vstack([own, _draw(brief, random, 3)])
    knee, best = lowered_knees(brief, bases, together=True)
    for made in itertools.count(1):
        objective = objective.replace(unknowns=unknowns.with_knees(knee))
        own = objective.unknowns.points(known)
        if best is not None:  # descended, so that the step budget can follow it if it fits well
            brief = brief.replace(unknowns=objective.unknowns)
            near, _ = brief.descend(brief(objective.unknowns.points(best[None])), 10, 0.05)
            own = np.vstack([own, near.points])
        found = _rounds(objective, own, starts, random, advance)
        if not found.optima.loss.size or made == _MOST_SEARCHES:
            break
        # The other unknowns are now right, so what lies nearer to zero shows more clearly.
        known, before = objective.unknowns.values(found.optima.points[:1]), knee
        knee, best = lowered_knees(found.objective, found.optima.points[:1], together=False)
        if not (knee < before / 10).any():
            break
    return found


def _rounds(
    objective: Objective,
    own: Points,
    starts: int,
    random: np.random.Generator,
    advance: Callable[[float], None],
) -> Found:
    """Rounds of random starts, the first of them with the points `own`."""
    objective = _with_step_budget(
        objective, np.vstack([own, _draw(objective, random, 16, passes=0)])
    )
    ends = objective(own[:1]).take([])
    rough = objective.with_options(rtol=max(objective.options.rtol, _ROUGH_RTOL))
    independent = np.zeros(0)  # the losses of the starts that are not hops
    best, idle, agreeing, rounds, convincing = math.inf, 0, 0, 0, False
    while rounds < MOST_ROUNDS and not convincing and idle < _PATIENCE + 2 * (agreeing < 2):
        known, share = own[: 0 if rounds else None], _FIRST_WINDOWS[rounds % len(_FIRST_WINDOWS)]
        grown = _grow_windows(rough, known, math.ceil(starts / 2), share, random)
        whole = _descend_whole(rough, known, math.ceil(starts / 4), random)
        fresh = _converge(objective, Quadratic.joined([grown, whole]))
        ends, independent = Quadratic.joined([ends, fresh]), np.append(independent, fresh.loss)
        if not ends.loss.size and rounds:
            break
        rounds += 1
        advance(1)
        if ends.loss.size:
            hops = _hop(rough, ends.best(4, 0.05), math.ceil(starts / 4), random)
            ends = Quadratic.joined([ends, _converge(objective, hops)])
            ends = Quadratic.joined([ends, _mend(objective, ends.best(1), random)])
            idle, best = 0 if ends.loss.min() < best - _SAME_LOSS else idle + 1, ends.loss.min()
            agreeing = int((independent <= best + _SAME_LOSS).sum())
            convincing = _is_convincing(objective, ends, agreeing, idle)
    settled = convincing or (idle > 0 and agreeing > 1)
    return Found(objective, ends.best(8, 10 * _SAME_POINT), rounds * starts, agreeing, settled)


def _is_convincing(objective: Objective, ends: Quadratic, agreeing: int, idle: int) -> bool:
    """Many starts agree on a wrong, flat line too; but that leaves much of the data unexplained."""
    if agreeing < 2 and not idle:
        return False
    point = ends.best(1).points
    means, mask = objective.predict(point).means[0], objective.mask
    measured = objective.observed.laid_out(objective.observed.data.ys)
    if np.allclose(means[mask], measured[mask], rtol=1e-3, atol=0):
        return True
    if idle and agreeing >= 4 and least_explained(objective.noise, means, mask) > _MOST_EXPLAINED:
        return True
    residuals = objective.noise.linearised(means, mask).residuals
    return looks_like_noise(residuals, mask, int(objective.blocks.is_own.sum()))


def _with_step_budget(objective: Objective, points: Points) -> Objective:
    """`objective`, giving up on a simulation that takes many times the usual number of steps."""
    given = objective.options.max_steps
    larger = ring_sizes(objective.options.ring_size or RING_SIZE, _LARGEST_RING)[1:]
    budget, most = (given, given) if given else _STEP_BUDGETS
    best = math.inf
    while True:
        found = objective.with_options(max_steps=budget).predict(points)
        if (found.status == Status.RING_FULL).mean() > 0.1 and larger:
            objective = objective.with_options(ring_size=larger.pop(0))
            continue
        with np.errstate(all="ignore"):
            losses = objective.noise.linearised(found.means, objective.mask).loss
            first = np.nan_to_num(losses, nan=np.inf).argmin()
            explains = least_explained(objective.noise, found.means[first], objective.mask)
        usual = np.median(found.steps)
        if np.isfinite(losses[first]) and explains > _MOST_EXPLAINED:
            usual = min(usual, found.steps[first].max())  # whatever is far stiffer is far off
        elif (found.status == Status.STEP_LIMIT).mean() > 0.5 and budget < most:
            # More steps are worth their time only while they bring better fits within reach.
            before, best = best, np.fmin.reduce(losses, initial=math.inf)
            if best < before or math.isinf(best):
                budget *= 10
                continue
            return objective.with_options(max_steps=budget)
        ample = int(np.clip(10 * usual, *_STEP_BUDGETS))
        return objective.with_options(max_steps=given or ample)


def _near_the_data(objective: Objective, points: Points) -> Points:
    """`points`, with each initial value that was measured at the start set to its measurement."""
    unknowns, ts = objective.unknowns, objective.observed.ts
    values = unknowns.values(points)
    for name, index in zip(unknowns.free, unknowns.index.T, strict=True):
        if name.endswith("(0)"):
            measured = objective.noise.measurements(name.removesuffix("(0)"))[:, 1]
            usable = (index >= 0) & (ts[:, 1] == ts[:, 0]) & ~np.isnan(measured)
            values[:, index[usable]] = measured[usable]
    return unknowns.points(values)


def _draw(objective: Objective, random: np.random.Generator, count: int, passes: int = 1) -> Points:
    """Random points. Two in three have their initial values from the data."""
    points = objective.unknowns.sample(random, count)
    near = np.arange(count) % 3 < 2
    points[near] = _near_the_data(objective, points[near])
    return guessed(objective, points, passes)


def _screen(
    objective: Objective, known: Points, count: int, random: np.random.Generator
) -> Quadratic:
    """The `known` points and the best of many random ones."""
    tried = objective(np.concatenate([known, _draw(objective, random, _SCREENED * count)]))
    given, drawn = tried.take(slice(len(known))), tried.take(slice(len(known), None))
    return Quadratic.joined([given.best(len(known)), drawn.best(count)])


def _grow_windows(
    objective: Objective, known: Points, count: int, share: float, random: np.random.Generator
) -> Quadratic:
    observed = objective.observed
    enough = np.searchsorted(observed.present.sum((0, 2)).cumsum(), len(objective.unknowns) + 2) + 1
    first = min(max(share * observed.length, enough, 5), observed.length)
    stages = math.ceil(math.log(observed.length / first, _WINDOW_GROWTH))
    windows = np.unique(np.geomspace(first, observed.length, stages + 1).round().astype(int))
    now = _screen(objective.replace(window=windows[0]), known, count, random)
    for window, following in itertools.pairwise(windows):
        part, steps = objective.replace(window=window), 10 if window == windows[0] else 5
        now, _ = part.descend(now, steps, 0.05, ridge=_PRIOR_CURVATURE)
        now = now.best(max(math.ceil(0.85 * len(now.loss)), count // 3), _SAME_POINT)
        if now.loss.size:
            now = objective.replace(window=following)(now.points)
    return now


def _descend_whole(
    objective: Objective, known: Points, count: int, random: np.random.Generator
) -> Quadratic:
    now = _screen(objective, known, count, random)
    rate = np.where(objective.unknowns.restarts, 0, 0.06)
    return adam(objective, now, steps=6, rate=rate) if now.loss.size else now


def _hop(
    objective: Objective, optima: Quadratic, count: int, random: np.random.Generator
) -> Quadratic:
    """Starts near good optima: some coordinates are jolted, and some are drawn afresh."""
    ranks = np.minimum(random.geometric(0.5, 2 * count), len(optima.loss)) - 1
    unknowns, before = objective.unknowns, optima.points[ranks]
    shape, columns = (len(before), len(unknowns.free)), unknowns.columns  # replicates move alike
    jolts = 10 ** random.uniform(-1.7, -0.6, (len(before), 1)) * random.standard_normal(shape)
    points = np.clip(1 - np.abs(1 - np.abs(before + jolts[:, columns])), 0, 1)
    afresh = (random.random(shape) < 0.5 / len(unknowns.free))[:, columns]
    points = np.where(afresh, unknowns.sample(random, len(points)), points)
    return objective(
        guessed(objective, np.where(unknowns.restarts, before, points), drawn=False)
    ).best(count)


def _mend(objective: Objective, best: Quadratic, random: np.random.Generator) -> Quadratic:
    """`best`, with any run that is in a poor optimum of its own unknowns moved to a better one.

    Among many runs some are always trapped. With the shared unknowns and the size of the noise
    held, the runs are independent, so each takes the best of several tries.
    """
    own, point, mask = objective.blocks.is_own, best.points, objective.mask
    if not own.any():
        return best.take([])
    noise = objective.noise.settled(objective.predict(point).means[0], mask)
    apart, unknowns = objective.replace(noise=noise), objective.unknowns
    tries = np.where(own, _near_the_data(objective, unknowns.sample(random, _MENDING_TRIES)), point)
    tries[::2] = np.where(own, unknowns.sample(random, len(tries[::2])), point)
    tries = guessed(objective, tries, passes=0)
    tries[:1] = guessed(objective, np.where(unknowns.restarts, point, tries[:1]), drawn=False)
    now, _ = apart.descend(apart(tries), 10, 0.05, held=np.tile(~own, (len(tries), 1)))
    tries = np.vstack([point, now.points])
    with np.errstate(all="ignore"):
        fits = noise.linearised(objective.predict(tries).means, mask).densities.sum((-2, -1))
    fits[0] += _SAME_LOSS
    winners, mended = np.nan_to_num(fits, nan=-np.inf).argmax(axis=0), point.copy()
    if not winners.any():
        return best.take([])
    for index, winner in zip(unknowns.index, winners, strict=True):
        mended[0, index[index >= 0]] = tries[winner, index[index >= 0]]
    return _converge(objective, best._replace(points=mended))


def _converge(objective: Objective, now: Quadratic) -> Quadratic:
    """Descend, and at intervals drop the worse half."""
    if now.loss.size:
        now = objective(now.points)
    for steps in (8, 12):
        now, _ = objective.descend(now, steps, 1e-2)
        now = now.best(max(len(now.loss) // 2, 4))
    return objective.descend(now, 40, 1e-3, radius=0.05)[0]
