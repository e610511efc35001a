"""Zhou and Cui (2010), Mathematical Modelling and Analysis 15(4):547-569.

Every function takes a `ZhouCui` model. With mu1 > 0, the paper's system (7.1), beta stands for
beta exp(-mu1 tau) at the model's own delay.
"""

import math
from types import SimpleNamespace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._support.errors import InputError
from .._support.results import (
    ResultList,
)
from ..models import ZhouCui
from ._algebra import endemic_state, quadratic_roots, total_bound
from ._characteristic import TURN, Characteristic, Crossing, from_factors
from ._parameters import OutsidePaper, checked_count, checked_delay, parameters
from ._theorem import Condition, Theorem, exceeds, theorem

__all__ = [
    "Crossing",
    "absolute_stability",
    "beretta_kuang",
    "coefficients",
    "critical_delays",
    "equilibria",
    "lasting_instability",
    "nyquist_bound",
    "permanence",
    "routh_hurwitz",
    "theorems",
    "ultimate_bounds",
]


def equilibria(model: ZhouCui) -> dict[str, Float[np.ndarray, " 3"]]:
    """Those of E1 = (S, I, 0) and E2 = (S, I, P) that exist.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> print(ee.papers.zhou_cui.equilibria(model)["E2"].round(3))
        [ 56.504 192.328 384.657]
    """
    p = parameters(model, ZhouCui)
    found = {}
    if state := endemic_state(p.r, p.K, _transmission(p, p.tau), p.alpha, p.d):
        found["E1"] = np.array([*state, 0.0])
    if state := _coexistence(p, p.tau):
        found["E2"] = np.array([*state, state[1] / p.h])
    return found


def coefficients(model: ZhouCui) -> dict[str, float]:
    """A1..A3 and B1..B3 of the characteristic equation (3.3) at E2, and b1..b3 of (3.7).

    lambda^3 + A1 lambda^2 + A2 lambda + A3 + (B1 lambda^2 + B2 lambda + B3) exp(-lambda tau) = 0
    omega^6 + b1 omega^4 + b2 omega^2 + b3 = 0

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> print(round(ee.papers.zhou_cui.coefficients(model)["A1"], 4))
        0.2999
    """
    p = parameters(model, ZhouCui)
    at_E2 = _characteristic(p, p.tau)
    rows = {"A": at_E2.P[1:], "B": at_E2.Q, "b": at_E2.modulus()[1:]}
    return {f"{letter}{k}": float(x) for letter, row in rows.items() for k, x in enumerate(row, 1)}


def routh_hurwitz(model: ZhouCui) -> Theorem:
    """Theorem 1: whether E2 is stable at tau = 0. The conditions are also necessary.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> ee.papers.zhou_cui.routh_hurwitz(model).verdict
        'holds'
    """
    p = parameters(model, ZhouCui)
    return theorem("Theorem 1", "E2 is stable at tau = 0", necessary=_undelayed(p))


def absolute_stability(model: ZhouCui) -> Theorem:
    """Theorems 2 and 3, for mu1 = 0: whether E2 is stable for every delay.

    Both aim to show that F(z) = z^3 + b1 z^2 + b2 z + b3 has no positive root. That is tested
    itself: it covers Theorem 3, and supplies what Theorem 2 lacks when b1 < 0.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> ee.papers.zhou_cui.absolute_stability(model).verdict
        'ruled out'
    """
    p = _without_mortality(model)
    conditions = _undelayed(p)
    if _coexistence(p, 0.0):
        F = _characteristic(p, 0.0).modulus()
        turning = [z for z in quadratic_roots(*np.polyder(F)) if z > 0]
        conditions.append(exceeds("F(z) > 0 for z >= 0", np.polyval(F, [0.0, *turning]).min()))
    return theorem("Theorems 2 and 3", "E2 is stable for every delay", necessary=conditions)


def lasting_instability(model: ZhouCui) -> Theorem:
    """Theorem 4, for mu1 = 0: whether a longer delay can never restore the stability of E2.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> ee.papers.zhou_cui.lasting_instability(model).verdict
        'holds'
    """
    p = _without_mortality(model)
    conditions = [_existence(p, 0.0)]
    if _coexistence(p, 0.0):
        _, b1, _, b3 = _characteristic(p, 0.0).modulus()
        conditions += [exceeds("b1 > 0", b1), exceeds("b3 < 0", -b3)]
    conclusion = "once unstable, E2 is unstable for every longer delay"
    return theorem("Theorem 4", conclusion, sufficient=conditions)


def critical_delays(model: ZhouCui, up_to: float) -> ResultList[Crossing]:
    """Theorem 5: each delay from 0 to `up_to` at which roots at E2 cross the axis, in order.

    With mu1 > 0 these are the zeros of the functions `beretta_kuang`. There are none without E2.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> ee.papers.zhou_cui.critical_delays(model, up_to=5)
        Critical delays
                 tau      omega  direction
        -  ---------  ---------  ---------
        0  0.8836115  0.1463235          1
    """
    p, up_to = parameters(model, ZhouCui), checked_delay("up_to", up_to)
    if not _coexistence(p, 0.0):
        return ResultList.of(Crossing, [])
    if not p.mu1:
        return ResultList.of(Crossing, _characteristic(p, 0.0).crossings(up_to))
    from ._beretta_kuang import moving_crossings  # imports SciPy, which `theorems` does not need

    vanishes = math.log(p.beta * p.K / _loss(p)) / p.mu1
    return ResultList.of(
        Crossing,
        moving_crossings(lambda tau: _characteristic(p, tau), min(up_to, vanishes * (1 - 1e-6))),
    )


def beretta_kuang(model: ZhouCui, taus: ArrayLike, n: int = 0) -> Float[np.ndarray, "*tau 3"]:
    """S_n(tau) = tau - (theta(tau) + 2 pi n) / omega(tau) at E2, whose zeros are critical delays.

    The last axis runs over the up to three frequencies omega(tau), highest first. An entry is NaN
    where its frequency, or E2, does not exist.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> print(ee.papers.zhou_cui.beretta_kuang(model, [0.5, 1.0])[:, 0].round(4))
        [-0.3836  0.1164]
    """
    p, n = parameters(model, ZhouCui), checked_count("n", n, 0, 1_000_000)
    delays = np.asarray(taus)
    values = np.full((delays.size, 3), np.nan)
    for row, given in zip(values, delays.ravel().tolist(), strict=True):
        tau = checked_delay("Each of taus", given)
        if _coexistence(p, tau):
            for rank, (omega, angle, _) in enumerate(_characteristic(p, tau).frequencies()):
                row[rank] = tau - (angle + n * TURN) / omega
    return values.reshape(*delays.shape, 3)


def nyquist_bound(model: ZhouCui) -> float:
    """Theorem 6: tau+, such that E2 is stable if tau < tau+. Zero if the estimate gives nothing.

    K3 ends in B1 eta+^2, as the derivation gives. With mu1 > 0 the bound itself depends on the
    delay, so it speaks only of the model's own.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> print(round(ee.papers.zhou_cui.nyquist_bound(model), 4))
        0.6569
    """
    p = parameters(model, ZhouCui)
    at_E2 = _characteristic(p, p.tau)
    (_, A1, A2, A3), (B1, B2, B3) = at_E2.P, at_E2.Q
    if abs(B1) >= A1:
        return 0.0
    eta = quadratic_roots(A1 - abs(B1), -abs(B2), -A3 - abs(B3))[-1]
    # B1 < 0, so over the frequencies up to eta this factor is greatest at zero.
    K1 = max(abs(B1 * eta**2 + A1 * B2 - B3), A1 * B2 - B3) * eta**2 / 2
    K2 = abs(B2 - A1 * B1) * eta**2 + A1 * abs(B3)
    K3 = A1 * A2 - A3 - B3 + A1 * B2 + B1 * eta**2
    return float(quadratic_roots(K1, K2, -K3)[-1]) if K3 > 0 else 0.0


def ultimate_bounds(model: ZhouCui) -> dict[str, float]:
    """Section 2: in the long run S <= M1, S + I <= M2 and P <= M3.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> print(round(ee.papers.zhou_cui.ultimate_bounds(model)["M1"], 4))
        1000.0
    """
    p = parameters(model, ZhouCui)
    M2 = total_bound(p.r, p.K, p.d)
    return {"M1": p.K, "M2": M2, "M3": M2 / p.h}


def permanence(model: ZhouCui) -> Theorem:
    """Theorem 7, corrected: whether all three populations stay away from zero.

    Permanence needs E2. It is certain if the infection outgrows the heaviest predation, c/m a head.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> ee.papers.zhou_cui.permanence(model).verdict
        'holds'
    """
    p = parameters(model, ZhouCui)
    invades = exceeds("beta K > d + c/m", _transmission(p, p.tau) * p.K, p.d + p.c / p.m)
    return theorem(
        "Theorem 7 (corrected)",
        "the system is permanent",
        necessary=[_existence(p, p.tau)],
        sufficient=[invades],
    )


def theorems(model: ZhouCui) -> ResultList[Theorem]:
    """The paper's theorems at this model. Theorems 2 to 5 are left out if mu1 > 0.

    Example:
        >>> model = ee.load_model("zhou-cui")
        >>> found = ee.papers.zhou_cui.theorems(model)
        >>> [theorem.name for theorem in found if theorem.verdict == "holds"]
        ['Theorem 1', 'Theorem 4', 'Theorem 5', 'Theorem 7 (corrected)']
    """
    p = parameters(model, ZhouCui)
    fixed_coefficients = (
        [] if p.mu1 else [absolute_stability(model), lasting_instability(model), _hopf(p)]
    )
    return ResultList.of(
        Theorem, [routh_hurwitz(model), *fixed_coefficients, _nyquist(model, p), permanence(model)]
    )


def _hopf(p: SimpleNamespace) -> Theorem:
    conditions, where = _undelayed(p), "a critical delay"
    if _coexistence(p, 0.0):
        at_E2 = _characteristic(p, 0.0)
        conditions.append(exceeds("b3 < 0", -at_E2.modulus()[-1]))
        if all(condition.margin > 0 for condition in conditions):
            where = f"tau = {at_E2.first_delay():.7g}"
    conclusion = f"E2 loses stability in a Hopf bifurcation at {where}"
    return theorem("Theorem 5", conclusion, sufficient=conditions)


def _nyquist(model: ZhouCui, p: SimpleNamespace) -> Theorem:
    conditions = [_existence(p, p.tau)]
    if _coexistence(p, p.tau):
        bound = nyquist_bound(model)
        conditions.append(exceeds(f"tau < tau+ = {bound:.7g}", bound, p.tau))
    return theorem("Theorem 6 (corrected)", "E2 is stable at this delay", sufficient=conditions)


def _without_mortality(model: ZhouCui) -> SimpleNamespace:
    p = parameters(model, ZhouCui)
    if p.mu1:
        raise OutsidePaper("mu1", p.mu1, "mu1 = 0")
    return p


def _transmission(p: SimpleNamespace, tau: float) -> float:
    return p.beta * math.exp(-p.mu1 * tau)


def _loss(p: SimpleNamespace) -> float:
    """The death rate of the infected at E2, predation included."""
    return p.d + p.c / (p.m + p.h)


def _coexistence(p: SimpleNamespace, tau: float) -> tuple[float, float] | None:
    return endemic_state(p.r, p.K, _transmission(p, tau), p.alpha, _loss(p))


def _existence(p: SimpleNamespace, tau: float) -> Condition:
    return exceeds("E2 exists: beta K > d + c/(m + h)", _transmission(p, tau) * p.K, _loss(p))


def _undelayed(p: SimpleNamespace) -> list[Condition]:
    """That E2 exists at tau = 0, and the Routh-Hurwitz conditions there (A3 + B3 > 0 always)."""
    conditions = [_existence(p, 0.0)]
    if _coexistence(p, 0.0):
        at_E2 = _characteristic(p, 0.0)
        _, a1, a2, a3 = np.polyadd(at_E2.P, at_E2.Q)
        conditions.append(exceeds("A1 + B1 > 0", a1))
        conditions.append(exceeds("(A1 + B1)(A2 + B2) > A3 + B3", a1 * a2, a3))
    return conditions


def _characteristic(p: SimpleNamespace, tau: float) -> Characteristic:
    state = _coexistence(p, tau)
    if not state:
        raise InputError(
            f"E2 does not exist: beta exp(-mu1 tau) K = {_transmission(p, tau) * p.K:g} is not "
            f"above d + c/(m + h) = {_loss(p):g}. Raise beta or K."
        )
    S, I = state
    crowding, force = p.r * S / p.K, _transmission(p, tau) * I / (1 + p.alpha * I)
    removal = p.d + p.c * p.m / (p.m + p.h) ** 2
    return from_factors(
        P=[[1, crowding], [1, removal + p.delta, p.delta * _loss(p)]],
        Q=[[-_loss(p) / (1 + p.alpha * I)], [1, p.delta], [1, crowding - force]],
    )
