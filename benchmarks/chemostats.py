"""Multiple shooting on two rotifer-alga chemostats of Blasius et al. (2020), and its forecasts.

The model has nitrogen (not measured), algae and rotifers. C1 has a constant medium; that of C8 is
switched, and is an input. The argument is the folder with chemostat-C1.csv and chemostat-C8.csv.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import ecoepi_jax as ee

FREE = {"bA": (0.6, 6), "yA": (0.003, 0.3), "g": (0.001, 1), "KR": (0.01, 10), "bR": (0.5, 10)}
FREE |= {"m": (0.01, 2), "N(0)": (0.1, 200), "A(0)": (0.05, 10), "R(0)": (0.5, 100)}
OFFSET = 0.2  # half of one rotifer in a sample, added before taking logarithms
# The chemostat, the last day that is fitted, the segments' length and the starts in a round.
CASES = [("C1", None, 10, 16), ("C1", 300, 10, 8), ("C8", 150, 16, 8)]


class Chemostat(ee.Model):
    medium: ee.Input
    bA: float = 3.3
    yA: float = 0.03
    g: float = 0.05
    KR: float = 0.5
    bR: float = 2.0
    m: float = 0.15
    states = ("N", "A", "R")
    initial = (10.0, 1.0, 5.0)

    def rates(self, t, y, past):
        (N, A, R), dilution = y, 0.55
        uptake, grazing = self.bA * N / (4.3 + N) * A, A / (self.KR + A) * R
        return [
            dilution * (self.medium(t) - N) - uptake / self.yA,
            uptake - self.g * grazing - dilution * A,
            self.bR * grazing - (dilution + self.m) * R,
        ]


def report(path, last, segment, starts):
    def read(*days):
        return ee.read_series(path, "time", {"A": "algae", "R": "rotifers"}, between=days)

    model = Chemostat(ee.Input.read(path, "time", "external medium", hold=True))
    options = {"segment": segment, "zeros": OFFSET, "sigma": "each", "starts": starts}
    fit = ee.fit(model, read(None, last), FREE, **options)
    print(f"\n{path.name}, to day {fit.data.ts[-1]:.0f}\n{fit}", flush=True)
    if last is None:
        return
    later = read(last + 1e-6, last + segment)
    forecast = fit.predict(later.ts, observations=True)
    for name in later.names:
        band, known = forecast[forecast["series"] == name], np.isfinite(later[name])
        logs, usual = np.log(later[name] + OFFSET), np.nanmean(np.log(fit.data[name] + OFFSET))
        misses = logs - np.log(band["fitted"].to_numpy() + OFFSET)
        skill = 1 - np.nansum(misses**2) / np.nansum((logs - usual) ** 2)
        inside = ((band["lower"] <= later[name]) & (later[name] <= band["upper"]))[known].mean()
        print(f"{name}, next {segment} days: R squared {skill:.2f}, {inside:.0%} in the 95% band")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", ee.ResultWarning)  # each fit prints its own
    for name, *case in CASES:
        report(folder / f"chemostat-{name}.csv", *case)


if __name__ == "__main__":
    main()
