"""The printed claims of Chattopadhyay and Arino, at this package's defaults: the paper has none."""

import math
import warnings
from typing import Any

import numpy as np

from ..._bifurcation import branches
from ..._support.errors import ResultWarning
from ...models import ChattopadhyayArino, ChattopadhyayArinoReduced
from .. import chattopadhyay_arino as paper
from . import tools
from .claim import Checklist, Finding, agree, slots

claims = Checklist()
FULL, REDUCED = ChattopadhyayArino(), ChattopadhyayArinoReduced()


def _hopf() -> Any:
    return tools.first_hopf(REDUCED, "k", (5, 12), "i+y")


@claims.statement("Remarks 6 and 11", "exchanges of stability at k = c/b and k = c/b + i*")
def _exchanges() -> Finding:
    points = branches(REDUCED, "k", (1, 12)).points
    found = [point.value for point in points if point.kind == "transcritical"]
    text = f"transcritical points at k = {slots(len(found))}"
    return Finding(text, found, agree(found, list(paper.thresholds(REDUCED).values())))


@claims.statement("The Hopf point, from (14); (15) has c/h for c/b", "k0 = a + c/b + 2 i*")
def _k0() -> Finding:
    k0 = _hopf().value
    return Finding("{}", k0, agree(k0, paper.hopf_point(REDUCED).k))


@claims.statement("Its frequency", "omega = sqrt(a b d)")
def _omega() -> Finding:
    omega = _hopf().omega
    return Finding("{}", omega, agree(omega, paper.hopf_point(REDUCED).omega))


@claims.statement(
    "Remark 16",
    "the Hopf point is subcritical for large eps m",
    "the reduced system is Rosenzweig-MacArthur's, and always supercritical",
)
def _direction() -> Finding:
    point = _hopf()
    a, b, c, d, eps, m = (REDUCED.parameters[name] for name in ("a", "b", "c", "d", "eps", "m"))
    threshold = max(
        d + b * a * d / (b * point.value - c),
        d / (1 - b),
        a * b * math.sqrt(point.omega) + d - 3 * a * d,
    )
    return Finding(
        "eps m = {} against the remark's {}, and l1 = {}",
        [eps * m, threshold, point.l1],
        eps * m <= threshold or point.l1 > 0,
        agree(point.l1, paper.hopf_point(REDUCED).l1, 1e-6),
    )


@claims.statement("Section 2.3", "s turns negative from s(0) = 0 and i(0) > k")
def _negative() -> Finding:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # the warning that s is negative
        s = tools.final_state(tools.starting_at(FULL, (0, 11, 1)), 0.01)[0]
    return Finding("from (0, 11, 1), s = {} at t = 0.01", s, s < 0)


@claims.statement("Proposition 4", "i + y/eps <= b k^2/min(c, d)")
def _bound() -> Finding:
    _, i, y = np.asarray(tools.run(FULL, 300).ys).T
    largest, bound = np.max(i + y / FULL.eps), paper.ultimate_bound(FULL)
    return Finding("it reaches {}; the bound is {}", [largest, bound], largest <= bound)


@claims.statement("Proposition 17", "for large r, s + i stays in [k - k C/r, k]")
def _strip() -> Finding:
    model = tools.starting_at(FULL.replace(r=20), (7, 2, 1))
    low, high = paper.invariant_strip(model)
    total = np.asarray(tools.run(model, 300).ys)[:, :2].sum(axis=1)
    return Finding(
        "r = 20: from {} to {}, in the strip from {} to {}",
        [total.min(), total.max(), low, high],
        low <= total.min() and total.max() <= high,
    )


@claims.statement("Theorem 14", "round an unstable E* solutions tend to a cycle")
def _cycle() -> Finding:
    orbit = tools.orbit(REDUCED)
    holds = tools.abscissa(REDUCED, "i+y") > 0 and orbit.stable is True
    return Finding("a cycle of period {}", orbit.period, holds)


@claims.statement("Theorem 19", "the full system's Poincaré map has a fixed point for large r")
def _fixed_point() -> Finding:
    model = FULL.replace(r=40)
    point, orbit = paper.poincare_fixed_point(model), tools.orbit(model)
    return Finding(
        "r = 40: ({}, {}, {}), on the cycle of period {}",
        [*point.state, orbit.period],
        agree([point.period, point.state[2]], [orbit.period, orbit.minimum[2]], 1e-6),
    )


@claims.statement("Theorem 19, its proof", "that cycle is within O(1/r) of the reduced one")
def _order() -> Finding:
    limit = tools.orbit(REDUCED)
    gaps = [
        np.abs(orbit.maximum[1:] - limit.maximum).max()
        for orbit in (tools.orbit(FULL.replace(r=r)) for r in (40, 80))
    ]
    order = math.log2(gaps[0] / gaps[1])
    text = "the peaks differ by {} at r = 40 and {} at r = 80: order {}"
    return Finding(text, [*gaps, order], order > 0.95)
