"""An analysis as one HTML page that needs no network and runs no script."""

import base64
import collections
import io
from importlib import resources
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from .._model.forcing import forcing
from .._support.errors import InputError
from .._support.printing import Symbol, cell_text, is_number
from .._version import __version__
from ..plot._style import plain_ticks
from . import pictures
from .analysis import Analysis
from .summary import sentences
from .tables import tables
from .typeset import MATHML

# Each section's heading, and what it says when it has nothing to show and no note.
_SECTIONS = {
    "model": ("The model", ""),
    "long run": ("The long run", ""),
    "equilibria": ("Equilibria", "No equilibrium was found."),
    "invasion": ("R₀ and invasion", "No equilibrium with a linearisation lacks a population."),
    "roots": ("Spectrum", "No equilibrium has a linearisation."),
    "sensitivities": ("Sensitivities", "No rightmost root of an isolated equilibrium moves."),
    "bifurcations": ("Bifurcations", "Give a range, such as --vary tau=0:3, to find them."),
    "trajectories": ("Trajectories", ""),
    "theorems": ("Published theorems", ""),
}


class _Picture(NamedTuple):
    caption: str
    svg: str  # in base 64


def page_text(analysis: Analysis) -> str:
    """The whole page. All text from the model is escaped by the template."""
    equations, drawn = _equations(analysis), _pictures(analysis)
    _explain_missing_number(analysis)
    every = tables(analysis, parameters=True)
    sections, forced = [], not forcing(analysis.model).can_rest
    for part, (heading, otherwise) in _SECTIONS.items():
        content = {
            "equations": equations if part == "model" else [],
            "tables": every.get(part, []),
            "pictures": drawn[part],
            "notes": [note.text for note in analysis.notes if note.part == part],
        }
        if not any(content.values()) and otherwise and not forced:
            no_equilibria = "This needs the equilibria, which were not computed."
            content["notes"] = [no_equilibria if analysis.findings is None else otherwise]
        if any(content.values()):
            sections.append({"part": part.replace(" ", "-"), "heading": heading, **content})
    template = (resources.files("ecoepi_jax._report") / "page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        name=analysis.model.name,
        summary=sentences(analysis),
        sections=sections,
        cell=_cell,
        version=__version__,
    )


def _equations(analysis: Analysis) -> list[tuple[Markup, list[Markup]]]:
    try:
        equations = MATHML.equations(analysis.model)
    except InputError as error:
        analysis.remark("model", f"The equations cannot be typeset. {error}")
        return []
    return [(Markup(left), [Markup(term) for term in terms]) for left, terms in equations]


def _explain_missing_number(analysis: Analysis) -> None:
    if analysis.findings and all(each.number is None for each in analysis.residents):
        reason = "it needs a disease-free equilibrium with hosts at which the equations are smooth"
        if not analysis.infected:
            reason = "the model has no [incidence], which says what the new infections are"
        analysis.remark("invasion", f"There is no R₀: {reason}.")


def _pictures(analysis: Analysis) -> dict[str, list[_Picture]]:
    sensitivity = "The effect of a relative change in each parameter; positive destabilises."
    figures = [
        ("roots", "A root in the shaded half is unstable.", pictures.spectrum_picture(analysis)),
        *(
            ("sensitivities", sensitivity, pictures.sensitivity_picture(analysis, found))
            for found in analysis.leading
        ),
        (
            "bifurcations",
            "Equilibria, and the extremes of the other attractors.",
            pictures.diagram_picture(analysis),
        ),
        *(("trajectories", *captioned) for captioned in pictures.trajectory_pictures(analysis)),
    ]
    drawn = collections.defaultdict(list)
    for part, caption, figure in figures:
        if figure is not None:
            drawn[part].append(_Picture(caption, _encoded(figure)))
    return drawn


def _encoded(figure: Figure) -> str:
    image = io.BytesIO()
    plain_ticks(figure)
    figure.savefig(image, format="svg", metadata={"Date": None})
    return base64.b64encode(image.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, Symbol):
        return Markup(f"<math>{MATHML.symbol(value)}</math>")
    return cell_text(value).replace("-", "−") if is_number(value) else cell_text(value)
