"""Zhou and Cui (2010), Mathematical Modelling and Analysis 15(4):547-569."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp

from .._model.base import Model, Past, Scalar, State


class ZhouCui(Model):
    """Disease in the prey with a delayed, saturating incidence, and a Leslie-Gower predator.

        F  = beta exp(-mu1 tau) S I(t - tau) / (1 + alpha I(t - tau))
        S' = r S (1 - S/K) - F
        I' = F - c P I / (m P + I) - d I
        P' = delta P (1 - h P / I)

    mu1 = 0 is the paper's system (1.2), and mu1 > 0 its system (7.1).
    """

    r: float = 0.3
    K: float = 1000.0
    beta: float = 0.0015
    alpha: float = 0.0001
    d: float = 0.03
    c: float = 8.0
    m: float = 150.0
    delta: float = 0.2
    h: float = 0.5
    tau: float = 1.0
    mu1: float = 0.0

    states = ("S", "I", "P")
    initial = (50.0, 80.0, 100.0)

    def incidence(self, t: Scalar, y: State, past: Past) -> Mapping[str, Scalar]:
        infectious = past("I", self.tau)
        transmission = self.beta * jnp.exp(-self.mu1 * self.tau)
        return {"I": transmission * y[0] * infectious / (1 + self.alpha * infectious)}

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Scalar]:
        S, I, P = y
        F = self.incidence(t, y, past)["I"]
        return [
            self.r * S * (1 - S / self.K) - F,
            F - self.c * P * I / (self.m * P + I) - self.d * I,
            self.delta * P * (1 - self.h * P / I),
        ]
