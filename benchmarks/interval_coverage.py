"""How often 95% intervals cover the truth, on simulated zhou-cui data with 10% noise.

Each data set has all three states at 41 times up to t = 200. beta and tau are fitted from wide
bounds. Exits with 1 unless every kind of interval covers in 90% to 99% of the data sets.
"""

import argparse
import collections

import numpy as np

import ecoepi_jax as ee

TRUTH = {"beta": 0.0015, "tau": 1.0}
FREE = {"beta": (0.0003, 0.01), "tau": (0.1, 5.0)}
TS = np.linspace(0, 200, 41)
NOISE = 0.1


def coverage(count):
    """{(kind of interval, parameter): the number of data sets in which it covers the truth}."""
    model = ee.models.ZhouCui(**TRUTH)
    means = np.asarray(ee.simulate(model, TS, rtol=1e-11).ys)
    ignorant = model.replace(**{name: upper for name, (_, upper) in FREE.items()})
    covered = collections.Counter()
    for seed in range(count):
        values = means * np.exp(NOISE * np.random.default_rng(seed).standard_normal(means.shape))
        data = ee.read_series({"t": TS, **dict(zip(model.states, values.T, strict=True))})
        fit = ee.fit(ignorant, data, FREE, noise="lognormal", seed=seed, progress=False)
        kinds = {"standard error": fit.intervals(), "profile": fit.profile_intervals()}
        for kind, intervals in kinds.items():
            for name, (lower, upper) in intervals.items():
                covered[kind, name] += lower <= TRUTH[name] <= upper
    return covered


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="how many data sets")
    count = parser.parse_args().count
    covered = coverage(count)
    for (kind, name), hits in covered.items():
        print(f"{name}, {kind} interval: covers the truth in {hits} of {count}")
    raise SystemExit(not all(0.90 <= hits / count <= 0.99 for hits in covered.values()))


if __name__ == "__main__":
    main()
