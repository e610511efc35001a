"""Curves of Hopf, fold, transcritical and pitchfork points in two parameters."""

import itertools
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from .._equilibria import community_mask
from .._equilibria.parameter_sets import ParameterSets
from .._model.base import Model
from .._model.laws import general_laws
from .._model.reduced import kept, totals
from .._support.errors import InputError, NumericalError, ResultWarning, briefly
from .._support.progress import progress_bar
from .._support.results import ResultList
from . import continuation as core
from .chart import Chart
from .checks import checked_family
from .conditions import CrossingCurve, ImaginaryPair, ZeroRoot
from .continuation import Point
from .curve_results import BifurcationCurve
from .curve_scan import scan_curve
from .diagram import Communities, find_diagram
from .results import HopfPoint, SpecialPoint
from .seeds import moves_equilibria, seeds_on, typical_sizes
from .taylor import Family
from .tracing import Trace, trace

Ranges = Mapping[str, Sequence[float]]

# Just inside each edge, where a rate of zero would be degenerate, and twice across the middle.
_SLICES = (0.3719, 0.6871, 0.0013, 0.9987)


def bifurcation_curve(
    model: Model, point: SpecialPoint, ranges: Ranges, *, progress: bool | None = None
) -> BifurcationCurve:
    """The curve through `point` in the rectangle `ranges` = {name: (low, high), name: (low, high)}.

    `point` comes from `hopf_points` or `branches` of `model`, in one of the two parameters.
    Bautin, zero-Hopf, double-Hopf, Bogdanov-Takens and cusp points on the curve are located.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> (point,) = ee.hopf_points(model, "k", (1, 12))
        >>> curve = ee.bifurcation_curve(model, point, {"k": (5, 12), "d": (0.2, 0.35)})
        >>> print(f"k from {curve['k'].min():.4f} to {curve['k'].max():.4f}")
        k from 6.0000 to 9.6000
    """
    family, bounds = _checked_plane(model, ranges)
    values = _checked_values(model, point, family.names, bounds)
    if len(totals(family.model)) < len(general_laws(model, (point.parameter,)).totals):
        (other,) = set(family.names) - {point.parameter}
        raise InputError(
            f"{model.name} conserves a total only at the present value of {other}, so the point "
            f"starts no curve in {other}. Choose another second parameter."
        )
    typical = typical_sizes(ParameterSets.of(family.model), point.state[kept(family.model), None])
    start = _start(family, bounds, typical, point, values)
    with progress_bar(f"Curve of {point.kind} points", None, progress) as advance:
        curve, notes = scan_curve(point, trace(start, lambda _: advance(1)))
    _warn(notes)
    return curve


def bifurcation_curves(
    model: Model, ranges: Ranges, community: Communities = None, *, progress: bool | None = None
) -> ResultList[BifurcationCurve]:
    """Every bifurcation curve that meets one of several lines across the rectangle `ranges`.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> curves = ee.bifurcation_curves(model, {"k": (5, 12), "d": (0.2, 0.35)}, "i+y")
        >>> [curve.kind for curve in curves]
        ['hopf']
    """
    family, bounds = _checked_plane(model, ranges)
    points, notes = _points_on_slices(family, bounds, community, progress)
    states = np.array([point.state for point, _ in points]).reshape(-1, len(model.states))
    typical = typical_sizes(ParameterSets.of(family.model), states.T[kept(family.model)])
    curves: list[BifurcationCurve] = []
    known: dict[tuple, list[Trace]] = {}
    with progress_bar("Bifurcation curves", len(points), progress) as advance:
        for point, values in points:
            advance(1)
            try:
                start = _start(family, bounds, typical, point, values)
                alike = known.setdefault((type(start.problem), point.community, point.invaders), [])
                if not any(each.contains(start) for each in alike):
                    alike.append(trace(start))
                    curve, doubts = scan_curve(point, alike[-1])
                    curves.append(curve)
                    notes += doubts
            except NumericalError as error:
                notes.append(str(error))
    _warn(notes)
    return ResultList.of(BifurcationCurve, curves, (*family.names, *model.states))


def _checked_plane(model: Model, ranges: Ranges) -> tuple[Family, np.ndarray]:
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise InputError(
            'A curve needs the ranges of two parameters, such as {"beta": (0.001, 0.005), '
            f'"tau": (0, 3)}}, not {ranges!r}.'
        )
    return checked_family(model, ranges)


def _checked_values(
    model: Model, point: SpecialPoint, names: tuple[str, ...], bounds: np.ndarray
) -> np.ndarray:
    """The two parameters at `point`."""
    if not isinstance(point, SpecialPoint) or len(point.state) != len(model.states):
        raise InputError(
            f"Start from a point of hopf_points or branches for this model, not {briefly(point)}."
        )
    if point.kind == "degenerate":
        raise InputError("A degenerate point has no regular curve. Start from another point.")
    if point.parameter not in names:
        raise InputError(f"The point was found in {point.parameter}: give that parameter a range.")
    given = {**model.parameters, point.parameter: point.value}
    for name, (low, high) in zip(names, bounds, strict=True):
        if not low <= given[name] <= high:
            raise InputError(
                f"The point has {name} = {given[name]:g}, outside the range {low:g}..{high:g}. "
                "Widen the range, or start from a point inside it."
            )
    return np.array([given[name] for name in names], dtype=float)


def _points_on_slices(
    family: Family, bounds: np.ndarray, community: Communities, show: bool | None
) -> tuple[list[tuple[SpecialPoint, np.ndarray]], list[str]]:
    """The bifurcations along lines parallel to each axis, each with both parameters' values."""
    points, notes, seeds = [], {}, {}
    with progress_bar("Starting points", 2 * len(_SLICES), show) as advance:
        for fraction, varied in itertools.product(_SLICES, (0, 1)):
            values = bounds @ [1 - fraction, fraction]
            name = family.names[varied]
            model, known = family.at(values), seeds.get(name)
            diagram = find_diagram(model, name, bounds[varied], community, False, seeds=known)
            if not (known or diagram.notes or moves_equilibria(model, family.names[1 - varied])):
                seeds[name] = seeds_on(diagram, model)
            for point in diagram.points:
                if point.kind != "degenerate":
                    points.append((point, np.where(np.arange(2) == varied, point.value, values)))
            line = f"{family.names[1 - varied]} = {values[1 - varied]:.6g}"
            for note in diagram.notes:  # one of each kind: the next line would only repeat it
                notes.setdefault(note.rpartition(": ")[2], f"Along {line}. {note}")
            advance(1)
    return points, list(notes.values())


def _start(
    family: Family, bounds: np.ndarray, typical: np.ndarray, point: SpecialPoint, values: np.ndarray
) -> Point:
    """`point` as a solution of its curve's equations."""
    model, along = family.model, family.names.index(point.parameter)
    chart = Chart(family, community_mask(model, point.community), typical, bounds)
    own = np.isin(model.states, point.invaders) if point.invaders else chart.present
    u = np.append(chart.coordinates(point.state[kept(model)]), values)
    if isinstance(point, HopfPoint):
        u = np.insert(u, chart.size, point.omega**2)
        problem = ImaginaryPair(chart, u, own)
    elif point.invaders or point.kind == "fold":
        problem = ZeroRoot(chart, u, own)
    else:
        problem = CrossingCurve(chart, u, along)
        u = problem.guess
    where = f"The {point.kind} point of {point.community} at {point.parameter} = {point.value:.8g}"
    if not chart.lasts(u):
        raise NumericalError(f"{where} starts no curve: the second parameter adds a population.")
    start = core.correct(problem, u, np.eye(len(u))[-1 - along])
    if start is None or np.linalg.norm(chart.plain((start.u - u) / problem.scale)) > 1e-5:
        raise NumericalError(
            f"{where} starts no curve: it is degenerate, or was found with other parameters."
        )
    return start


def _warn(notes: list[str]) -> None:
    for note in dict.fromkeys(notes):
        warnings.warn(note, ResultWarning, stacklevel=3)
