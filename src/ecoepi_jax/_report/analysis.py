"""Everything that `analyze` finds. A part that fails leaves a note, and the rest goes on."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np

from .. import _equilibria as stability
from .._equilibria.classify import NOT_READ, stable_among
from .._equilibria.epidemics import burnt_out, outbreak_from
from .._model import Model
from .._model.forcing import forcing, require_autonomous
from .._model.laws import why_no_laws
from .._model.noise import say_noise_is_ignored
from .._model.reduced import named_totals, reduced
from .._model.system import by_state, populations
from .._model.windows import check_windows
from .._support.errors import Error, InputError, NumericalError, ResultWarning, unknown_name
from ..papers import Theorem, applicable

if TYPE_CHECKING:
    from .._attractors.regimes import Overview
    from .._bifurcation.results import Diagram
    from .long_run import LongRun

T = TypeVar("T")
_MOST_CYCLES = 3
_ROUNDING = 1e-12  # of a root
_SEASONAL = "The forcing is periodic, so solutions of its period take the place of equilibria."
LEFT = " *"  # marks a state that its own residents leave


class Note(NamedTuple):
    part: str
    text: str


@dataclasses.dataclass(frozen=True)
class Findings:
    """An equilibrium and what follows from its linearisation; None where that is not defined."""

    label: str  # the community, numbered if it has several equilibria
    equilibrium: stability.Equilibrium
    roots: np.ndarray | None = None
    sensitivities: dict[str, complex] | None = None
    reproduction_number: float | None = None
    invasion_rates: dict[str, float] | None = None
    residents_stay: bool | None = None  # if not, what can invade here says little

    def to_dict(self) -> dict[str, Any]:
        point = self.equilibrium
        return {
            "community": point.community,
            "state": point.state,
            "kind": point.kind,
            "stable": point.stable,
            "unstable_roots": point.unstable_roots,
            "roots": self.roots,
            "sensitivities": self.sensitivities,
            "reproduction_number": self.reproduction_number,
            "invasion_rates": self.invasion_rates,
            "residents_stay": self.residents_stay,
            "growing": point.growing,
        }


class Residents(NamedTuple):
    """Where some populations are absent: R0 and the invasion rates there."""

    place: str
    number: float | None
    rates: Mapping[str, float]
    words: str | None  # the place in a sentence; None if the residents do not stay there


@dataclasses.dataclass
class Analysis:
    """`findings` is None if the equilibria, and `diagram` if the branches, were not computed."""

    model: Model
    infected: list[int]  # the states that have an incidence
    theorems: list[Theorem]
    findings: list[Findings] | None = None
    totals: dict[str, float] = dataclasses.field(default_factory=dict)
    outbreak: stability.Outbreak | None = None
    diagram: "Diagram | None" = None
    long_run: "LongRun | None" = None
    overview: "Overview | None" = None
    notes: list[Note] = dataclasses.field(default_factory=list)

    @property
    def leading(self) -> list[Findings]:
        """The stable equilibria; failing those, the least unstable of the fullest community."""
        isolated = [f for f in self.findings or () if f.sensitivities]

        def order(found: Findings) -> tuple[int, float]:
            point = found.equilibrium
            return -int(np.count_nonzero(point.state)), (point.rightmost_root or 0).real

        moving = [f for f in isolated if any((f.sensitivities or {}).values())]
        return [f for f in isolated if f.equilibrium.stable] or sorted(moving, key=order)[:1]

    @property
    def residents(self) -> list[Residents]:
        """The equilibria that lack a population, and then the cycles and chaos that do."""
        found = []
        for each in self.findings or ():
            left, point = each.residents_stay is False, each.equilibrium
            words = f"At {'the listed point of ' * (point.kind == 'continuum')}{each.label}"
            values = each.reproduction_number, each.invasion_rates or {}
            found.append(Residents(each.label + LEFT * left, *values, None if left else words))
        for each, number in self.long_run.residents if self.long_run else ():
            place, words = each._label(), f"On the {each._label()}" if each.attracting else None
            found.append(Residents(place + LEFT * (not words), number, each.invasion_rates, words))
        return found

    def ranked_sensitivities(self, found: Findings) -> list[tuple[str, complex, float]]:
        """Each parameter p with d root/dp and p d Re(root)/dp, the last largest first."""
        values = self.model.parameters
        rows = [
            (p, slope, values[p] * slope.real) for p, slope in (found.sensitivities or {}).items()
        ]
        return sorted(rows, key=lambda row: -np.nan_to_num(abs(row[2])))

    def remark(self, part: str, text: str) -> None:
        if Note(part, text) not in self.notes:
            self.notes.append(Note(part, text))

    def attempt(self, part: str, compute: Callable[[], T], about: str = "") -> T | None:
        """`compute()`, or None if it fails. Failures and warnings become notes."""
        # Only these two parts take the user's options, so only their input errors are the user's.
        tolerated = NumericalError if part in ("equilibria", "bifurcations") else Error
        result, texts = None, []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResultWarning)
            try:
                result = compute()
            except tolerated as error:
                texts.append(str(error))
        texts += [str(w.message) for w in caught if issubclass(w.category, ResultWarning)]
        for text in texts:
            if Note("model", text) not in self.notes:  # as every tool says of noise
                self.remark(part, f"{about}: {text}" if about else text)
        return result


def analyse(
    model: Model,
    varied: tuple[str, tuple[float, float]] | None = None,
    communities: Sequence[str] | None = None,
    root_count: int = 6,
    long_run: bool = False,
) -> Analysis:
    """The equilibria of `model`, and their bifurcations over the `varied` parameter's range.

    With `long_run`, also what its runs end in. A forced model has only that.
    """
    if varied and varied[0] not in model.parameters:
        raise InputError(unknown_name("parameter", varied[0], model.parameters))
    analysis = Analysis(model, _infected_states(model), applicable(model))
    analysis.attempt("model", lambda: say_noise_is_ignored(model))
    driven = forcing(model)
    if refusal := _too_few_nodes(model):
        analysis.remark("equilibria", refusal)
        varied = None
    elif driven.can_rest:
        _add_equilibria(analysis, communities, root_count)
    elif driven.is_periodic:
        analysis.remark("equilibria", _SEASONAL)
    else:  # the refusal becomes the note
        try:
            require_autonomous(model, "equilibria")
        except InputError as error:
            analysis.remark("equilibria", str(error))
        varied, long_run = None, long_run and driven.period is None
    if varied:
        from .._bifurcation.diagram import any_branches

        analysis.diagram = analysis.attempt(
            "bifurcations", lambda: any_branches(model, *varied, communities)
        )
    if long_run and not analysis.outbreak:  # which already says how every run ends
        from . import long_run as running

        analysis.long_run = running.long_run(analysis, complete=communities is None)
        add_cycles(analysis, communities, runs=True)
    return analysis


def _too_few_nodes(model: Model) -> str | None:
    try:
        return check_windows(model)
    except InputError as error:
        return str(error)


def add_cycles(analysis: Analysis, communities: Sequence[str] | None, runs: bool) -> None:
    """The diagram's cycles, and with `runs` its other attractors, unless it has them already."""
    if (diagram := analysis.diagram) is not None and analysis.overview is None:
        from .._attractors.regimes import overview

        analysis.overview = analysis.attempt(
            "bifurcations", lambda: overview(diagram, _MOST_CYCLES, communities, runs)
        )
        for remark in analysis.overview.notes if analysis.overview else ():
            analysis.remark("bifurcations", remark)


def _add_equilibria(analysis: Analysis, communities: Sequence[str] | None, root_count: int) -> None:
    model = analysis.model
    found = analysis.attempt("equilibria", lambda: stability.equilibria(model, communities))
    if found is not None:
        analysis.findings = [
            _examine(analysis, Findings(label, point), root_count)
            for label, point in zip(_labels(found), found, strict=True)
        ]
        analysis.totals = named_totals(reduced(model))
        if reason := why_no_laws(model):
            analysis.remark("equilibria", f"{NOT_READ} {reason}")
        if communities is None and (free := burnt_out(model, found)):
            analysis.outbreak = analysis.attempt("invasion", lambda: outbreak_from(model, free))


def _labels(found: Sequence[stability.Equilibrium]) -> list[str]:
    names = [point.community for point in found]
    return [
        f"{name} ({names[: i + 1].count(name)})" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def _infected_states(model: Model) -> list[int]:
    def incidence(y: Any) -> dict[str, Any]:
        return by_state(model, model.incidence(0.0, y, lambda state, delay: y[0]), "incidence")

    names = eqx.filter_eval_shape(incidence, np.ones(len(model.states)))
    return [model.states.index(name) for name in names]


def _without_rounding(
    model: Model, slopes: dict[str, complex], root: complex
) -> dict[str, complex]:
    """Rounding has a sign too, and must not be told as a parameter's effect."""

    def beyond(slope: float, name: str) -> float:
        change = abs(slope * (model.parameters[name] or 1))
        return 0.0 if change < _ROUNDING * abs(root) else slope

    return {name: complex(beyond(x.real, name), beyond(x.imag, name)) for name, x in slopes.items()}


def _examine(analysis: Analysis, found: Findings, count: int) -> Findings:
    model, state, kind = analysis.model, found.equilibrium.state, found.equilibrium.kind
    if kind == "singular":
        return found

    def attempt(part: str, compute: Callable[..., T], *more: Any) -> T | None:
        return analysis.attempt(part, lambda: compute(model, state, *more), f"At {found.label}")

    parts: dict[str, Any] = {"roots": attempt("roots", stability.roots, count)}
    if kind == "isolated" and parts["roots"] is not None and len(parts["roots"]):
        slopes = attempt("sensitivities", stability.sensitivities)
        parts["sensitivities"] = slopes and _without_rounding(model, slopes, parts["roots"][0])
    if analysis.infected and state.any() and not state[analysis.infected].any():
        parts["reproduction_number"] = attempt("invasion", stability.reproduction_number)
    if (populations(model) & (state == 0)).any():
        parts["invasion_rates"] = attempt("invasion", stability.invasion_rates)
        parts["residents_stay"] = attempt(
            "invasion", lambda *_: stable_among(model, found.equilibrium)
        )
    return dataclasses.replace(found, **parts)
