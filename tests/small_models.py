"""Scalar equations with known solutions, shared so that each compiles once."""

import math

import jax.numpy as jnp
import numpy as np

import ecoepi_jax as ee


class Linear(ee.Model):
    a: float = 0.0
    b: float = -1.0
    tau: float = 1.0
    states = ("y",)
    signed = ("y",)
    initial = (1.0,)

    def rates(self, t, y, past):
        return [self.a * y[0] + self.b * past("y", self.tau)]


class LinearPopulation(Linear):
    signed = ()


class TwoDelays(ee.Model):
    tau1: float = 1 / 3
    tau2: float = 1 / 5
    states = ("u",)
    signed = ("u",)

    def rates(self, t, y, past):
        return [-past("u", self.tau1) - past("u", self.tau2)]


class Power(ee.Model):
    p: float = 1.0
    n: float = 2.0
    states = ("y",)
    initial = (1.0,)

    def rates(self, t, y, past):
        return [self.p * y[0] ** self.n + 0 * past("y", 1.0)]


class StiffSine(ee.Model):
    """The solution is sin t, whatever the stiffness."""

    stiffness: float = 1e4
    states = ("y",)
    signed = ("y",)

    def rates(self, t, y, past):
        delayed = past("y", 1.0) - jnp.sin(t - 1)
        return [-self.stiffness * (y[0] - jnp.sin(t)) + jnp.cos(t) + delayed]


def kicked(t, tau=1.0):
    """The solution of y' = -y(t - tau) with history 0 and y(0) = 1, by the method of steps."""
    return sum((-1) ** k * np.maximum(t - k * tau, 0) ** k / math.factorial(k) for k in range(60))
