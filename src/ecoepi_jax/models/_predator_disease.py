"""Discrete Dynamics in Nature and Society (2011), article 730783."""

from collections.abc import Mapping, Sequence

from .._model.base import Model, Past, Scalar, State


class PredatorDisease(Model):
    """Disease in the predator, with a saturating incidence and a gestation delay.

    x' = r x (1 - x/K) - a x S
    S' = b x(t - tau) S(t - tau) - c S^2 - beta S I / (1 + alpha I)
    I' = beta S I / (1 + alpha I) - d I
    """

    r: float = 2.0
    K: float = 2.0
    a: float = 1.0
    b: float = 0.3
    c: float = 2.0
    beta: float = 2.0
    alpha: float = 1.0
    d: float = 0.4
    tau: float = 1.0

    states = ("x", "S", "I")
    initial = (1.0, 1.0, 1.0)

    def incidence(self, t: Scalar, y: State, past: Past) -> Mapping[str, Scalar]:
        _, S, I = y
        return {"I": self.beta * S * I / (1 + self.alpha * I)}

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Scalar]:
        x, S, I = y
        F = self.incidence(t, y, past)["I"]
        return [
            self.r * x * (1 - x / self.K) - self.a * x * S,
            self.b * past("x", self.tau) * past("S", self.tau) - self.c * S**2 - F,
            F - self.d * I,
        ]
