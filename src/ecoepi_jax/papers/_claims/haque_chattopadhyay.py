"""The printed claims of Haque and Chattopadhyay."""

import numpy as np

from ..._bifurcation import branches, hopf_points
from ..._equilibria import reproduction_number
from ...models import HaqueChattopadhyay
from ...models._catalogue import load_model
from .. import haque_chattopadhyay as paper
from . import tools
from .claim import Checklist, Finding, agree

claims = Checklist()
FIGURE_1, FIGURE_2, FIGURE_3, FIGURE_4 = (
    HaqueChattopadhyay(**load_model(f"haque-chattopadhyay:figure-{n}").parameters)
    for n in (1, 2, 3, 4)
)
E1, E2, E3, E4 = "S", "S+P", "S+I", "S+I+P"

claims.number(
    "R0 in figures 1, 2 and 4",
    "0.4688, 0.5625, 1.8750",
    lambda: [reproduction_number(m, tools.state(m, E1)) for m in (FIGURE_1, FIGURE_2, FIGURE_4)],
)
claims.number(
    "Figure 1: d*", "0.3365", lambda: tools.invasion_threshold(FIGURE_1, E1, "P", "d", (0.1, 1))
)
claims.number(
    "Figure 1: gamma*",
    "0.3750",
    lambda: tools.invasion_threshold(FIGURE_1, E1, "I", "gamma", (0.1, 1)),
)
claims.number("Figure 2: f1*", "7.6", lambda: tools.first_hopf(FIGURE_2, "f1", (1, 10), E2).value)
claims.number(
    "Figure 2: lam*",
    "0.1646",
    lambda: tools.invasion_threshold(FIGURE_2, E2, "I", "lam", (0.01, 1)),
)
claims.statement("Figure 1", "tends to E1")(lambda: tools.settles(FIGURE_1, 1000, E1))
claims.statement("Figure 2", "tends to E2")(lambda: tools.settles(FIGURE_2, 1000, E2))
claims.statement("Figure 4", "the disease persists")(lambda: tools.settles(FIGURE_4, 1000, E3))


@claims.statement("Theorem 2(2)", "E2 has a transcritical point at lam*")
def _transcritical() -> Finding:
    points = branches(FIGURE_2, "lam", (0.1, 0.2), E2).points
    found = [point.value for point in points if point.kind == "transcritical"]
    text = "figure 2: transcritical at lam = " + (", ".join(["{}"] * len(found)) or "none")
    return Finding(text, found, agree(found, paper.sotomayor(FIGURE_2).lam))


@claims.statement("Existence of E2", "if f1 K/(m1+K) < d < f1", "if d < f1 K/(m1+K)")
def _existence_of_E2() -> Finding:
    models, d = (FIGURE_1, FIGURE_2), FIGURE_1.d
    growth = np.array([p.f1 * p.K / (p.m1 + p.K) for p in models])
    found = np.array([tools.exists(model, E2) for model in models])
    text = [f"{{}}: {'exists' if there else 'none'}" for there in found]
    return Finding(
        f"d = 0.4; f1 K/(m1+K) in figure 1, {text[0]}; in figure 2, {text[1]}",
        growth,
        np.all(found == (growth < d)),
        np.all(found == (growth > d)),
    )


@claims.statement("The cubic (3)", "S4 is its positive root", "S4 solves a quadratic")
def _cubic() -> Finding:
    p = FIGURE_4
    slope, harm, meal = p.f2 - p.f1 + p.d, p.f2 + p.d, p.K * p.c1 * p.m2 * p.f2
    cubic = [
        p.a * slope,
        p.a * (p.m1 * (slope + harm) - p.K * slope) + p.lam * (p.K * p.m2 * (p.f1 - p.d) + meal),
        p.a * p.m1 * (p.m1 * harm - p.K * (slope + harm)) + (p.lam * p.m1 - p.gamma) * meal,
        -p.m1 * (p.a * p.K * p.m2 * harm + p.gamma * meal + p.lam * p.m1 * p.m2 * p.K * p.d),
    ]
    printed, S4 = np.roots(np.array(cubic)).real.max(), tools.state(p, E4)[0]
    return Finding(
        "figure 4: S4 = {}; the cubic gives {}",
        [S4, printed],
        agree(S4, printed),
        agree(S4, paper.equilibria(p)["E4"][0]),
    )


@claims.statement("Existence of E4", "only if f1 < f2 + d", "E4 can exist with f1 > f2 + d")
def _existence_of_E4() -> Finding:
    p, found = FIGURE_3, tools.state(FIGURE_3, E4)
    return Finding(
        "figure 3: f1 = {}, f2 + d = {}, E4 = ({}, {}, {})",
        np.array([p.f1, p.f2 + p.d, *found]),
        bool(p.f1 < p.f2 + p.d),
        agree(found, paper.equilibria(p)["E4"]),
    )


@claims.statement("f2*", "has m2 throughout", "the two from the sound prey's response are m1")
def _f2() -> Finding:
    p = FIGURE_3
    surplus = p.a * (p.lam * p.K - p.gamma)
    printed = (p.lam**2 * p.K * p.m2 + surplus) * ((p.f1 - p.d) * p.gamma - p.m2 * p.lam * p.d)
    printed /= surplus * (p.m2 * p.lam + p.gamma)
    found = tools.invasion_threshold(p, E3, "P", "f2", (0.5, 3))
    return Finding(
        "figure 3: f2* = {}; the formula gives {}",
        [found, printed],
        agree(found, printed),
        agree(found, paper.thresholds(p)["f2*"]),
    )


@claims.statement(
    "Theorem 2(3)",
    "E2 has a Hopf point in lam",
    "lam moves only a real eigenvalue; the Hopf point is in f1, at f1*",
)
def _hopf() -> Finding:
    in_lam = hopf_points(FIGURE_3, "lam", (0.001, 10), E2)
    in_f1 = tools.first_hopf(FIGURE_3, "f1", (1, 10), E2).value
    return Finding(
        "figure 3: {} Hopf points for lam up to 10; one at f1 = {}",
        [len(in_lam), in_f1],
        bool(in_lam),
        agree(in_f1, paper.thresholds(FIGURE_3)["f1*"]),
    )


@claims.statement(
    "Theorem 4(1)",
    "E4 can be stable, under conditions (a) to (d)",
    "(d) can never be met, and E4 is always unstable",
)
def _interior_stability() -> Finding:
    models = FIGURE_3, FIGURE_4
    growth = [tools.abscissa(model, E4) for model in models]
    determinants = [paper.compound_matrix_test(model).determinant for model in models]
    products = [tools.spectrum(model, E4).prod().real for model in models]
    return Finding(
        "figures 3 and 4: rightmost roots {} and {}, det J = {} and {}",
        [*growth, *products],
        min(growth) < 0,
        agree(products, determinants) and min(products) > 0,
    )


@claims.statement(
    "Remark 2.5", "lim sup I <= K2, which is -m2", "no such bound; Lemma 1 bounds S + I + P"
)
def _negative_bound() -> Finding:
    end, bound = tools.final_state(FIGURE_4, 1000), paper.ultimate_bound(FIGURE_4)
    text = "figure 4: I tends to {}; Lemma 1 gives {}"
    return Finding(text, [end[1], bound], end[1] <= -FIGURE_4.m2, end.sum() <= bound)


@claims.statement(
    "Figure 3", "one outcome, a cycle", "bistable, with a disease-free cycle beside a stable E3"
)
def _bistable_cycle() -> Finding:
    orbit, rest = tools.orbit(FIGURE_3), tools.equilibrium(FIGURE_3, E3)
    return Finding(
        f"a cycle of {orbit.community} with S from {{}} to {{}}; at E3 the rightmost root is {{}}",
        [orbit.minimum[0], orbit.maximum[0], tools.abscissa(FIGURE_3, E3)],
        not rest.stable,
        orbit.stable is True and orbit.community == E2,
    )


@claims.statement("Figure 4", "one outcome, E3", "bistable, as E2 is stable too")
def _bistable_equilibria() -> Finding:
    stable = {found.community for found in tools.all_equilibria(FIGURE_4) if found.stable}
    return Finding(
        "rightmost roots {} at E3 and {} at E2",
        [tools.abscissa(FIGURE_4, community) for community in (E3, E2)],
        stable == {E3},
        stable == {E2, E3},
    )
