"""How often 95% intervals and bands cover the truth, in simulated epidemics with a treatment.

Three villages vaccinate different shares. Each reports 40% of its new cases for twelve weeks, as
Poisson counts. The truth comes from SciPy. Exits with 1 unless every interval, and the band for
the counts of three later weeks, covers in 90% to 99% of cases.
"""

import argparse
import collections

import numpy as np
from scipy.integrate import solve_ivp

import ecoepi_jax as ee

TRUTH = {"beta": 1.8, "efficacy": 0.6, "rho": 0.4, "I(0)": 10.0}
FREE = {"beta": (0, 10), "efficacy": (0, 1), "rho": (0, 1), "I(0)": (0.1, 500)}
VACCINATED = (0.0, 0.3, 0.6)
FITTED_WEEKS, WEEKS = 12, np.arange(1, 16)
CASES = "rho*accumulated(beta*(1 - efficacy*vaccinated)*S*I/20000)"


class Village(ee.Model):
    beta: float = 5.0
    efficacy: float = 0.1
    vaccinated: float = 0.0
    states = ("S", "I")
    initial = (20000.0, 1.0)

    def rates(self, t, y, past):
        infections = self.beta * (1 - self.efficacy * self.vaccinated) * y[0] * y[1] / 20000
        return [-infections, infections - 0.7 * y[1]]


def expected_cases(vaccinated):
    def rates(t, y):
        infections = TRUTH["beta"] * (1 - TRUTH["efficacy"] * vaccinated) * y[0] * y[1] / 20000
        return -infections, infections - 0.7 * y[1]

    run = solve_ivp(rates, (0, 15), (20000, TRUTH["I(0)"]), t_eval=[0, *WEEKS], rtol=1e-10)
    return -TRUTH["rho"] * np.diff(run.y[0])


def coverage(count, starts=64, profiles=True):
    """{what: the share of cases in which it covers the truth}."""
    means, covered = (
        np.array([expected_cases(x) for x in VACCINATED]),
        collections.defaultdict(list),
    )
    for seed in range(count):
        cases = np.random.default_rng(seed).poisson(means)
        table = {"week": np.tile(WEEKS, 3), "village": np.repeat(list("ABC"), len(WEEKS))}
        table |= {"share": np.repeat(VACCINATED, len(WEEKS)), "cases": cases.ravel()}
        design = {"replicate": "village", "conditions": {"vaccinated": "share"}}
        data = ee.read_series(table, "week", {CASES: "cases"}, between=(1, FITTED_WEEKS), **design)
        options = {"start": 0, "shared": ["I(0)"], "starts": starts, "progress": False}
        fit = ee.fit(Village(), data, FREE, "poisson", seed, **options)
        kinds = {"standard error": fit.intervals()}
        kinds |= {"profile": fit.profile_intervals()} if profiles else {}
        for kind, intervals in kinds.items():
            for name, (lower, upper) in intervals.items():
                covered[f"{name}, {kind} interval"].append(lower <= TRUTH[name] <= upper)
        band, later = fit.predict(WEEKS[FITTED_WEEKS:], observations=True), cases[:, FITTED_WEEKS:]
        inside = (band["lower"] <= later.ravel()) & (later.ravel() <= band["upper"])
        covered["later counts, band"].extend(inside)
    return {what: float(np.mean(hits)) for what, hits in covered.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="how many experiments")
    shares = coverage(parser.parse_args().count)
    for what, share in shares.items():
        print(f"{what}: covers the truth in {share:.1%}")
    raise SystemExit(not all(0.90 <= share <= 0.99 for share in shares.values()))


if __name__ == "__main__":
    main()
