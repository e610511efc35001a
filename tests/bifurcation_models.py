"""Systems whose bifurcations are known in closed form. Each compiles once and serves many tests."""

import jax.numpy as jnp

import ecoepi_jax as ee


class Polynomial(ee.Model):
    """x' = the sum of cij (x / size)^i (p / unit)^j, in units of `size`."""

    p: float = 0.0
    c00: float = 0.0
    c01: float = 0.0
    c02: float = 0.0
    c10: float = 0.0
    c11: float = 0.0
    c12: float = 0.0
    c20: float = 0.0
    c30: float = 0.0
    size: float = 1.0
    unit: float = 1.0
    states = signed = ("x",)
    initial = (1.0,)

    def rates(self, t, y, past):
        z, p = y[0] / self.size, self.p / self.unit
        constant = self.c00 + self.c01 * p + self.c02 * p**2
        linear = self.c10 + self.c11 * p + self.c12 * p**2
        return [self.size * (constant + linear * z + self.c20 * z**2 + self.c30 * z**3)]


class Oscillators(ee.Model):
    """Two linear oscillators, the first with a cubic term, and a real mode, all at the origin.

    The roots are a(p) ± i, b(p) ± i `omega`, and c(p); l1 is 2 (`cubic` + `cubic_q` q).
    """

    p: float = 0.0
    q: float = 0.0
    a0: float = -1.0
    a1: float = 0.0
    a2: float = 0.0
    a3: float = 0.0
    b0: float = -1.0
    b1: float = 0.0
    bq: float = 0.0
    c0: float = -1.0
    cq: float = 0.0
    omega: float = 1.7
    cubic: float = 0.0
    cubic_q: float = 0.0
    states = signed = ("x", "y", "u", "v", "w")
    initial = (0.1,) * 5

    def rates(self, t, state, past):
        x, y, u, v, w = state
        a = self.a0 + self.a1 * self.p + self.a2 * self.p**2 + self.a3 * self.p**3
        a += (self.cubic + self.cubic_q * self.q) * (x**2 + y**2)
        b = self.b0 + self.b1 * self.p + self.bq * self.q
        second = [b * u - self.omega * v, self.omega * u + b * v]
        return [a * x - y, x + a * y, *second, (self.c0 + self.cq * self.q) * w]


class BogdanovTakens(ee.Model):
    """Folds lie on 4 b1 = b2², and Hopf points on b1 = 0 with b2 = -omega²."""

    b1: float = 0.0
    b2: float = -1.0
    states = signed = ("x", "y")
    initial = (0.1, 0.1)

    def rates(self, t, state, past):
        x, y = state
        return [y, self.b1 + self.b2 * x + x**2 - x * y]


class Feedback(ee.Model):
    """Mackey and Glass's equation by default; Wright's with gain = decay = 0."""

    gain: float = 2.0
    decay: float = 1.0
    n: float = 10.0
    a: float = 0.0
    tau: float = 1.0
    states = signed = ("x",)
    initial = (0.5,)

    def rates(self, t, y, past):
        x, lagged = y[0], past("x", self.tau)
        wright = -self.a * lagged * (1 + x)
        return [self.gain * lagged / (1 + lagged**self.n) - self.decay * x + wright]


class Pair(ee.Model):
    """Two populations with Lotka-Volterra terms, an Allee effect, a harvest and immigration."""

    r: float = 1.0
    s: float = -1.0
    xx: float = 0.0
    xy: float = 0.0
    yx: float = 0.0
    yy: float = 0.0
    xxx: float = 0.0
    inflow: float = 0.0
    states = ("x", "y")
    initial = (1.0, 1.0)

    def rates(self, t, state, past):
        x, y = state
        return [
            self.inflow + x * (self.r + self.xx * x + self.xy * y + self.xxx * x**2),
            y * (self.s + self.yx * x + self.yy * y),
        ]


class SEIR(ee.Model):
    """A billion people; R0 = beta N exp(-mu tau) sigma / ((sigma + mu) (gamma + mu))."""

    beta: float = 1e-9
    N: float = 1e9
    mu: float = 0.01
    sigma: float = 0.5
    gamma: float = 0.5
    tau: float = 2.0
    states = ("S", "E", "I", "R")
    initial = (1e9, 0.0, 1.0, 0.0)

    def rates(self, t, state, past):
        S, E, I, R = state
        new = self.beta * jnp.exp(-self.mu * self.tau) * S * past("I", self.tau)
        return [
            self.mu * (self.N - S) - new,
            new - (self.sigma + self.mu) * E,
            self.sigma * E - (self.gamma + self.mu) * I,
            self.gamma * I - self.mu * R,
        ]
