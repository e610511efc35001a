"""Chattopadhyay and Arino (1999), Nonlinear Analysis 36:747-766.

The functions take a `ChattopadhyayArino` model with eta = 0, as the paper does from Remark 3 on,
or a `ChattopadhyayArinoReduced` one, unless they say otherwise.
"""

import dataclasses
import math
from types import SimpleNamespace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._support.errors import InputError
from .._support.results import (
    Record,
    ResultList,
)
from ..models import ChattopadhyayArino, ChattopadhyayArinoReduced
from ._algebra import quadratic_roots
from ._parameters import OutsidePaper, parameters
from ._poincare import FixedPoint, Return, Section
from ._theorem import Theorem, exceeds, theorem

__all__ = [
    "FixedPoint",
    "Hopf",
    "Return",
    "equilibria",
    "hopf_point",
    "invariant_strip",
    "poincare_fixed_point",
    "poincare_map",
    "reduced",
    "theorems",
    "thresholds",
    "ultimate_bound",
]

_Either = ChattopadhyayArino | ChattopadhyayArinoReduced


@dataclasses.dataclass(frozen=True)
class Hopf(Record):
    """The Hopf point in k, in the conventions of `hopf_points`. l1 < 0 is supercritical."""

    k: float
    omega: float
    transversality: float
    l1: float

    _COLUMNS = "k", "omega", "transversality", "l1"


def reduced(model: _Either) -> ChattopadhyayArinoReduced:
    """The limit of the model as r grows without bound, from the same i(0) and y(0).

    Example:
        >>> model = ee.load_model("chattopadhyay-arino")
        >>> ee.papers.chattopadhyay_arino.reduced(model).states
        ('i', 'y')
    """
    _parameters(model)
    if isinstance(model, ChattopadhyayArinoReduced):
        return model
    limit = ChattopadhyayArinoReduced()
    starts = {f"{name}(0)": x for name, x in (model._start or {}).items() if name in limit.states}
    return limit.replace(**{name: getattr(model, name) for name in limit.parameters}, **starts)


def equilibria(model: _Either) -> dict[str, Float[np.ndarray, " state"]]:
    """Those that exist of the disease-free E0, the predator-free E1 and the interior "E*".

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(ee.papers.chattopadhyay_arino.equilibria(model)["E*"].round(6))
        [2.  2.4]
    """
    p, at = _parameters(model), thresholds(model)
    found = {"E0": (p.k, 0.0, 0.0)}
    if p.k > at["E1"]:
        s = p.c / p.b
        total = quadratic_roots(1 / p.k, p.c / p.r - 1, -p.c * s / p.r)[-1]
        found["E1"] = (s, total - s, 0.0)
    if p.k > at["E*"]:
        i = _break_even(p)
        s = quadratic_roots(1 / p.k, p.b * i / p.r - 1, -p.b * i * i / p.r)[-1] - i
        found["E*"] = (s, i, p.eps * i * (p.b * s - p.c) / p.d)
    return {name: np.array(state[-len(model.states) :]) for name, state in found.items()}


def thresholds(model: _Either) -> dict[str, float]:
    """The values of k above which "E1" and "E*" exist; infinite if no k is enough.

    At each, the new equilibrium takes over the stability of the one before.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(round(ee.papers.chattopadhyay_arino.thresholds(model)["E*"], 4))
        4.0
    """
    p = _parameters(model)
    s, i = p.c / p.b, _break_even(p)
    room = 1 - p.c * i / (p.r * (s + i)) if i < math.inf else 0.0
    return {"E1": s, "E*": (s + i) / room if room > 0 else math.inf}


def hopf_point(model: ChattopadhyayArinoReduced) -> Hopf:
    """The reduced model's Hopf point k0 = a + c/b + 2 i*, which is always supercritical.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(round(ee.papers.chattopadhyay_arino.hopf_point(model).k, 4))
        8.0
    """
    p = parameters(model, ChattopadhyayArinoReduced)
    i = _break_even(p)
    if i == math.inf:
        raise InputError(
            f"There is no Hopf point: eps m = {p.eps * p.m:g} is not above d = {p.d:g}, so the "
            "predator dies out at every k. Raise eps or m."
        )
    omega = math.sqrt(p.a * p.b * p.d)
    return Hopf(
        k=p.a + p.c / p.b + 2 * i,
        omega=omega,
        transversality=p.b * i / (2 * (p.a + i)),
        l1=-p.b / ((p.a + i) * omega * (1 + (omega * p.eps / p.d) ** 2)),
    )


def ultimate_bound(model: _Either) -> float:
    """Proposition 4: a bound on i + y/eps in the long run, for solutions with s + i <= k.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino")
        >>> print(round(ee.papers.chattopadhyay_arino.ultimate_bound(model), 4))
        50.0
    """
    p = _parameters(model)
    return p.b * p.k**2 / min(p.c, p.d)


def invariant_strip(model: ChattopadhyayArino) -> tuple[float, float]:
    """Proposition 17: (k - k C1/r, k), which s + i never leaves within `ultimate_bound`.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino")
        >>> print(np.round(ee.papers.chattopadhyay_arino.invariant_strip(model.replace(r=100)), 4))
        [ 9.669 10.   ]
    """
    parameters(model, ChattopadhyayArino)
    p = _parameters(model)
    if p.r < _least_growth(p):
        raise InputError(
            f"Proposition 17 gives a strip only for r >= {_least_growth(p):g}, and here "
            f"r = {p.r:g}. Raise r."
        )
    return p.k * (1 + math.sqrt(1 - _least_growth(p) / p.r)) / 2, p.k


def poincare_map(model: _Either, state: ArrayLike) -> Return:
    """Where, and after what time, the solution from `state` next rises through i = i*.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(round(ee.papers.chattopadhyay_arino.poincare_map(model, [2, 1]).time, 3))
        24.921
    """
    return _section(model).next_return(state)


def poincare_fixed_point(model: _Either) -> FixedPoint:
    """Theorem 19: the fixed point of `poincare_map` that lies on the cycle round an unstable E*.

    For the full model it approaches that of `reduced(model)` as 1/r.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(round(ee.papers.chattopadhyay_arino.poincare_fixed_point(model).period, 3))
        26.888
    """
    return _section(model).fixed_point()


def theorems(model: _Either) -> ResultList[Theorem]:
    """The paper's results at this model. Those of sections 3 and 4 are about the reduced system.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> found = ee.papers.chattopadhyay_arino.theorems(model)
        >>> [theorem.name for theorem in found if theorem.verdict == "holds"]
        ['Theorem 14', 'Theorem 15 (corrected)']
    """
    p, limit = _parameters(model), reduced(model)
    at = thresholds(limit)
    viable = exceeds("eps m > d", p.eps * p.m, p.d)
    at_E1, at_interior, cycling = [exceeds("k > c/b", p.k, at["E1"])], [viable], [viable]
    k0 = "k0"
    if viable.margin > 0:
        hopf = hopf_point(limit).k
        k0, invasion = f"k0 = {hopf:.7g}", f"c/b + i* = {at['E*']:.7g}"
        at_E1.append(exceeds(f"k < {invasion}", at["E*"], p.k))
        at_interior += [exceeds(f"k > {invasion}", p.k, at["E*"]), exceeds(f"k < {k0}", hopf, p.k)]
        cycling.append(exceeds(f"k > {k0}", p.k, hopf))
    planar = [
        ("Lemma 7", "E0 attracts every positive solution", [exceeds("k < c/b", at["E1"], p.k)]),
        ("Lemma 10", "E1 is stable", at_E1),
        ("Equation (14)", "E* is stable", at_interior),
        ("Theorem 14", "positive solutions other than E* tend to a cycle", cycling),
        ("Theorem 15 (corrected)", f"there is a supercritical Hopf point at {k0}", [viable]),
    ]
    if model is limit:
        return ResultList.of(
            Theorem,
            [theorem(name, text, necessary=conditions) for name, text, conditions in planar],
        )
    fast = exceeds(f"r > r0 = {_least_growth(p):.7g}", p.r, _least_growth(p))
    return ResultList.of(
        Theorem,
        [
            *(
                theorem(name, f"in the reduced system, {text}", necessary=c)
                for name, text, c in planar
            ),
            theorem("Proposition 17", "s + i stays in a strip just below k", sufficient=[fast]),
            theorem("Theorem 19", "there is a cycle for all large enough r", sufficient=cycling),
        ],
    )


def _parameters(model: _Either) -> SimpleNamespace:
    p = parameters(model, ChattopadhyayArino, ChattopadhyayArinoReduced)
    if isinstance(model, ChattopadhyayArinoReduced):
        p.r = math.inf
    elif p.eta:
        raise OutsidePaper("eta", p.eta, "eta = 0")
    return p


def _break_even(p: SimpleNamespace) -> float:
    """i*, at which the predator neither grows nor declines."""
    return p.a * p.d / (p.eps * p.m - p.d) if p.eps * p.m > p.d else math.inf


def _least_growth(p: SimpleNamespace) -> float:
    """r0, at which the discriminant of Proposition 17 is zero."""
    return 4 * (p.m * p.eps * p.b * p.k / min(p.c, p.d) + p.c)


def _section(model: _Either) -> Section:
    p, interior = _parameters(model), equilibria(model).get("E*")
    if interior is None:
        raise InputError(
            f"The Poincaré section passes through E*, which exists only for k > "
            f"{thresholds(model)['E*']:g}, and here k = {p.k:g}. Raise k, eps or m."
        )
    return Section(p, model.states, interior)
