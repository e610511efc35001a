"""Quadratics that several papers' equilibria and bounds come down to."""

import math


def quadratic_roots(a: float, b: float, c: float) -> list[float]:
    """The real roots of a x^2 + b x + c, ascending and free of cancellation. `a` may be zero."""
    discriminant = b * b - 4 * a * c
    if discriminant < 0:
        return []
    q = -(b + math.copysign(math.sqrt(discriminant), b)) / 2
    return sorted(top / bottom for top, bottom in ((q, a), (c, q)) if bottom)


def endemic_state(
    growth: float, capacity: float, beta: float, alpha: float, loss: float
) -> tuple[float, float] | None:
    """The positive (S, I), if there is one, of logistic hosts under a saturating incidence.

    growth (1 - S/capacity) = beta I / (1 + alpha I),   beta S / (1 + alpha I) = loss
    """
    if beta * capacity <= loss:
        return None
    share = loss / (beta * capacity)
    I = quadratic_roots(
        growth * share * alpha**2, beta + growth * alpha * (2 * share - 1), growth * (share - 1)
    )[-1]
    return loss * (1 + alpha * I) / beta, I


def total_bound(growth: float, capacity: float, mortality: float) -> float:
    """The least ultimate bound on W that W' + q W <= S (growth (1 - S/capacity) + q) gives.

    The inequality holds for each q up to `mortality`.
    """
    q = min(growth, mortality)
    return capacity * (growth + q) ** 2 / (4 * growth * q)
