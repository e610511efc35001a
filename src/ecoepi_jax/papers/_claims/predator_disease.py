"""The printed claims of the paper on disease in the predator."""

import numpy as np

from ...models import PredatorDisease
from ...models._catalogue import load_model
from .. import predator_disease as paper
from . import tools
from .claim import Checklist, Finding, agree, rounds_to

claims = Checklist()
EXAMPLE_3, EXAMPLE_4, OSCILLATING = (
    PredatorDisease(**load_model(f"predator-disease:{preset}").parameters)
    for preset in ("example-4.3", "example-4.4", "oscillating")
)
E2, E3 = "x+S", "x+S+I"
_PRINTED_E2 = "1.7391, 0.2609, 0"


def _H5(p: PredatorDisease) -> list[float]:
    """The three margins of (H5), each positive where it is met."""
    Kb = p.K * p.b
    return [
        float(x) for x in (p.beta * Kb - p.c * p.d, p.r * p.c - p.a * Kb, p.beta - p.alpha * Kb)
    ]


claims.number("Example 4.3: E2", _PRINTED_E2, lambda: tools.state(EXAMPLE_3, E2))
claims.number("Example 4.3: the margins of (H4)", "-0.4, 3.4", lambda: _H5(EXAMPLE_3)[:2])
claims.number("Example 4.4: E3", "1.7881, 0.2119, 0.0596", lambda: tools.state(EXAMPLE_4, E3))
claims.number(
    "Example 4.4: the margins of (H5)",
    "0.4, -3.4, 1.400",
    lambda: np.multiply(_H5(EXAMPLE_4), [1, -1, 1]),
)
claims.statement("Figure 1", "tends to E2")(lambda: tools.settles(EXAMPLE_3, 200, E2))
claims.statement("Figure 2", "tends to E3")(lambda: tools.settles(EXAMPLE_4, 200, E3))


@claims.statement("Caption of Figure 1", "a = 2", "a = 1, as in Example 4.3")
def _caption() -> Finding:
    printed, ours = (tools.state(EXAMPLE_3.replace(a=a), E2) for a in (2, 1))
    return Finding(
        "E2 = ({}, {}, {}) at a = 2",
        printed,
        rounds_to(printed, _PRINTED_E2),
        rounds_to(ours, _PRINTED_E2),
    )


@claims.statement("(3.4), at E1", "has the root -K", "the root is -r")
def _axial_root() -> Finding:
    model = EXAMPLE_4.replace(r=0.5, K=0.7)
    found = tools.spectrum(model, "x")
    real = [root.real for root in found if root.imag == 0]
    return Finding(
        "r = 0.5, K = 0.7: the real roots are " + ", ".join(["{}"] * len(real)),
        real,
        any(agree(root, -model.K) for root in real),
        any(agree(root, -model.r) for root in real),
    )


@claims.statement(
    "Theorem 3.1",
    "E2 is stable if beta S2 < d",
    "(3.6) drops the coupling of x and S; if K a b > 3 r c the delay must also be short",
)
def _theorem_3_1() -> Finding:
    model = OSCILLATING.replace(beta=0.1)
    margin = model.d - model.beta * tools.state(model, E2)[1]
    tau, growth = tools.first_hopf(model, "tau", (0, 3), E2).value, tools.abscissa(model, E2)
    return Finding(
        "oscillating, beta = 0.1: d - beta S2 = {}, Hopf point at tau = {}",
        [margin, tau],
        margin <= 0 or growth < 0,
        agree(tau, paper.critical_delays(model, 3, "E2")[0].tau),
    )


@claims.statement("Theorem 3.3", "(H2) and (H3) give a Hopf point of E3 at tau0")
def _theorem_3_3() -> Finding:
    point = tools.first_hopf(OSCILLATING, "tau", (0, 3), E3)
    return Finding(
        "oscillating: Hopf point at tau = {}",
        point.value,
        paper.hopf_conditions(OSCILLATING).verdict == "holds"
        and point.transversality > 0
        and agree(point.value, paper.critical_delays(OSCILLATING, 3)[0].tau),
    )


@claims.statement("Sequences (4.27)", "under (H4) they converge to E2")
def _sequences_at_E2() -> Finding:
    upper, lower = paper.bounding_sequences(EXAMPLE_3)
    target = tools.state(EXAMPLE_3, E2)
    return Finding(
        "Example 4.3: {} <= S <= {}",
        [lower[-1, 1], upper[-1, 1]],
        agree(upper[-1], target) and agree(lower[-1], target),
    )


@claims.statement(
    "Theorem 4.2", "(H5) makes E3 globally stable", "(H5) does not make E3 exist: add beta S2 > d"
)
def _theorem_4_2() -> Finding:
    model = EXAMPLE_4.replace(d=0.55)
    margin, invasion = min(_H5(model)), model.beta * tools.state(model, E2)[1] - model.d
    found = tools.exists(model, E3)
    return Finding(
        f"d = 0.55: (H5) holds by {{}}, beta S2 - d = {{}}, E3 {'exists' if found else 'absent'}",
        [margin, invasion],
        margin <= 0 or found,
        invasion < 0 and paper.global_stability(model).verdict == "ruled out",
    )


@claims.statement(
    "Sequences (4.75)",
    "under (H5) they converge to E3",
    "they can converge only if beta < K b alpha, the reverse of (H5)",
)
def _sequences_at_E3() -> Finding:
    def limits(model: PredatorDisease) -> tuple[list[float], bool]:
        upper, lower = paper.bounding_sequences(model, 200)
        target = tools.state(model, E3)
        return [lower[-1, 1], upper[-1, 1]], agree([upper[-1], lower[-1]], [target, target])

    (printed, met), (ours, meet) = limits(EXAMPLE_4), limits(EXAMPLE_4.replace(alpha=10))
    text = "Example 4.4: they stop at {} <= S <= {}; at alpha = 10, {} <= S <= {}"
    return Finding(text, [*printed, *ours], met, meet)
