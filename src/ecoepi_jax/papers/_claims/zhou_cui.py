"""The printed claims of Zhou and Cui. Parameters are those of their Table 1 unless stated."""

import math

import numpy as np

from ..._bifurcation import hopf_points
from ..._equilibria import linearise
from ...models import ZhouCui
from .. import zhou_cui as paper
from . import tools
from .claim import Checklist, Finding, agree

claims = Checklist()
TABLE_1, E2 = ZhouCui(), "S+I+P"


def _coefficients(model: ZhouCui = TABLE_1) -> dict[str, float]:
    """Those of (3.3) and (3.7), from the Jacobians by automatic differentiation."""
    now, (delayed,), *_ = linearise(model, tools.equilibrium(model, E2).state)
    _, A1, A2, A3 = P = np.poly(now)
    # One delayed state makes the determinant linear in exp(-lambda tau).
    _, B1, B2, B3 = np.poly(now + delayed) - P
    b = A1**2 - 2 * A2 - B1**2, A2**2 - B2**2 - 2 * A1 * A3 + 2 * B1 * B3, A3**2 - B3**2
    names = "A1", "A2", "A3", "B1", "B2", "B3", "b1", "b2", "b3"
    return dict(zip(names, (A1, A2, A3, B1, B2, B3, *b), strict=True))


def _eigenvalues() -> list[float]:
    pair, _, real = tools.spectrum(TABLE_1.replace(tau=0), E2)[:3]
    return [real.real, pair.real, pair.imag]


def _first_hopf(model: ZhouCui, up_to: float) -> tuple[float, float]:
    point = tools.first_hopf(model, "tau", (0, up_to), E2)
    return point.value, point.omega


def _onset() -> tuple[float, float]:
    """tau0 and nu0, which three checks need."""
    return _first_hopf(TABLE_1, 3)


claims.number("E2", "56.50365052, 192.3284945, 384.6569891", lambda: tools.state(TABLE_1, E2))
claims.number(
    "Eigenvalues at E2, tau = 0",
    "λ = -0.1998912343 and -0.009226206361 ± 0.1518129302i",
    _eigenvalues,
)
claims.number("b1", "0.04044586767", lambda: _coefficients()["b1"])
claims.number(
    "b3",
    "-0.000187736964",
    lambda: _coefficients()["b3"],
    "a zero is missing after the decimal point",
    lambda: paper.coefficients(TABLE_1)["b3"],
)
claims.number("nu0", "0.1463234602", lambda: _onset()[1])
claims.number("tau0", "0.8836114514", lambda: _onset()[0])
claims.statement("Figure 1, tau = 0", "tends to E2")(
    lambda: tools.settles(TABLE_1.replace(tau=0), 5000, E2)
)
claims.statement("Figure 2, tau = 0.5", "tends to E2")(
    lambda: tools.settles(TABLE_1.replace(tau=0.5), 5000, E2)
)


@claims.statement("Figure 3, tau = 1", "a stable cycle")
def _cycle() -> Finding:
    orbit = tools.orbit(TABLE_1)
    values = orbit.period, orbit.minimum[0], orbit.maximum[0]
    return Finding("period {}, S from {} to {}", values, orbit.stable is True)


@claims.statement("Existence of E2", "if the third coefficient is > 0", "if it is < 0")
def _existence() -> Finding:
    models = p, _ = TABLE_1, TABLE_1.replace(beta=5e-5)
    third = np.array([p.r * (p.d + p.c / (p.m + p.h) - p.K * model.beta) for model in models])
    found = np.array([tools.exists(model, E2) for model in models])
    text = [f"{{}} and E2 {'exists' if there else 'is absent'}" for there in found]
    return Finding(
        f"in Table 1 it is {text[0]}; at beta = 5e-5 it is {text[1]}",
        third,
        np.all(found == (third > 0)),
        np.all(found == (third < 0)),
    )


@claims.statement("A3", "has delta c h/(m+h)^2 twice", "A3 = r S2 delta (d + c/(m+h))/K")
def _A3() -> Finding:
    p, S = TABLE_1, tools.state(TABLE_1, E2)[0]
    printed = p.r * S / p.K * p.delta * (p.d + p.c * (p.m + 2 * p.h) / (p.m + p.h) ** 2)
    A3, ours = _coefficients()["A3"], paper.coefficients(p)["A3"]
    return Finding("A3 = {}, against {}", [A3, printed], agree(A3, printed), agree(A3, ours))


@claims.statement(
    "b2, written out", "leaves out B1, B2 and B3", "b2 = A2^2 - B2^2 - 2 A1 A3 + 2 B1 B3"
)
def _b2() -> Finding:
    p, S = TABLE_1, tools.state(TABLE_1, E2)[0]
    s, w = p.r * S / p.K, p.d + p.c * p.m / (p.m + p.h) ** 2
    z = p.delta * p.c * p.h / (p.m + p.h) ** 2
    printed = (p.delta * w) ** 2 + (s * (p.delta + w)) ** 2 + z + 2 * z * p.delta * w
    printed -= 2 * s**2 * (p.delta * w + z)
    b2, ours = _coefficients()["b2"], paper.coefficients(p)["b2"]
    return Finding("b2 = {}, against {}", [b2, printed], agree(b2, printed), agree(b2, ours))


@claims.statement(
    "Theorem 2",
    "stable at tau = 0, b2 > 0 and b3 > 0 give stability for every delay",
    "it needs b1 > 0 as well",
)
def _theorem_2() -> Finding:
    model = TABLE_1.replace(alpha=0.01, c=2, m=0.5, h=2, delta=0.5)
    b1, b2, b3 = (_coefficients(model)[name] for name in ("b1", "b2", "b3"))
    premise = tools.abscissa(model.replace(tau=0), E2) < 0 and b2 > 0 and b3 > 0
    tau, _ = _first_hopf(model, 10)
    return Finding(
        "alpha = 0.01, c = h = 2, m = delta = 0.5: b1 = {}, b2 = {}, b3 = {}, Hopf at tau = {}",
        [b1, b2, b3, tau],
        not premise,
        b1 < 0 and paper.absolute_stability(model).verdict == "ruled out",
    )


@claims.statement(
    "Critical delays (3.18)", "an arccos", "the angle comes from both its sine and its cosine"
)
def _arccos() -> Finding:
    model = TABLE_1.replace(c=1, m=0.5, delta=1)
    tau, nu = _first_hopf(model, 10)
    A1, A2, A3, B1, B2, B3, *_ = _coefficients(model).values()
    cosine = (A1 * nu**2 - A3) * (B3 - B1 * nu**2) + (nu**3 - A2 * nu) * B2 * nu
    printed = math.acos(cosine / ((B3 - B1 * nu**2) ** 2 + (B2 * nu) ** 2)) / nu
    return Finding(
        "c = delta = 1, m = 0.5: first Hopf point at tau = {}; the formula gives {}",
        [tau, printed],
        agree(tau, printed),
        agree(tau, paper.critical_delays(model, 10)[0].tau),
    )


@claims.statement("Theorem 6, the Nyquist bound", "K3 ends in B1^2 eta+", "K3 ends in B1 eta+^2")
def _nyquist() -> Finding:
    A1, A2, A3, B1, B2, B3, *_ = _coefficients().values()
    eta = np.roots([A1 - abs(B1), -abs(B2), -A3 - abs(B3)]).max()
    K1 = abs(B1 * eta**2 + A1 * B2 - B3) * eta**2 / 2
    K2 = abs(B2 - A1 * B1) * eta**2 + A1 * abs(B3)
    printed = np.roots([K1, K2, -(A1 * A2 - A3 - B3 + A1 * B2 + B1**2 * eta)]).max()
    ours, (tau0, _) = paper.nyquist_bound(TABLE_1), _onset()
    text = "tau+ = {} as printed and {} corrected; stability ends at {}"
    return Finding(text, [printed, ours, tau0], printed <= tau0, 0 < ours <= tau0)


@claims.statement(
    "Ultimate bound, section 2", "S + I <= K (r + e)^2/(4 r)", "divide by q = min(e, d)"
)
def _bound() -> Finding:
    p = TABLE_1
    total = np.asarray(tools.run(p, 5000).ys)[1000:, :2].sum(axis=1).max()
    printed, ours = p.K * (p.r + p.d) ** 2 / (4 * p.r), paper.ultimate_bounds(p)["M2"]
    text = "S + I keeps reaching {}; with e = d the bound is {} as printed and {} corrected"
    return Finding(text, [total, printed, ours], total <= printed, total <= ours)


def _extinction(model: ZhouCui, duration: float, setting: str, verdict: str) -> Finding:
    _, I, P = tools.final_state(model, duration)
    return Finding(
        f"{setting}: beta K = {{}}, yet I = {{}} and P = {{}} at t = {duration:g}",
        [model.beta * model.K, I, P],
        max(I, P) > 1e-6,
        paper.permanence(model).verdict == verdict,
    )


@claims.statement(
    "Theorem 7", "permanent if beta K > d", "permanence needs E2, so beta K > d + c/(m+h)"
)
def _permanence() -> Finding:
    return _extinction(TABLE_1.replace(beta=5e-5), 2000, "beta = 5e-5", "ruled out")


@claims.statement(
    "Theorem 7, where E2 exists",
    "permanent if beta K > d",
    "E2 is not enough; beta K > d + c/m is",
)
def _permanence_with_E2() -> Finding:
    model = TABLE_1.replace(beta=8e-4, c=1, m=1, delta=0.02)
    tools.equilibrium(model, E2)
    setting = "beta = 8e-4, c = m = 1, delta = 0.02, from (1000, 1, 10)"
    return _extinction(tools.starting_at(model, (1000, 1, 10)), 500, setting, "undecided")


@claims.statement("System (7.1)", "the method of Beretta and Kuang applies (left as future work)")
def _switches() -> Finding:
    model = TABLE_1.replace(mu1=0.03)
    found = [point.value for point in hopf_points(model, "tau", (0, 60), E2)]
    zeros = [crossing.tau for crossing in paper.critical_delays(model, 60)]
    text = "mu1 = 0.03: Hopf points at tau = " + " and ".join(["{}"] * len(found))
    return Finding(text, found, bool(found) and agree(found, zeros))
