"""From settled runs to attractors: grouped, and polished by the tools for cycles."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from .._cycles import PeriodicOrbit, periodic_orbit
from .._cycles.coordinates import counters
from .._cycles.invasion import growth_rates, invasion_rates
from .._cycles.run import SAMPLES, Run
from .._cycles.trajectory import Trajectory
from .._model.base import Model
from .._model.laws import laws
from .._model.system import populations, structure
from .._solve.outcomes import Outcome
from .._support.errors import Error, NumericalError, ResultWarning
from .grouping import SAME, SAME_PERIOD, groups, overlapping, wandering, within
from .resting import floor_of
from .results import Attractor, Kind
from .settling import RTOL, Batch, Ends, Members

Reached = tuple[Attractor, Members]

_KINDS: dict[int, Kind] = {
    Outcome.STEADY: "steady",
    Outcome.EXTINCT: "steady",
    Outcome.CYCLE: "cycle",
    Outcome.TORUS: "torus",
    Outcome.CHAOS: "chaos",
}
_MOST = 16  # attractors of one kind in one community; more are taken for a family
_SAME_ORBIT = 1e-4  # far above the error of a polished orbit
_NEUTRAL = 1e-4  # a multiplier this near 1, besides the trivial one, is that of a family
_STRETCH_STEPS = SAMPLES // 2  # of the run that is kept: a step has two samples, on average
_THINNED = 4  # so much less is kept where every sample reads the past at many delays


class Identifier:
    """The attractors of `model`, which some members of a batch have as theirs.

    With a `continuum` of equilibria, the runs that are at rest are on that.
    """

    def __init__(
        self, model: Model, batch: Batch, ends: Ends, polish: bool, continuum: bool
    ) -> None:
        self.model, self.batch, self.ends, self.polish = model, batch, ends, polish
        self.continuum = continuum
        self.figures, self.floor = ends.figures, floor_of(model, batch.box)
        self.counter = counters(model, laws(model))
        resting = np.isin(self.figures["outcome"], [Outcome.STEADY, Outcome.EXTINCT])[:, None]
        parts = [self.figures[name] for name in ("minimum", "maximum", "mean")]
        extents = np.stack([np.where(resting, self.figures["final"], x) for x in parts], axis=1)
        self.kept = self.figures["present"] | (self.counter & np.isnan(self.figures["decline"]))
        self.extents = np.where(self.kept[:, None], extents, 0)

    def attractors(self, members: Members) -> Iterator[Reached]:
        sorts: dict[tuple[Kind, bytes], list[int]] = {}
        for member in members:
            key = (
                _KINDS[int(self.figures["outcome"][member])],
                self.figures["present"][member].tobytes(),
            )
            sorts.setdefault(key, []).append(member)
        for (kind, _), alike in sorts.items():
            yield from self._of_one_sort(kind, np.array(alike))

    def _of_one_sort(self, kind: Kind, members: Members) -> list[Reached]:
        extents, floor = self.extents[members], self.floor
        if kind == "cycle":  # as one more state, scaled so that its own tolerance applies
            periods = self.figures["period"][members] ** (SAME / SAME_PERIOD)
            extents = np.dstack([extents, np.repeat(periods[:, None], 3, axis=1)])
            floor = np.append(floor, 0)
        if kind == "chaos":
            floor = floor + wandering(extents, self.figures["range_in_a_part"][members])
        alike = overlapping(floor) if kind == "chaos" else within(floor)
        sets = [members[group] for group in groups(extents, alike, _MOST)]
        if kind == "steady" and self.continuum:
            sets = []
        found: list[Reached] = []
        for group in sets or [members]:
            attractor = self._one(kind, group, isolated=bool(sets))
            if not attractor.isolated:
                rest = np.setdiff1d(members, [m for _, others in found for m in others])
                return [*found, (self._spanning(attractor, rest), rest)]
            twin = next((i for i, (old, _) in enumerate(found) if _same(old, attractor)), None)
            if twin is None:
                found.append((attractor, group))
            else:
                found[twin] = found[twin][0], np.append(found[twin][1], group)
        return found

    def _one(self, kind: Kind, members: Members, isolated: bool) -> Attractor:
        """The first of the `members` is typical."""
        seen = self._as_seen(kind, members, isolated)
        if not self.polish:
            return seen
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)  # the result itself says what they say
            if kind == "steady":
                return self._at_rest(seen)
            if kind == "cycle" and (orbit := self._orbit(members[0])):
                return _on_orbit(seen, orbit)
            with contextlib.suppress(Error):
                seen = dataclasses.replace(seen, _residents=self._stretch(members[0]))
                rates = {name: x.rate for name, x in growth_rates(seen._residents).items()}
                seen = dataclasses.replace(seen, invasion_rates=rates)
        return seen

    def _as_seen(self, kind: Kind, members: Members, isolated: bool) -> Attractor:
        figures, first, states = self.figures, members[0], self.model.states
        low, high, mean = self.extents[first]
        exponent, error = figures["exponent"][first], figures["exponent_error"][first]
        if kind in ("chaos", "torus") and isolated:  # all the runs together see more of it
            lows, highs, means = self.extents[members].swapaxes(0, 1)
            low, high, mean = lows.min(axis=0), highs.max(axis=0), means.mean(axis=0)
            exponent = figures["exponent"][members].mean()
            # The scatter averages out, and the bias of a finite run does not.
            scatter = np.linalg.norm(figures["exponent_error"][members]) / len(members)
            error = scatter + 2 / self.ends.duration[members].min()
        if kind == "steady" and not isolated:
            exponent = 0.0  # that of a shift within the family
        declines = zip(states, figures["decline"][first].tolist(), strict=True)
        return Attractor(
            kind,
            "+".join(itertools.compress(states, figures["present"][first])) or "none",
            *(low, high, mean, states),
            period=float(figures["period"][first]),
            exponent=float(exponent),
            exponent_error=float(np.nan_to_num(error)),
            invasion_rates={state: rate for state, rate in declines if np.isfinite(rate)},
            isolated=isolated,
            _start=self.batch.starts.arguments(first),
            _residents=mean if kind == "steady" else None,
        )

    def _at_rest(self, seen: Attractor) -> Attractor:
        """For a state that is not among the isolated equilibria."""
        with contextlib.suppress(Error):
            return dataclasses.replace(seen, invasion_rates=invasion_rates(self.model, seen.mean))
        return seen

    def _orbit(self, member: int) -> PeriodicOrbit | None:
        """The run's cycle, if the tools for cycles find the same one."""
        starts = [self.batch.starts.arguments(member)]
        final = np.where(self.kept[member], self.figures["final"][member], 0)
        if not self.batch.starts.reach and final[self.figures["present"][member]].all():
            starts.insert(0, {"y0": final})  # which spares the transient
        for start in starts:
            with contextlib.suppress(Error):
                orbit = periodic_orbit(
                    self.model, **start, solver=self.batch.solver, progress=False
                )
                extents = np.array([[orbit.minimum, orbit.maximum]])
                if within(self.floor, 2 * SAME)(extents, self.extents[member, :2])[0]:
                    return orbit
        return None

    def _stretch(self, member: int) -> Trajectory:
        start, end = self.batch.starts.arguments(member), self.ends.duration[member]
        run = Run(self.model, start["y0"], start["history"], self.batch.solver, RTOL)
        thinned = _THINNED if structure(self.model).kernels else 1
        share = min(1 / 2, _STRETCH_STEPS / thinned / self.figures["steps"][member])
        stretch = run.between(end * (1 - share), end)
        gone = populations(self.model) & ~self.kept[member]
        return Trajectory(
            self.model, stretch.ts[::thinned], np.where(gone, 0, stretch.ys[::thinned])
        )

    def _spanning(self, attractor: Attractor, members: Members) -> Attractor:
        low, high, _ = self.extents[members].swapaxes(0, 1)
        return dataclasses.replace(attractor, minimum=low.min(axis=0), maximum=high.max(axis=0))


def _on_orbit(seen: Attractor, orbit: PeriodicOrbit) -> Attractor:
    forced = orbit.multiple is not None
    unknown = np.where(np.isin(orbit.states, list(orbit.growing)), np.nan, 0)
    neutral = [np.abs(x - 1) < _NEUTRAL for x in (orbit.multipliers, orbit.transverse_multipliers)]
    rates = seen.invasion_rates
    with contextlib.suppress(NumericalError):
        rates = {name: x.rate for name, x in growth_rates(orbit).items()}
    exponent, error = _exponent(orbit) if forced else 0.0, 0.0  # 0: a shift along a free cycle
    # Under a gamma kernel, every multiplier may be too small to know.
    if forced and structure(orbit.model).has_gamma and not len(orbit.multipliers):
        exponent, error = seen.exponent, seen.exponent_error
    return dataclasses.replace(
        seen,
        community=orbit.community,
        minimum=orbit.minimum + unknown,
        maximum=orbit.maximum + unknown,
        mean=orbit.mean + unknown,
        period=orbit.period,
        exponent=exponent,
        exponent_error=error,
        invasion_rates=rates,
        isolated=bool(neutral[0].sum() - neutral[1].sum() < (1 if forced else 2)),
        orbit=orbit,
        _residents=orbit,
    )


def _exponent(orbit: PeriodicOrbit) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(np.abs(orbit.multipliers).max(initial=0)) / orbit.period)


def _same(one: Attractor, other: Attractor) -> bool:
    if not (one.orbit and other.orbit):
        return False
    read = ~counters(one.orbit.model, laws(one.orbit.model))
    close = np.abs(one.mean - other.mean) <= _SAME_ORBIT * np.abs(one.ys).max(axis=0)
    return bool(close[read].all() and abs(one.period / other.period - 1) < _SAME_ORBIT)
