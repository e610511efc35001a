"""Discrete Dynamics in Nature and Society (2011), article 730783.

Every function takes a `PredatorDisease` model.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._support.errors import InputError, unknown_name
from .._support.results import (
    ByName,
    Columns,
    ResultList,
    by_name,
)
from ..models import PredatorDisease
from ._algebra import endemic_state
from ._characteristic import Characteristic, Crossing, from_factors
from ._parameters import checked_count, checked_delay, parameters
from ._theorem import Condition, Theorem, exceeds, theorem

__all__ = [
    "Crossing",
    "Sequences",
    "bounding_sequences",
    "critical_delays",
    "equilibria",
    "global_stability",
    "hopf_conditions",
    "permanence",
    "theorems",
    "ultimate_bounds",
]


class _Bounds(NamedTuple):
    upper: Float[np.ndarray, "term 3"]
    lower: Float[np.ndarray, "term 3"]


class Sequences(ByName, _Bounds):
    """Row n of `upper` and `lower` bounds (x, S, I) in the long run after n + 1 comparisons.

    `sequences["S"]` has that state's lower and upper bounds, with shape (term, 2).
    """

    def _named(self) -> Columns:
        return by_name(PredatorDisease.states, np.stack([self.lower, self.upper], axis=1))

    def _columns(self) -> Columns:
        return {
            f"{state} {side}": bounds[:, i]
            for state, bounds in self._named().items()
            for i, side in enumerate(("lower", "upper"))
        }


def equilibria(model: PredatorDisease) -> dict[str, Float[np.ndarray, " 3"]]:
    """E0 = 0, E1 = (K, 0, 0), the disease-free E2 and, if beta S2 > d, the endemic E3.

    Example:
        >>> model = ee.load_model("predator-disease")
        >>> list(ee.papers.predator_disease.equilibria(model))
        ['E0', 'E1', 'E2', 'E3']
    """
    p = parameters(model, PredatorDisease)
    found = {"E0": (0.0, 0.0, 0.0), "E1": (p.K, 0.0, 0.0), "E2": _disease_free(p)}
    if state := _endemic(p):
        found["E3"] = state
    return {name: np.array(state) for name, state in found.items()}


def bounding_sequences(model: PredatorDisease, terms: int = 20) -> Sequences:
    """The upper and lower sequences (4.75), which are (4.27) once the bound on I is zero.

    A term that the formulas make negative is zero, so every row is a true bound at any parameters.
    Where the rows meet they prove global stability. They do under (H4), and never at E3 under (H5).

    Example:
        >>> model = ee.load_model("predator-disease")
        >>> print(ee.papers.predator_disease.bounding_sequences(model, terms=2)["x"].round(4))
        [[1.7 2. ]
         [1.7 2. ]]
    """
    p, terms = parameters(model, PredatorDisease), checked_count("terms", terms, 1, 100_000)
    upper, lower, least_S = [], [], 0.0
    for _ in range(terms):
        upper.append(_opposite_bounds(p, least_S))
        lower.append(_opposite_bounds(p, upper[-1][1]))
        least_S = lower[-1][1]
    return Sequences(np.array(upper), np.array(lower))


def ultimate_bounds(model: PredatorDisease) -> dict[str, float]:
    """Section 2: in the long run m1 <= x <= M1, m2 <= S <= M2 and m3 <= I <= M3.

    Example:
        >>> model = ee.load_model("predator-disease")
        >>> print(round(ee.papers.predator_disease.ultimate_bounds(model)["M1"], 4))
        2.0
    """
    upper, lower = bounding_sequences(model, 1)
    rows = {"M": upper[0], "m": lower[0]}
    return {f"{letter}{k}": float(x) for letter, row in rows.items() for k, x in enumerate(row, 1)}


def permanence(model: PredatorDisease) -> Theorem:
    """Theorem 2.4: (H1) keeps all three populations away from zero. Permanence needs E3.

    Example:
        >>> model = ee.load_model("predator-disease")
        >>> ee.papers.predator_disease.permanence(model).verdict
        'undecided'
    """
    p = parameters(model, PredatorDisease)
    H1 = exceeds("(H1) beta m2 > d", p.beta * ultimate_bounds(model)["m2"], p.d)
    conclusion = "the system is permanent"
    return theorem("Theorem 2.4", conclusion, necessary=[_invasion(p)], sufficient=[H1])


def hopf_conditions(model: PredatorDisease) -> Theorem:
    """Theorem 3.3: under (H2) and (H3), E3 is stable below one delay and unstable above it.

    Example:
        >>> model = ee.load_model("predator-disease")
        >>> ee.papers.predator_disease.hopf_conditions(model).verdict
        'undecided'
    """
    p = parameters(model, PredatorDisease)
    conditions, where = [_invasion(p)], "a critical delay"
    if state := _endemic(p):
        at_E3 = _characteristic(p, state)
        (_, A1, A2, A3), (B1, _, B3) = at_E3.P, at_E3.Q
        conditions.append(exceeds("(H2) A3 < B3", B3, A3))
        conditions.append(exceeds("(H3) A1^2 - 2 A2 > B1^2", A1**2 - 2 * A2, B1**2))
        if all(condition.margin > 0 for condition in conditions):
            where = f"tau = {at_E3.first_delay():.7g}"
    conclusion = f"E3 loses stability for good in a Hopf bifurcation at {where}"
    return theorem("Theorem 3.3", conclusion, sufficient=conditions)


def critical_delays(model: PredatorDisease, up_to: float, at: str = "E3") -> ResultList[Crossing]:
    """Each delay from 0 to `up_to` at which roots cross the axis at "E3" or "E2", in order.

    Example:
        >>> model = ee.load_model("predator-disease:oscillating")
        >>> ee.papers.predator_disease.critical_delays(model, up_to=5)
        Critical delays
                tau      omega  direction
        -  --------  ---------  ---------
        0  0.930184  0.6676137          1
    """
    p, up_to = parameters(model, PredatorDisease), checked_delay("up_to", up_to)
    if _checked_name(at) == "E2":
        return ResultList.of(Crossing, _planar_characteristic(p).crossings(up_to))
    state = _endemic(p)
    return ResultList.of(Crossing, _characteristic(p, state).crossings(up_to) if state else [])


def global_stability(model: PredatorDisease, at: str = "E3") -> Theorem:
    """Theorem 4.1 for "E2", from (H4), or Theorem 4.2 for "E3", from (H5), at every delay.

    Theorem 4.2 has two more conditions than printed: that E3 exists, and one under which a Lyapunov
    functional takes the place of the sequences (4.75), which do not meet under (H5).

    Example:
        >>> model = ee.load_model("predator-disease")
        >>> ee.papers.predator_disease.global_stability(model).verdict
        'holds'
    """
    p = parameters(model, PredatorDisease)
    conclusion = f"{_checked_name(at)} attracts every positive solution, at every delay"
    infection, predation = p.beta * p.b * p.K, p.K * p.a * p.b
    if at == "E2":
        H4 = [
            exceeds("(H4) beta b K < c d", p.c * p.d, infection),
            exceeds("(H4) K a b < r c", p.r * p.c, predation),
        ]
        return theorem("Theorem 4.1", conclusion, necessary=[_no_invasion(p)], sufficient=H4)
    conditions = [
        exceeds("(H5) beta b K > c d", infection, p.c * p.d),
        exceeds("(H5) K a b < r c", p.r * p.c, predation),
        exceeds("(H5) beta > K b alpha", p.beta, p.K * p.b * p.alpha),
    ]
    if state := _endemic(p):
        damping = ultimate_bounds(model)["m1"] * (1 + p.r * p.c / predation)
        conditions.append(exceeds("m1 (1 + r c/(K a b)) > K - x3", damping, p.K - state[0]))
    name = "Theorem 4.2 (corrected)"
    return theorem(name, conclusion, necessary=[_invasion(p)], sufficient=conditions)


def theorems(model: PredatorDisease) -> ResultList[Theorem]:
    """The paper's theorems at this model.

    Example:
        >>> model = ee.load_model("predator-disease")
        >>> found = ee.papers.predator_disease.theorems(model)
        >>> [theorem.name for theorem in found if theorem.verdict == "holds"]
        ['Theorem 4.2 (corrected)']
    """
    return ResultList.of(
        Theorem,
        [
            permanence(model),
            _disease_free_stability(parameters(model, PredatorDisease)),
            hopf_conditions(model),
            global_stability(model, "E2"),
            global_stability(model, "E3"),
        ],
    )


def _disease_free_stability(p: SimpleNamespace) -> Theorem:
    conditions = [_no_invasion(p)]
    # There is one crossing frequency if K a b > 3 r c, and none otherwise.
    if (first := _planar_characteristic(p).first_delay()) < math.inf:
        conditions.append(exceeds(f"tau < {first:.7g}, the first critical delay", first, p.tau))
    return theorem("Theorem 3.1 (corrected)", "E2 is stable at this delay", necessary=conditions)


def _checked_name(at: str) -> str:
    if at not in ("E2", "E3"):
        raise InputError(unknown_name("equilibrium", at, ["E2", "E3"]))
    return at


def _disease_free(p: SimpleNamespace) -> tuple[float, float, float]:
    scale = p.K * p.r / (p.K * p.a * p.b + p.r * p.c)
    return p.c * scale, p.b * scale, 0.0


def _endemic(p: SimpleNamespace) -> tuple[float, float, float] | None:
    # With x at rest, S grows logistically at the rate b K towards S2.
    state = endemic_state(p.b * p.K, _disease_free(p)[1], p.beta, p.alpha, p.d)
    if not state:
        return None
    S, I = state
    return (p.c * S + p.d * I / S) / p.b, S, I


def _invasion(p: SimpleNamespace) -> Condition:
    return exceeds("E3 exists: beta S2 > d", p.beta * _disease_free(p)[1], p.d)


def _no_invasion(p: SimpleNamespace) -> Condition:
    return exceeds("beta S2 < d", p.d, p.beta * _disease_free(p)[1])


def _opposite_bounds(p: SimpleNamespace, S: float) -> tuple[float, float, float]:
    """Upper bounds on (x, S, I) from a lower bound on S, or lower bounds from an upper one."""
    x = max(0.0, p.K * (1 - p.a * S / p.r))
    force = p.d * _sustained_infection(p, S) / S if S else 0.0
    opposite = max(0.0, (p.b * x - force) / p.c)
    return x, opposite, _sustained_infection(p, opposite)


def _sustained_infection(p: SimpleNamespace, S: float) -> float:
    """The limit of I if S is held fixed."""
    if p.beta * S <= p.d:
        return 0.0
    return (p.beta * S - p.d) / (p.d * p.alpha) if p.alpha else math.inf


def _planar_characteristic(p: SimpleNamespace) -> Characteristic:
    """The factor at E2 that couples x and S; the other factor is lambda + d - beta S2."""
    x, S, _ = _disease_free(p)
    crowding = p.r * x / p.K
    return from_factors(
        P=[[1, crowding], [1, 2 * p.c * S]], Q=[[-p.b * x], [1, crowding - p.a * S]]
    )


def _characteristic(p: SimpleNamespace, state: tuple[float, float, float]) -> Characteristic:
    x, S, I = state
    saturation = 1 + p.alpha * I
    crowding, force, damping = (
        p.r * x / p.K,
        p.beta * I / saturation,
        p.d * p.alpha * I / saturation,
    )
    removal = 2 * p.c * S + force
    return from_factors(
        P=[[1, crowding], [1, removal + damping, removal * damping + force * p.d / saturation]],
        Q=[[-p.b * x], [1, damping], [1, crowding - p.a * S]],
    )
