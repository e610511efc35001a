"""Haque and Chattopadhyay, "Role of transmissible disease in an infected prey-dependent
predator-prey system".

Every function takes a `HaqueChattopadhyay` model.
"""

import dataclasses
import math
from types import SimpleNamespace

import numpy as np
from jaxtyping import Float

from .._support.errors import InputError
from .._support.results import (
    Record,
    ResultList,
)
from ..models import HaqueChattopadhyay
from ._algebra import quadratic_roots, total_bound
from ._parameters import parameters
from ._theorem import Condition, Theorem, exceeds, theorem

__all__ = [
    "CompoundTest",
    "Sotomayor",
    "compound_matrix_test",
    "equilibria",
    "existence",
    "reproduction_number",
    "sotomayor",
    "theorems",
    "thresholds",
    "ultimate_bound",
]

_Point = tuple[float, float, float]


@dataclasses.dataclass(frozen=True)
class Sotomayor(Record):
    """Sotomayor's three numbers at E2 and lam*, with null vectors v and w whose I entries are 1."""

    lam: float
    parameter_term: float  # w . F_lam: not zero at a saddle-node
    mixed_term: float  # w . DF_lam v
    quadratic_term: float  # w . D2F(v, v): zero at a pitchfork
    transcritical: bool

    _COLUMNS = "lam", "parameter_term", "mixed_term", "quadratic_term", "transcritical"


@dataclasses.dataclass(frozen=True)
class CompoundTest(Record):
    """An equilibrium is stable exactly if `abscissa` and `determinant` are both negative."""

    compound: Float[np.ndarray, "3 3"]  # the second additive compound of the Jacobian
    abscissa: float  # the largest real part of the compound's eigenvalues
    determinant: float  # of the Jacobian
    stable: bool

    _COLUMNS = "abscissa", "determinant", "stable"


def equilibria(model: HaqueChattopadhyay) -> dict[str, Float[np.ndarray, " 3"]]:
    """Those that exist of E0, E1 = (K, 0, 0), E2 = (S, 0, P), E3 = (S, I, 0) and E4 = (S, I, P).

    S4 solves a quadratic, of whose roots at most one gives a positive state.

    Example:
        >>> model = ee.load_model("haque-chattopadhyay")
        >>> list(ee.papers.haque_chattopadhyay.equilibria(model))
        ['E0', 'E1']
    """
    p = parameters(model, HaqueChattopadhyay)
    found = {
        "E0": (0.0, 0.0, 0.0),
        "E1": (p.K, 0.0, 0.0),
        "E2": _disease_free(p),
        "E3": _predator_free(p),
        "E4": _interior(p),
    }
    return {name: np.array(state) for name, state in found.items() if state}


def existence(model: HaqueChattopadhyay) -> dict[str, Condition]:
    """The condition under which each of E2, E3 and E4 exists. E0 and E1 always do.

    Example:
        >>> model = ee.load_model("haque-chattopadhyay")
        >>> ee.papers.haque_chattopadhyay.existence(model)["E2"]
        Condition(text='E2 exists: d < d*', margin=-0.06346154)
    """
    p = parameters(model, HaqueChattopadhyay)
    infected = max((I for _, I, _ in _interior_candidates(p)), default=-p.m2)
    return {
        "E2": exceeds("E2 exists: d < d*", _predator_growth(p, p.K), p.d),
        "E3": exceeds("E3 exists: gamma < gamma*", p.lam * p.K, p.gamma),
        "E4": exceeds("E4 exists: I4 > 0 at a root S4 > gamma/lam", infected),
    }


def reproduction_number(model: HaqueChattopadhyay) -> float:
    """R0 = lam K / gamma, at E1.

    Example:
        >>> model = ee.load_model("haque-chattopadhyay")
        >>> print(round(ee.papers.haque_chattopadhyay.reproduction_number(model), 4))
        0.4688
    """
    p = parameters(model, HaqueChattopadhyay)
    return p.lam * p.K / p.gamma


def thresholds(model: HaqueChattopadhyay) -> dict[str, float]:
    """The values of single parameters at which an equilibrium changes its stability.

    E1 is stable for gamma > gamma* and d > d*; E2 for f1 < f1* and lam < lam*; E3 for f2 > f2*.
    f1* is infinite if K <= m1. lam* is NaN without E2, and f2* without E3.

    Example:
        >>> model = ee.load_model("haque-chattopadhyay")
        >>> print(round(ee.papers.haque_chattopadhyay.thresholds(model)["gamma*"], 4))
        0.375
    """
    p = parameters(model, HaqueChattopadhyay)
    found = {
        "gamma*": p.lam * p.K,
        "d*": _predator_growth(p, p.K),
        "f1*": p.d * (p.K + p.m1) / (p.K - p.m1) if p.m1 < p.K else math.inf,
        "lam*": math.nan,
        "f2*": math.nan,
    }
    if state := _disease_free(p):
        found["lam*"] = (p.gamma + p.c2 * state[2] / p.m2) / state[0]
    if state := _predator_free(p):
        found["f2*"] = (_predator_growth(p, state[0]) - p.d) * (p.m2 + state[1]) / state[1]
    return found


def ultimate_bound(model: HaqueChattopadhyay) -> float:
    """Lemma 1: a bound on S + I + P in the long run.

    The paper's proof takes f1 < c1. Otherwise it bounds S + I + P c1/f1, whence the last factor.

    Example:
        >>> model = ee.load_model("haque-chattopadhyay")
        >>> print(round(ee.papers.haque_chattopadhyay.ultimate_bound(model), 4))
        153.4028
    """
    p = parameters(model, HaqueChattopadhyay)
    return total_bound(p.a, p.K, min(p.gamma, p.d)) * max(1.0, p.f1 / p.c1)


def sotomayor(model: HaqueChattopadhyay) -> Sotomayor:
    """Theorem 2(2): the test for a transcritical bifurcation of E2 at lam = lam*.

    E4 leaves E2 with dI4/dlam = -2 mixed_term / quadratic_term.

    Example:
        >>> model = ee.load_model("haque-chattopadhyay:figure-2")
        >>> ee.papers.haque_chattopadhyay.sotomayor(model).transcritical
        True
    """
    p = parameters(model, HaqueChattopadhyay)
    state = _disease_free(p)
    if not state:
        raise InputError(
            f"E2 does not exist: d = {p.d:g} is not below f1 K/(m1 + K) = "
            f"{_predator_growth(p, p.K):g}. Lower d, or raise f1 or K."
        )
    p.lam = thresholds(model)["lam*"]
    J = _jacobian(p, state)
    v_S = -J[2, 1] / J[2, 0]
    v_P = -(J[0, 0] * v_S + J[0, 1]) / J[0, 2]
    quadratic = float(2 * (p.lam * v_S - p.c2 * v_P / p.m2 + p.c2 * state[2] / p.m2**2))
    # F_lam = (-S I, S I, 0) is zero at E2, which is an equilibrium at every lam.
    return Sotomayor(p.lam, 0.0, state[0], quadratic, transcritical=quadratic != 0)


def compound_matrix_test(model: HaqueChattopadhyay) -> CompoundTest:
    """Lemma 2, the second compound matrix test, at E4.

    The test is exact, and E4 never passes it: a negative trace makes the determinant positive.

    Example:
        >>> model = ee.load_model("haque-chattopadhyay:figure-3")
        >>> ee.papers.haque_chattopadhyay.compound_matrix_test(model).stable
        False
    """
    p = parameters(model, HaqueChattopadhyay)
    state = _interior(p)
    if not state:
        raise InputError("E4 does not exist at these parameters. See existence(model).")
    J = _jacobian(p, state)
    compound = np.array(
        [
            [J[0, 0] + J[1, 1], J[1, 2], -J[0, 2]],
            [J[2, 1], J[0, 0] + J[2, 2], J[0, 1]],
            [-J[2, 0], J[1, 0], J[1, 1] + J[2, 2]],
        ]
    )
    abscissa = float(np.linalg.eigvals(compound).real.max())
    determinant = float(np.linalg.det(J))
    return CompoundTest(compound, abscissa, determinant, abscissa < 0 and determinant < 0)


def theorems(model: HaqueChattopadhyay) -> ResultList[Theorem]:
    """The paper's theorems at this model.

    Example:
        >>> model = ee.load_model("haque-chattopadhyay")
        >>> found = ee.papers.haque_chattopadhyay.theorems(model)
        >>> [theorem.name for theorem in found if theorem.verdict == "holds"]
        ['Theorem 1']
    """
    p, exists, star = parameters(model, HaqueChattopadhyay), existence(model), thresholds(model)
    at_E1 = [exceeds("gamma > gamma*", p.gamma, star["gamma*"]), exceeds("d > d*", p.d, star["d*"])]
    at_E2, at_E3, exchange = [exists["E2"]], [exists["E3"]], [exists["E2"]]
    lam_star = "lam*"
    if _disease_free(p):
        lam_star = f"lam* = {star['lam*']:.7g}"
        at_E2.append(exceeds(f"lam < {lam_star}", star["lam*"], p.lam))
        if p.m1 < p.K:
            at_E2.append(exceeds(f"f1 < f1* = {star['f1*']:.7g}", star["f1*"], p.f1))
        exchange.append(exceeds("|w . D2F(v, v)| > 0", abs(sotomayor(model).quadratic_term)))
    if _predator_free(p):
        at_E3.append(exceeds(f"f2 > f2* = {star['f2*']:.7g}", p.f2, star["f2*"]))
    f1_star = f"f1* = {star['f1*']:.7g}" if p.m1 < p.K else "f1*"
    return ResultList.of(
        Theorem,
        [
            theorem("Theorem 1", "E1 attracts every positive solution", necessary=at_E1),
            theorem("Theorem 2(1)", "E2 is stable", necessary=at_E2),
            theorem(
                "Theorem 2(2)", f"E2 has a transcritical point at {lam_star}", sufficient=exchange
            ),
            theorem(
                "Theorem 2(3) (corrected)",
                f"E2 has a Hopf point in f1, at {f1_star}",
                necessary=[exceeds("K > m1", p.K, p.m1)],
            ),
            theorem("Theorem 3 (corrected)", "E3 is stable", necessary=at_E3),
            theorem("Theorem 4 (corrected)", "E4 exists and is unstable", necessary=[exists["E4"]]),
        ],
    )


def _predator_growth(p: SimpleNamespace, S: float) -> float:
    return p.f1 * S / (p.m1 + S)


def _disease_free(p: SimpleNamespace) -> _Point | None:
    if _predator_growth(p, p.K) <= p.d:
        return None
    S = p.m1 * p.d / (p.f1 - p.d)
    return S, 0.0, p.a * (1 - S / p.K) * (p.m1 + S) / p.c1


def _predator_free(p: SimpleNamespace) -> _Point | None:
    if p.lam * p.K <= p.gamma:
        return None
    return p.gamma / p.lam, p.a * (p.lam * p.K - p.gamma) / (p.lam**2 * p.K), 0.0


def _interior_candidates(p: SimpleNamespace) -> list[_Point]:
    """The solutions with S > gamma/lam of the three per-capita equations; I may be negative."""
    # P' = 0 gives I = m2 N(S) / D(S) with N and D linear. Then S' = 0, times D, is a quadratic.
    N = np.array([p.f1 - p.d, -p.m1 * p.d])
    D = np.array([p.f2, p.f2 * p.m1]) - N
    losses = p.m2 * (p.c1 * p.f2 / p.c2 * np.array([p.lam, -p.gamma]) + p.lam * N)
    quadratic = np.polysub(np.convolve([-p.a / p.K, p.a], D), losses)
    candidates = []
    for S in quadratic_roots(*quadratic.tolist()):
        if (surplus := p.lam * S - p.gamma) > 0:
            # I comes from S' = 0, since N / D is 0 / 0 at f2 = 0.
            predation = p.c1 * surplus / (p.c2 * (p.m1 + S))
            I = (p.a * (1 - S / p.K) - predation * p.m2) / (predation + p.lam)
            candidates.append((S, I, surplus * (p.m2 + I) / p.c2))
    return candidates


def _interior(p: SimpleNamespace) -> _Point | None:
    return next((state for state in _interior_candidates(p) if state[1] > 0), None)


def _jacobian(p: SimpleNamespace, state: _Point) -> Float[np.ndarray, "3 3"]:
    S, I, P = state
    sound, infected = S / (p.m1 + S), I / (p.m2 + I)
    d_sound, d_infected = p.m1 / (p.m1 + S) ** 2, p.m2 / (p.m2 + I) ** 2
    return np.array(
        [
            [p.a * (1 - 2 * S / p.K) - p.c1 * d_sound * P - p.lam * I, -p.lam * S, -p.c1 * sound],
            [p.lam * I, p.lam * S - p.c2 * d_infected * P - p.gamma, -p.c2 * infected],
            [p.f1 * d_sound * P, -p.f2 * d_infected * P, p.f1 * sound - p.f2 * infected - p.d],
        ]
    )
