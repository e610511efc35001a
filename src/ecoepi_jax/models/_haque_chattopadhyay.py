"""Haque and Chattopadhyay, on a transmissible disease in prey that harms the predator."""

from collections.abc import Mapping, Sequence

from .._model.base import Model, Past, Scalar, State


class HaqueChattopadhyay(Model):
    """Disease in the prey, where eating the infected harms the predator.

    S' = a S (1 - S/K) - c1 S P / (m1 + S) - lam S I
    I' = lam S I - c2 I P / (m2 + I) - gamma I
    P' = P (f1 S / (m1 + S) - f2 I / (m2 + I) - d)
    """

    a: float = 9.0
    K: float = 25.0
    c1: float = 2.0
    m1: float = 27.0
    lam: float = 0.015
    c2: float = 3.0
    m2: float = 20.0
    gamma: float = 0.8
    f1: float = 0.7
    f2: float = 0.5
    d: float = 0.4

    states = ("S", "I", "P")
    initial = (2.5, 2.0, 5.0)

    def incidence(self, t: Scalar, y: State, past: Past) -> Mapping[str, Scalar]:
        S, I, _ = y
        return {"I": self.lam * S * I}

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Scalar]:
        S, I, P = y
        F = self.incidence(t, y, past)["I"]
        sound, infected = S / (self.m1 + S), I / (self.m2 + I)
        return [
            self.a * S * (1 - S / self.K) - self.c1 * sound * P - F,
            F - self.c2 * infected * P - self.gamma * I,
            P * (self.f1 * sound - self.f2 * infected - self.d),
        ]
