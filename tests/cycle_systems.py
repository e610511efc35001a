"""Systems whose cycles or Lyapunov exponents are known."""

import jax
import jax.numpy as jnp

import ecoepi_jax as ee


class Rings(ee.Model):
    """Circles in z = x + iy, which drive a second oscillator w = u + iv.

        z' = (mu - p^2 + a |z|^2 - b |z|^4 + i omega) z
        w' = (g + i nu - |w|^2) w + (k z + split) conj(w)

    A circle of radius r has the multiplier exp(2 r^2 (a - 2 b r^2) T). With nu = omega / 2 those
    of w are -exp((g ± k r) T), and with k = 0 they are exp((g ± i nu) T).
    """

    mu: float = 1.0
    p: float = 0.0
    a: float = -1.0
    b: float = 0.0
    omega: float = 2.0
    g: float = -0.5
    nu: float = 0.73
    k: float = 0.0
    split: float = 0.0

    states = signed = ("x", "y", "u", "v")
    initial = (0.5, 0.0, 0.1, 0.05)

    def rates(self, t, state, past):
        x, y, u, v = state
        square = x**2 + y**2
        outer = self.mu - self.p**2 + self.a * square - self.b * square**2
        inner = self.g - u**2 - v**2
        real, imaginary = self.k * x + self.split, self.k * y
        return [
            outer * x - self.omega * y,
            outer * y + self.omega * x,
            inner * u - self.nu * v + real * u + imaginary * v,
            inner * v + self.nu * u + imaginary * u - real * v,
        ]


class Echoes(ee.Model):
    """z' = (mu + i omega - |z|^2) z + k z(t - tau) + k2 z(t - 2 tau), and a rare population.

    Its cycles are r exp(i W t). N' = -N + birth N(t - tau) grows by Lambert's function.
    """

    mu: float = 1.0
    omega: float = 2.0
    k: float = 0.2
    k2: float = 0.05
    tau: float = 1.0
    birth: float = 0.5

    states = ("x", "y", "N")
    signed = ("x", "y")
    initial = (1.0, 0.0, 0.0)

    def rates(self, t, state, past):
        x, y, N = state
        growth = self.mu - x**2 - y**2
        echo_x, echo_y = (
            self.k * past(name, self.tau) + self.k2 * past(name, 2 * self.tau) for name in "xy"
        )
        return [
            growth * x - self.omega * y + echo_x,
            growth * y + self.omega * x + echo_y,
            -N + self.birth * past("N", self.tau),
        ]


class MackeyGlass(ee.Model):
    beta: float = 0.2
    gamma: float = 0.1
    tau: float = 17.0

    states = ("x",)
    initial = (1.2,)

    def rates(self, t, y, past):
        old = past("x", self.tau)
        return [self.beta * old / (1 + old**10) - self.gamma * y[0]]


class Hutchinson(ee.Model):
    r: float = 1.8
    K: float = 1.0
    tau: float = 1.0

    states = ("N",)
    initial = (0.5,)

    def rates(self, t, y, past):
        return [self.r * y[0] * (1 - past("N", self.tau) / self.K)]


class Unreadable(Hutchinson):
    """The same, with a running maximum that keeps its terms from being read."""

    def rates(self, t, y, past):
        return jax.lax.cummax(jnp.asarray(super().rates(t, y, past) * 2))[:1]


class Capped(ee.Model):
    """Hutchinson's equation with a cap on crowding, so that the rate has a kink."""

    cap: float = 1.5

    states = ("N",)
    initial = (0.5,)

    def rates(self, t, y, past):
        return [2 * y[0] * (1 - jnp.minimum(past("N", 1.0), self.cap))]


class Lorenz(ee.Model):
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    states = signed = ("x", "y", "z")
    initial = (1.0, 1.0, 20.0)

    def rates(self, t, state, past):
        x, y, z = state
        return [self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z]


class VanDerPol(ee.Model):
    mu: float = 1.0

    states = signed = ("x", "v")
    initial = (2.0, 0.0)

    def rates(self, t, state, past):
        x, v = state
        return [v, self.mu * (1 - x**2) * v - x]


class Seasonal(ee.Model):
    """y' = (a + c cos t) y + b y(t - tau). If tau is a multiple of 2 pi, c changes no exponent."""

    a: float = -0.3
    b: float = 0.1
    c: float = 1.0
    tau: float = 2 * jnp.pi

    states = signed = ("y",)
    initial = (1.0,)

    def rates(self, t, y, past):
        return [(self.a + self.c * jnp.cos(t)) * y[0] + self.b * past("y", self.tau)]
