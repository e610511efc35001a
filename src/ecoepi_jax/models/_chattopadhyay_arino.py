"""Chattopadhyay and Arino (1999), Nonlinear Analysis 36:747-766."""

from collections.abc import Mapping, Sequence

from .._model.base import Model, Past, Scalar, State


class ChattopadhyayArino(Model):
    """Disease in the prey, with a predator that mainly eats the infected. Stiff for large r.

        s' = r (s + i) (1 - (s + i)/k) - b s i - eta g1(s) y      g(i)  = m i / (a + i)
        i' = b s i - g(i) y - c i                                 g1(s) = m1 s / (a1 + s)
        y' = (eps g(i) + eta eps g1(s) - d) y

    The paper gives no parameter values; the defaults are this package's.
    """

    r: float = 10.0
    k: float = 10.0
    b: float = 0.1
    c: float = 0.2
    m: float = 1.0
    a: float = 2.0
    eps: float = 0.6
    d: float = 0.3
    eta: float = 0.0
    m1: float = 1.0
    a1: float = 2.0

    states = ("s", "i", "y")
    initial = (6.0, 2.0, 1.0)

    def incidence(self, t: Scalar, y: State, past: Past) -> Mapping[str, Scalar]:
        s, i, _ = y
        return {"i": self.b * s * i}

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Scalar]:
        s, i, predator = y
        F = self.incidence(t, y, past)["i"]
        g, g1 = self.m * i / (self.a + i), self.m1 * s / (self.a1 + s)
        return [
            self.r * (s + i) * (1 - (s + i) / self.k) - F - self.eta * g1 * predator,
            F - g * predator - self.c * i,
            (self.eps * g + self.eta * self.eps * g1 - self.d) * predator,
        ]


class ChattopadhyayArinoReduced(Model):
    """The limit of `ChattopadhyayArino` for large r and eta = 0, in which s = k - i.

    i' = b i (k - i) - g(i) y - c i      g(i) = m i / (a + i)
    y' = (eps g(i) - d) y
    """

    k: float = 10.0
    b: float = 0.1
    c: float = 0.2
    m: float = 1.0
    a: float = 2.0
    eps: float = 0.6
    d: float = 0.3

    states = ("i", "y")
    initial = (2.0, 1.0)

    def incidence(self, t: Scalar, y: State, past: Past) -> Mapping[str, Scalar]:
        return {"i": self.b * y[0] * (self.k - y[0])}

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Scalar]:
        i, predator = y
        g = self.m * i / (self.a + i)
        return [
            self.incidence(t, y, past)["i"] - g * predator - self.c * i,
            (self.eps * g - self.d) * predator,
        ]
