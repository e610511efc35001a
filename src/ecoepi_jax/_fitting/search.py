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
from .descent import Quadratic, adam, trust_region
from .diagnostics import least_explained, looks_like_noise
from .objective import Objective
from .predictor import RING_SIZE
from .unknowns import Points

MOST_ROUNDS = 12
_PATIENCE = 3  # rounds without a gain, before a fit with structured residuals is accepted
_SAME_LOSS = 0.02  # in log-likelihood
_SAME_POINT = 2e-3
_ROUGH_RTOL = 3e-4  # until the final descent of a start
_SCREENED = 4  # candidates for each start
_FIRST_WINDOWS = (1 / 12, 1 / 4, 1 / 40)  # shares of the series, by round
_WINDOW_GROWTH = 1.6
_PRIOR_CURVATURE = 12.0  # of a uniform distribution on the unit interval
_STEP_BUDGETS = (2_000, 200_000)
_LARGEST_RING = 2**16  # every simulation of the search clears its ring


class Found(NamedTuple):
    optima: Quadratic  # distinct, the best first
    starts: int
    agreeing: int  # how many independent descents ended at the best loss
    settled: bool


def search(
    objective: Objective, starts: int, random: np.random.Generator, advance: Callable[[float], None]
) -> Found:
    """The best local optima of `objective`; none if every simulation fails."""
    own = _near_the_data(objective, objective.unknowns.own_point(objective.predictor.model)[None])
    ends = objective(own).take([])  # alone, so that threads do not race to compile
    objective = _with_step_budget(objective, objective.unknowns.sample(random, 16))
    rough = objective.with_options(rtol=max(objective.options.rtol, _ROUGH_RTOL))
    independent = np.zeros(0)  # the losses of the starts that are not hops
    best, idle, agreeing, rounds, convincing = math.inf, 0, 0, 0, False
    while rounds < MOST_ROUNDS and not convincing and idle < _PATIENCE + 2 * (agreeing < 2):
        known, share = own[rounds:], _FIRST_WINDOWS[rounds % len(_FIRST_WINDOWS)]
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
            idle, best = 0 if ends.loss.min() < best - _SAME_LOSS else idle + 1, ends.loss.min()
            agreeing = int((independent <= best + _SAME_LOSS).sum())
            convincing = _is_convincing(objective, ends, agreeing, idle)
    settled = convincing or (idle > 0 and agreeing > 1)
    return Found(ends.best(8, 10 * _SAME_POINT), rounds * starts, agreeing, settled)


def _is_convincing(objective: Objective, ends: Quadratic, agreeing: int, idle: int) -> bool:
    """Many starts agree on a wrong, flat line too; but that leaves much of the data unexplained."""
    if agreeing < 2 and not idle:
        return False
    point = ends.best(1).points
    means, mask = objective.predict(point).means[0], objective.mask
    if np.allclose(means[mask], objective.observed.values[mask], rtol=1e-3, atol=0):
        return True
    if idle and agreeing >= 4 and least_explained(objective.noise, means, mask) > 0.7:
        return True
    return looks_like_noise(objective.noise.linearised(means, mask).residuals, mask)


def _with_step_budget(objective: Objective, points: Points) -> Objective:
    """`objective`, giving up on a simulation that takes many times the usual number of steps."""
    given = objective.options.max_steps
    larger = ring_sizes(objective.options.ring_size or RING_SIZE, _LARGEST_RING)[1:]
    budget, most = (given, given) if given else _STEP_BUDGETS
    while True:
        found = objective.with_options(max_steps=budget).predict(points)
        if (found.status == Status.RING_FULL).mean() > 0.1 and larger:
            objective = objective.with_options(ring_size=larger.pop(0))
        elif (found.status == Status.STEP_LIMIT).mean() > 0.5 and budget < most:
            budget *= 10
        else:
            ample = int(np.clip(10 * np.median(found.steps), *_STEP_BUDGETS))
            return objective.with_options(max_steps=given or ample)


def _near_the_data(objective: Objective, points: Points) -> Points:
    """`points`, with each initial value that was measured set to its measurement."""
    unknowns = objective.unknowns
    values = unknowns.values(points)
    for name, columns in zip(unknowns.free, unknowns.index.T, strict=True):
        if name not in objective.predictor.model.parameters:
            measured = objective.observed.first_values(name.removesuffix("(0)"))
            values[:, columns] = np.where(np.isnan(measured), values[:, columns], measured)
    return unknowns.points(values)


def _screen(
    objective: Objective, known: Points, count: int, random: np.random.Generator
) -> Quadratic:
    """The `known` points and the best of many random ones."""
    points = objective.unknowns.sample(random, _SCREENED * count)
    points[::3], points[1::3] = (_near_the_data(objective, points[i::3]) for i in (0, 1))
    tried = objective(np.concatenate([known, points]))
    given, drawn = tried.take(slice(len(known))), tried.take(slice(len(known), None))
    return Quadratic.joined([given.best(len(known)), drawn.best(count)])


def _grow_windows(
    objective: Objective, known: Points, count: int, share: float, random: np.random.Generator
) -> Quadratic:
    observed = objective.observed
    enough = np.searchsorted(observed.present.sum((0, 2)).cumsum(), len(objective.unknowns) + 2) + 1
    first = min(max(share * observed.length, enough, 4), observed.length)
    stages = math.ceil(math.log(observed.length / first, _WINDOW_GROWTH))
    windows = np.unique(np.geomspace(first, observed.length, stages + 1).round().astype(int))
    now = _screen(objective.with_window(windows[0]), known, count, random)
    for window, following in itertools.pairwise(windows):
        part, steps = objective.with_window(window), 10 if window == windows[0] else 5
        now, _ = trust_region(part, now, steps, 0.05, ridge=_PRIOR_CURVATURE)
        now = now.best(max(math.ceil(0.85 * len(now.loss)), count // 3), _SAME_POINT)
        if now.loss.size:
            now = objective.with_window(following)(now.points)
    return now


def _descend_whole(
    objective: Objective, known: Points, count: int, random: np.random.Generator
) -> Quadratic:
    now = _screen(objective, known, count, random)
    return adam(objective, now, steps=6, rate=0.06) if now.loss.size else now


def _hop(
    objective: Objective, optima: Quadratic, count: int, random: np.random.Generator
) -> Quadratic:
    """Starts near good optima: some coordinates are jolted, and some are drawn afresh."""
    ranks = np.minimum(random.geometric(0.5, 2 * count), len(optima.loss)) - 1
    points = optima.points[ranks]
    sizes = 10 ** random.uniform(-1.7, -0.6, (len(points), 1))
    points = 1 - np.abs(1 - np.abs(points + sizes * random.standard_normal(points.shape)))
    afresh = random.random(points.shape) < 0.5 / len(objective.unknowns.free)
    points = np.where(afresh, objective.unknowns.sample(random, len(points)), np.clip(points, 0, 1))
    return objective(points).best(count)


def _converge(objective: Objective, now: Quadratic) -> Quadratic:
    """Descend, and at intervals drop the worse half."""
    if now.loss.size:
        now = objective(now.points)
    for steps in (8, 12):
        now, _ = trust_region(objective, now, steps, 1e-2)
        now = now.best(max(len(now.loss) // 2, 4))
    return trust_region(objective, now, 40, 1e-3, radius=0.05)[0]
