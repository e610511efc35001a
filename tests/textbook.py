"""Standard models as textbooks print them, each with its answers in closed form.

`answers(p)` takes the parameters as attributes. It gives every equilibrium that has a population,
by community, and which of them are `stable`; `R0` at the equilibrium named `free`; and the
`threshold`, a parameter and the value at which the stable community changes.
"""

from math import exp, log, pi, sqrt
from types import SimpleNamespace
from typing import NamedTuple

from equations import model_of


class Book(NamedTuple):
    equations: dict
    parameters: dict
    initial: dict
    incidence: dict
    answers: object

    def model(self, **changes):
        sections = {"incidence": self.incidence}
        return model_of(self.equations, self.parameters | changes, self.initial, **sections)

    def expected(self):
        return SimpleNamespace(**self.answers(SimpleNamespace(**self.parameters)))


BOOKS = {}


def book(equations, parameters, initial, incidence=None):
    def register(answers):
        BOOKS[answers.__name__] = Book(equations, parameters, initial, incidence or {}, answers)

    return register


def epidemic(free, endemic, R0, beta, name="beta"):
    """For a disease above its threshold, whose R0 is in proportion to the parameter `name`."""
    return {
        "equilibria": free | endemic,
        "stable": list(endemic),
        "free": next(iter(free)),
        "R0": R0,
        "threshold": (name, beta / R0),
    }


@book(
    {"S": "-beta*S*I/(S + I) + gamma*I", "I": "beta*S*I/(S + I) - gamma*I"},
    {"beta": 0.6, "gamma": 0.25},
    {"S": 4990, "I": 10},
    {"I": "beta*S*I/(S + I)"},
)
def sis(p):
    R0 = p.beta / p.gamma
    return epidemic({"S": [5000, 0]}, {"S+I": [5000 / R0, 5000 - 5000 / R0]}, R0, p.beta)


@book(
    {"S": "w*R - beta*S*I", "I": "beta*S*I - gamma*I", "R": "gamma*I - w*R"},
    {"beta": 0.002, "gamma": 0.3, "w": 0.05},
    {"S": 499, "I": 1, "R": 0},
    {"I": "beta*S*I"},
)
def sirs(p):
    S = p.gamma / p.beta
    I = (500 - S) * p.w / (p.w + p.gamma)
    return epidemic({"S": [500, 0, 0]}, {"S+I+R": [S, I, 500 - S - I]}, 500 / S, p.beta)


@book(
    {
        "S": "mu*(S + E + I + R) - beta*S*I/(S + E + I + R) - mu*S",
        "E": "beta*S*I/(S + E + I + R) - (sigma + mu)*E",
        "I": "sigma*E - (gamma + mu)*I",
        "R": "gamma*I - mu*R",
    },
    {"mu": 1 / 25550, "beta": 2.6, "sigma": 0.125, "gamma": 0.2},
    {"S": 5e5, "E": 0, "I": 100, "R": 4499900},
    {"E": "beta*S*I/(S + E + I + R)"},
)
def seir_measles(p):
    N, R0 = 5e6, p.beta * p.sigma / ((p.sigma + p.mu) * (p.gamma + p.mu))
    I = p.mu * N * (R0 - 1) / p.beta
    state = [N / R0, (p.gamma + p.mu) * I / p.sigma, I, p.gamma * I / p.mu]
    return epidemic({"S": [N, 0, 0, 0]}, {"S+E+I+R": state}, R0, p.beta)


@book(
    {
        "S": "(1 - v)*mu*(S + I + R) - beta*S*I - mu*S",
        "I": "beta*S*I - gamma*I - mu*I",
        "R": "v*mu*(S + I + R) + gamma*I - mu*R",
    },
    {"v": 0.6, "mu": 0.02, "beta": 120, "gamma": 26},
    {"S": 0.1, "I": 0.001, "R": 0.899},
    {"I": "beta*S*I"},
)
def vaccination_at_birth(p):
    S = (p.gamma + p.mu) / p.beta
    I = p.mu * (1 - p.v - S) / (p.gamma + p.mu)
    free, endemic = {"S+R": [1 - p.v, 0, p.v]}, {"S+I+R": [S, I, 1 - S - I]}
    return epidemic(free, endemic, (1 - p.v) / S, p.beta) | {"threshold": ("v", 1 - S)}


@book(
    {"S": "A - beta*S*I - mu*S", "I": "beta*S*I - (mu + alpha + gamma)*I", "R": "gamma*I - mu*R"},
    {"A": 10, "beta": 0.001, "mu": 0.01, "alpha": 0.05, "gamma": 0.1},
    {"S": 900, "I": 5, "R": 0},
    {"I": "beta*S*I"},
)
def sir_with_immigration_and_deaths(p):
    S = (p.mu + p.alpha + p.gamma) / p.beta
    I = (p.A - p.mu * S) / (p.beta * S)
    endemic = {"S+I+R": [S, I, p.gamma * I / p.mu]}
    return epidemic({"S": [p.A / p.mu, 0, 0]}, endemic, p.A / p.mu / S, p.beta)


@book(
    {
        "Sh": "r*Ih - a*b*Sh*Iv/(Sh + Ih)",
        "Ih": "a*b*Sh*Iv/(Sh + Ih) - r*Ih",
        "Sv": "g*(Sv + Iv) - a*c*Sv*Ih/(Sh + Ih) - g*Sv",
        "Iv": "a*c*Sv*Ih/(Sh + Ih) - g*Iv",
    },
    {"a": 0.3, "b": 0.2, "c": 0.5, "r": 0.05, "g": 0.1},
    {"Sh": 990, "Ih": 10, "Sv": 4000, "Iv": 0},
    {"Ih": "a*b*Sh*Iv/(Sh + Ih)", "Iv": "a*c*Sv*Ih/(Sh + Ih)"},
)
def ross_macdonald(p):
    square = 4 * p.a**2 * p.b * p.c / (p.r * p.g)
    x = (square - 1) / (square + p.a * p.c / p.g)
    z = p.a * p.c * x / (p.a * p.c * x + p.g)
    endemic = {"Sh+Ih+Sv+Iv": [1000 * (1 - x), 1000 * x, 4000 * (1 - z), 4000 * z]}
    return epidemic({"Sh+Sv": [1000, 0, 4000, 0]}, endemic, sqrt(square), p.a, "a")


@book(
    {"T": "s - d*T - beta*T*V", "I": "beta*T*V - delta*I", "V": "p*I - c*V"},
    {"s": 1e4, "d": 0.01, "beta": 2.4e-8, "delta": 1, "p": 4000, "c": 23},
    {"T": 1e6, "I": 0, "V": 1e-3},
    {"I": "beta*T*V"},
)
def virus_within_a_host(p):
    R0 = p.beta * p.s * p.p / (p.d * p.delta * p.c)
    V = (R0 - 1) * p.d / p.beta
    endemic = {"T+I+V": [p.s / p.d / R0, p.c * V / p.p, V]}
    return epidemic({"T": [p.s / p.d, 0, 0]}, endemic, R0, p.beta)


@book(
    {"S": "gamma*I(t - w) - beta*S*I", "I": "beta*S*I - gamma*I", "R": "gamma*(I - I(t - w))"},
    {"beta": 0.9, "gamma": 0.4, "w": 2},
    {"S": 0.9, "I": 0.1, "R": 0},
    {"I": "beta*S*I"},
)
def fixed_period_of_immunity(p):
    """No one is immune at the start, though the history says that some are: R ends below zero."""
    owed, S = 0.1 * p.gamma * p.w, p.gamma / p.beta
    I = (1 + owed - S) / (1 + p.gamma * p.w)
    endemic = {"S+I+R": [S, I, 1 - S - I]}
    return epidemic({"S": [1 + owed, 0, -owed]}, endemic, (1 + owed) / S, p.beta)


@book(
    {
        "S": "A - mu*S - beta*S*I",
        "E": "beta*S*I - exp(-mu*L)*beta*S(t - L)*I(t - L) - mu*E",
        "I": "exp(-mu*L)*beta*S(t - L)*I(t - L) - (mu + gamma)*I",
    },
    {"A": 5, "mu": 0.05, "beta": 0.01, "gamma": 0.2, "L": 3},
    {"S": 90, "E": 3, "I": 1},
    {"I": "exp(-mu*L)*beta*S(t - L)*I(t - L)"},
)
def fixed_latent_period(p):
    survival = exp(-p.mu * p.L)
    S = (p.mu + p.gamma) / (survival * p.beta)
    flow = p.A - p.mu * S
    endemic = {"S+E+I": [S, flow * (1 - survival) / p.mu, flow / (p.beta * S)]}
    return epidemic({"S": [100, 0, 0]}, endemic, 100 / S, p.beta)


@book(
    {
        "S": "mu*N - b1*S*I1/N - b2*S*I2/N - mu*S",
        "I1": "b1*S*I1/N - (g + mu)*I1",
        "I2": "b2*S*I2/N - (g + mu)*I2",
    },
    {"mu": 0.02, "N": 1e4, "b1": 0.5, "b2": 0.3, "g": 0.1},
    {"S": 9980, "I1": 10, "I2": 10},
    {"I1": "b1*S*I1/N", "I2": "b2*S*I2/N"},
)
def two_strains(p):
    loss = p.g + p.mu
    (S1, I1), (S2, I2) = ((p.N * loss / b, p.mu * p.N * (1 / loss - 1 / b)) for b in (p.b1, p.b2))
    found = epidemic({"S": [p.N, 0, 0]}, {"S+I1": [S1, I1, 0]}, p.b1 / loss, p.b1)
    found["equilibria"]["S+I2"] = [S2, 0, I2]
    return found | {"threshold": ("b1", p.b2)}


@book(
    {"S": "D*(S0 - S) - m*S*x/(Y*(a + S))", "x": "m*S*x/(a + S) - D*x"},
    {"D": 0.3, "S0": 10, "m": 0.8, "a": 2, "Y": 0.4},
    {"S": 10, "x": 0.1},
)
def chemostat(p):
    S = p.a * p.D / (p.m - p.D)
    return {
        "equilibria": {"S": [p.S0, 0], "S+x": [S, p.Y * (p.S0 - S)]},
        "stable": ["S+x"],
        "threshold": ("D", p.m * p.S0 / (p.a + p.S0)),
    }


@book(
    {
        "N": "-v*N*P + m*P + (1 - e)*g*P*Z + d*Z",
        "P": "v*N*P - m*P - g*P*Z",
        "Z": "e*g*P*Z - d*Z",
    },
    {"v": 0.5, "m": 0.1, "g": 0.4, "e": 0.7, "d": 0.2},
    {"N": 3, "P": 0.5, "Z": 0.5},
)
def nutrient_and_plankton(p):
    P, alone = p.d / (p.e * p.g), p.m / p.v
    Z = (p.v * (4 - P) - p.m) / (p.v + p.g)
    return {
        "equilibria": {"N": [4, 0, 0], "N+P": [alone, 4 - alone, 0], "N+P+Z": [4 - P - Z, P, Z]},
        "stable": ["N+P+Z"],
        "threshold": ("d", p.e * p.g * (4 - alone)),
    }


@book(
    {"N": "r*N*(1 - N/K) - a*N*P/(1 + a*h*N)", "P": "e*a*N*P/(1 + a*h*N) - m*P"},
    {"r": 1, "K": 2, "a": 1, "h": 0.5, "e": 0.6, "m": 0.4},
    {"N": 1, "P": 0.5},
)
def rosenzweig_macarthur(p):
    N = p.m / (p.a * (p.e - p.m * p.h))
    P = p.r * (1 - N / p.K) * (1 + p.a * p.h * N) / p.a
    hopf = 2 * N + 1 / (p.a * p.h)
    return {"equilibria": {"N": [2, 0], "N+P": [N, P]}, "stable": ["N+P"], "threshold": ("K", hopf)}


@book(
    {"N": "r*N*(1 - N/K) - c*P*(1 - exp(-a*N))", "P": "e*c*P*(1 - exp(-a*N)) - m*P"},
    {"r": 1, "K": 3, "a": 0.5, "c": 1, "e": 0.8, "m": 0.4},
    {"N": 1, "P": 0.5},
)
def ivlev(p):
    N = -log(1 - p.m / (p.e * p.c)) / p.a
    P = p.e * p.r * N * (1 - N / p.K) / p.m
    return {"equilibria": {"N": [3, 0], "N+P": [N, P]}, "stable": ["N+P"], "threshold": ("K", N)}


@book(
    {"x": "r1*x*(K1 - x - a12*y)/K1", "y": "r2*y*(K2 - y - a21*x)/K2"},
    {"r1": 1, "r2": 0.7, "K1": 105, "K2": 64, "a12": 1.9, "a21": 0.8},
    {"x": 2, "y": 2},
)
def competition(p):
    gap = 1 - p.a12 * p.a21
    both = [(p.K1 - p.a12 * p.K2) / gap, (p.K2 - p.a21 * p.K1) / gap]
    return {
        "equilibria": {"x": [p.K1, 0], "y": [0, p.K2], "x+y": both},
        "stable": ["x", "y"],
        "threshold": ("a12", p.K1 / p.K2),
    }


@book(
    {"N": "r*N*(N/A - 1)*(1 - N/K) - E*N"},
    {"r": 0.5, "A": 20, "K": 100, "E": 0.1},
    {"N": 50},
)
def allee_with_harvest(p):
    middle = (p.A + p.K) / 2
    spread = sqrt(middle**2 - p.A * p.K * (1 + p.E / p.r))
    return {
        "equilibria": {"N": [middle - spread], "N (2)": [middle + spread]},
        "stable": ["none", "N (2)"],
        "threshold": ("E", p.r * (middle**2 / (p.A * p.K) - 1)),
    }


@book(
    {
        "J": "b*A - g*J - b*exp(-g*tau)*A(t - tau)",
        "A": "b*exp(-g*tau)*A(t - tau) - c*A^2 - d*A",
    },
    {"b": 2, "g": 0.2, "tau": 4, "c": 0.01, "d": 0.1},
    {"J": 50, "A": 10},
)
def stage_structure(p):
    A = (p.b * exp(-p.g * p.tau) - p.d) / p.c
    return {
        "equilibria": {"J+A": [p.b * A * (1 - exp(-p.g * p.tau)) / p.g, A]},
        "stable": ["J+A"],
        "threshold": ("tau", log(p.b / p.d) / p.g),
    }


@book({"N": "r*N*(1 - N(t - tau)/K)"}, {"r": 0.5, "K": 1e3, "tau": 2}, {"N": 10})
def hutchinson(p):
    return {"equilibria": {"N": [p.K]}, "stable": ["N"], "threshold": ("tau", pi / (2 * p.r))}


@book(
    {"E": "e*O - c*O*E", "O": "c*O*E - e*O"},
    {"c": 0.5, "e": 0.1},
    {"E": 0.6, "O": 0.1},
)
def levins_with_habitat_lost(p):
    E = p.e / p.c
    return {
        "equilibria": {"E": [0.7, 0], "E+O": [E, 0.7 - E]},
        "stable": ["E+O"],
        "threshold": ("c", p.e / 0.7),
    }


@book(
    {"x": "r*x*(1 - x/K) - a*x*y", "y": "e*a*x*y - b*y*z - m*y", "z": "f*b*y*z - n*z"},
    {"r": 1, "K": 10, "a": 0.5, "e": 0.4, "b": 0.3, "m": 0.2, "f": 0.5, "n": 0.15},
    {"x": 5, "y": 1, "z": 1},
)
def food_chain(p):
    x2, y3 = p.m / (p.e * p.a), p.n / (p.f * p.b)
    y2, x3 = p.r * (1 - x2 / p.K) / p.a, p.K * (1 - p.a * y3 / p.r)
    top = [x3, y3, (p.e * p.a * x3 - p.m) / p.b]
    return {
        "equilibria": {"x": [p.K, 0, 0], "x+y": [x2, y2, 0], "x+y+z": top},
        "stable": ["x+y+z"],
        "threshold": ("n", p.f * p.b * y2),
    }


@book(
    {"X": "a*(X + Y) - b*X - beta*X*Y + gamma*Y", "Y": "beta*X*Y - (alpha + b + gamma)*Y"},
    {"a": 0.3, "b": 0.1, "beta": 0.01, "alpha": 0.5, "gamma": 0.2},
    {"X": 100, "Y": 1},
)
def host_regulated_by_disease(p):
    X = (p.alpha + p.b + p.gamma) / p.beta
    Y = (p.a - p.b) * X / (p.alpha + p.b - p.a)
    return {"equilibria": {"X+Y": [X, Y]}, "stable": ["X+Y"], "threshold": ("alpha", p.a - p.b)}
