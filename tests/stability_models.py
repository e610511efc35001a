"""Small models whose equilibria and roots are known in closed form."""

import jax.numpy as jnp
import numpy as np
from scipy.special import lambertw

import ecoepi_jax as ee


def lambert_roots(a, b, tau):
    """The roots of x' = a x + b x(t - tau), rightmost first."""
    roots = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-300, 301), tol=1e-13) / tau
    return roots[np.lexsort((-roots.imag, -np.round(roots.real * tau, 12)))]


class Scalar(ee.Model):
    a: float = 0.0
    b: float = -1.0
    tau: float = 1.0
    states = signed = ("x",)

    def rates(self, t, y, past):
        return [self.a * y[0] + self.b * past("x", self.tau)]


class Cubic(ee.Model):
    a: float = 0.0
    b: float = 1.0
    states = signed = ("x",)

    def rates(self, t, y, past):
        return [self.a + self.b * y[0] - y[0] ** 3]


class Harvest(ee.Model):
    """Logistic growth less a constant: a fold at h = r K / 4, and immigration for h < 0."""

    r: float = 1.0
    K: float = 10.0
    h: float = 0.0
    states = ("N",)

    def rates(self, t, y, past):
        return [self.r * y[0] * (1 - y[0] / self.K) - self.h]


class LotkaVolterra(ee.Model):
    a: float = 0.5
    b: float = 0.03
    c: float = 0.02
    d: float = 0.8
    states = ("u", "v")

    def rates(self, t, y, past):
        u, v = y
        return [u * (self.a - self.b * v), v * (self.c * u - self.d)]


class Seir(ee.Model):
    """With mu = 0 the total is conserved. New infections survive a delay with exp(-mu tau)."""

    N: float = 1000.0
    beta: float = 0.9
    sigma: float = 0.2
    gamma: float = 0.3
    mu: float = 0.01
    w: float = 0.0
    tau: float = 0.0
    states = ("S", "E", "I", "R")
    initial = (999.0, 0.0, 1.0, 0.0)

    def incidence(self, t, y, past):
        survival = jnp.exp(-self.mu * self.tau)
        return {"E": survival * self.beta * y[0] * past("I", self.tau) / self.N}

    def rates(self, t, y, past):
        S, E, I, R = y
        F = self.incidence(t, y, past)["E"]
        return [
            self.mu * (self.N - S) - F + self.w * R,
            F - (self.sigma + self.mu) * E,
            self.sigma * E - (self.gamma + self.mu) * I,
            self.gamma * I - (self.mu + self.w) * R,
        ]

    def r0(self):
        infections = jnp.exp(-self.mu * self.tau) * self.beta * self.sigma
        return infections / ((self.sigma + self.mu) * (self.gamma + self.mu))
