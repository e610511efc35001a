"""Small models with known answers, shared by the grid tests so that each compiles once."""

import numpy as np
from scipy.special import lambertw

import ecoepi_jax as ee


class Hutchinson(ee.Model):
    """N = K is stable while r tau < pi/2, and a cycle surrounds it beyond."""

    r: float = 1.0
    K: float = 10.0
    tau: float = 1.0
    states = ("N",)
    initial = (2.0,)

    def rates(self, t, y, past):
        return [self.r * y[0] * (1 - past("N", self.tau) / self.K)]


HUTCHINSON_FILE = """
[equations]
N = "r*N*(1 - N(t - tau)/K)"
[parameters]
r = 1
K = 10
tau = 1
[initial]
N = 2
"""


def hutchinson_root(r, tau):
    """The rightmost root of z = -r exp(-z tau)."""
    return lambertw(-r * tau) / tau


class Quintic(ee.Model):
    """For p = 1, N = 0, 2 and 4 repel, and 1 and 3 attract; N blows up from above 4."""

    p: float = 1.0
    q: float = 1.0
    states = ("N",)
    initial = (0.5,)

    def rates(self, t, y, past):
        (N,) = y
        return [self.p * self.q**0.5 * N * (N - 1) * (N - 2) * (N - 3) * (N - 4)]


def small_sweep(model=None, **arguments):
    """A sweep that the budget cuts into twelve tiles of 32 members."""
    grid = {"r": np.linspace(0.2, 1.0, 64), "tau": np.linspace(0.5, 2.0, 6)}
    arguments = {"grid": grid, "ts": [0, 40], "memory": "60kB", **arguments}
    return ee.sweep(model or Hutchinson(), **arguments)


def files_in(store):
    return {str(f.relative_to(store)): f.read_bytes() for f in store.rglob("*") if f.is_file()}
