"""Ordinary families of models, with the ranges that `random_models.py` draws from."""

import dataclasses
import zlib

import numpy as np
import pandas as pd


@dataclasses.dataclass(frozen=True)
class Family:
    """The only delay is `tau`, and the history is constant."""

    equations: dict[str, str]
    ranges: dict[str, tuple[float, float]]  # each drawn evenly in its logarithm
    initial: dict[str, float | str]
    total: str | None = None  # what is conserved, for a constant past
    # States that nothing reads, which the reference leaves out. Each is a survivor when the state
    # given here is; with None it only counts, and is never one.
    unread: dict[str, str | None] = dataclasses.field(default_factory=dict)
    isolated: bool = True  # whether the equilibria are; a continuum is not compared
    chaotic: bool = False  # whether it is swept with exponents, to tell chaos from a torus
    multistable: bool = False  # whether its attractors are checked from several starts

    def text(self):
        """The model file."""
        middle = {name: np.sqrt(low * high) for name, (low, high) in self.ranges.items()}
        tables = {"equations": self.equations, "parameters": middle, "initial": self.initial}
        return "".join(
            f"[{title}]\n" + "".join(f'{name} = "{value}"\n' for name, value in table.items())
            for title, table in tables.items()
        )


def draw(name, count, seed):
    """Parameter sets to four digits, so that a printed one is exact. More begin with the same."""
    ranges = FAMILIES[name].ranges
    generator = np.random.default_rng([seed, zlib.crc32(name.encode())])
    low, high = np.log(list(ranges.values())).T
    values = np.exp(generator.uniform(low, high, (count, len(ranges))))
    return pd.DataFrame(values, columns=list(ranges)).map(lambda x: float(f"{x:.4g}"))


FAMILIES = {
    "seir-with-counter": Family(
        {
            "S": "mu*1000 - beta*S*I/1000 - mu*S",
            "E": "beta*S*I/1000 - (sigma + mu)*E",
            "I": "sigma*E - (g + mu)*I",
            "C": "sigma*E",
        },
        {"mu": (0.002, 0.05), "beta": (0.05, 2), "sigma": (0.1, 1), "g": (0.05, 0.5)},
        {"S": 990, "E": 5, "I": 5, "C": 0},
        unread={"C": None},
    ),
    "closed-sirs": Family(
        {"S": "w*R - beta*S*I/(S + I + R)", "I": "beta*S*I/(S + I + R) - g*I", "R": "g*I - w*R"},
        {"beta": (0.05, 2), "g": (0.05, 0.5), "w": (0.002, 0.2)},
        {"S": 980, "I": 10, "R": 10},
        total="S + I + R",
    ),
    "closed-epidemic": Family(
        {"S": "-beta*S*I", "E": "beta*S*I - sigma*E", "I": "sigma*E - g*I", "R": "g*I"},
        {"beta": (0.05, 2), "sigma": (0.1, 1), "g": (0.05, 0.5)},
        {"S": 0.998, "E": 0.001, "I": 0.001, "R": 0},
        unread={"R": "S"},
        isolated=False,
    ),
    "immunity-delay": Family(
        {"S": "g*I(t - tau) - beta*S*I", "I": "beta*S*I - g*I"},
        {"beta": (0.1, 2), "g": (0.1, 1), "tau": (2, 40)},
        {"S": 0.95, "I": 0.005},
        total="S + I + g*tau*I",
    ),
    "infected-prey": Family(
        {
            "S": "r*(S + I)*(1 - (S + I)/K) - b*S*I - a*S*P/(h + S + I)",
            "I": "b*S*I - m*I - a*I*P/(h + S + I)",
            "P": "e*a*(S + I)*P/(h + S + I) - d*P",
        },
        {"r": (0.3, 2), "K": (1, 3), "b": (0.3, 4), "a": (0.3, 1.5), "h": (0.3, 1)}
        | {"m": (0.1, 0.6), "e": (0.2, 0.8), "d": (0.03, 0.3)},
        {"S": 0.5, "I": 0.1, "P": 0.3},
    ),
    "infected-predator": Family(
        {
            "N": "r*N*(1 - N) - N*(S + I)/(h + N)",
            "S": "N*(S + I)/(h + N) - m*S - beta*S*I/(S + I)",
            "I": "beta*S*I/(S + I) - (m + mu)*I",
        },
        {"r": (0.5, 2), "h": (0.15, 1), "m": (0.1, 0.6), "mu": (0.1, 1.5), "beta": (0.3, 5)},
        {"N": 0.1, "S": 0.2, "I": 0.01},
        multistable=True,
    ),
    "allee": Family(
        {
            "S": "r*S*(1 - (S + I)/K)*(S/A - 1) - b*S*I - a*S*P/(h + S)",
            "I": "b*S*I - m*I - c*I*P/(h + I)",
            "P": "e*a*S*P/(h + S) + e*c*I*P/(h + I) - d*P",
        },
        {"r": (0.05, 0.5), "K": (50, 120), "A": (2, 15), "b": (0.001, 0.02), "a": (0.3, 2)}
        | {"h": (15, 80), "m": (0.1, 0.6), "c": (0.2, 1), "e": (0.1, 0.5), "d": (0.05, 0.3)},
        {"S": 40, "I": 5, "P": 5},
        multistable=True,
    ),
    "food-chain": Family(
        {
            "x": "x*(1 - x) - a1*x*y/(1 + b1*x)",
            "y": "a1*x*y/(1 + b1*x) - a2*y*z/(1 + b2*y) - d1*y",
            "z": "a2*y*z/(1 + b2*y) - d2*z",
        },
        {"a1": (2, 6), "b1": (1, 5), "a2": (0.05, 0.5), "b2": (1, 3)}
        | {"d1": (0.2, 0.6), "d2": (0.01, 0.1)},
        {"x": 0.7, "y": 0.2, "z": 1},
    ),
    # Around Hastings and Powell's values, where long cycles and chaos alternate.
    "chaotic-chain": Family(
        {
            "x": "x*(1 - x) - a1*x*y/(1 + b1*x)",
            "y": "a1*x*y/(1 + b1*x) - a2*y*z/(1 + b2*y) - d1*y",
            "z": "a2*y*z/(1 + b2*y) - d2*z",
        },
        {"a1": (4.5, 5.5), "b1": (2.2, 3.6), "a2": (0.09, 0.15), "b2": (1.8, 2.2)}
        | {"d1": (0.35, 0.45), "d2": (0.009, 0.015)},
        {"x": 0.76, "y": 0.16, "z": 9.9},
        chaotic=True,
    ),
    # Algae and their grazers under predation by fish: clear water, turbid water, or either.
    "grazed-algae": Family(
        {
            "X": "r*X*(1 - X/K) - a*X*Y/(h + X) + i*K",
            "Y": "e*a*X*Y/(h + X) - d*Y - z*Y**2/(g**2 + Y**2)",
        },
        {"r": (0.4, 0.6), "K": (2, 10), "a": (0.4, 0.6), "h": (0.4, 0.8), "i": (0.005, 0.04)}
        | {"e": (0.55, 0.7), "d": (0.08, 0.15), "z": (0.05, 0.3), "g": (0.3, 0.6)},
        {"X": 1, "Y": 1},
        multistable=True,
    ),
    "competition": Family(
        {
            "x": "r1*x*(1 - x - a12*y - a13*z)",
            "y": "r2*y*(1 - a21*x - y - a23*z)",
            "z": "r3*z*(1 - a31*x - a32*y - z)",
        },
        dict.fromkeys(["r1", "r2", "r3"], (0.1, 2))
        | dict.fromkeys(["a12", "a13", "a21", "a23", "a31", "a32"], (0.3, 2)),
        {"x": 0.3, "y": 0.2, "z": 1e-6},
        multistable=True,
    ),
    "nutrient-plankton": Family(
        {
            "N": "m*P + d*Z + (1 - e)*g*P*Z/(h + P) - v*N*P/(k + N)",
            "P": "v*N*P/(k + N) - m*P - g*P*Z/(h + P)",
            "Z": "e*g*P*Z/(h + P) - d*Z",
        },
        {"v": (0.5, 2), "k": (0.3, 2), "m": (0.03, 0.3), "g": (0.3, 1.5), "h": (0.5, 4)}
        | {"e": (0.2, 0.7), "d": (0.04, 0.3)},
        {"N": 3, "P": 0.7, "Z": 0.3},
        total="N + P + Z",
    ),
    "stage-structure": Family(
        {
            "x": "x*(1 - x) - p*x*y",
            "y": "b*p*exp(-dj*tau)*x(t - tau)*y(t - tau) - d*y",
            "J": "b*p*x*y - b*p*exp(-dj*tau)*x(t - tau)*y(t - tau) - dj*J",
        },
        {"p": (0.5, 5), "b": (0.3, 1), "d": (0.1, 0.6), "dj": (0.02, 0.3), "tau": (0.5, 8)},
        {"x": 0.5, "y": 0.1, "J": "b*p*0.5*0.1*(1 - exp(-dj*tau))/dj"},
        unread={"J": "y"},
    ),
    "blowflies": Family(
        {"N": "p*N(t - tau)*exp(-N(t - tau)/K) - d*N"},
        {"p": (0.1, 10), "K": (100, 1000), "d": (0.1, 0.4), "tau": (3, 20)},
        {"N": 100},
    ),
}
