"""Exponential decay, whose fit is a regression with known answers; one compilation serves all."""

import numpy as np

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text

TEXT = """
[equations]
N = "a*b*N + q*N^2"
[parameters]
a = -1
b = 1
q = 0
[initial]
N = 10
"""
MODEL = model_from_text(TEXT)
FREE = {"a": (-2, 2), "N(0)": (1, 1000)}
TS = np.sort(np.random.default_rng(1).uniform(0, 10, 25)).round(3)
TS = 1990 + TS - TS[0]
ELAPSED = TS - TS[0]
MEANS = 200 * np.exp(-0.3 * ELAPSED)


def noisy(seed=0, sigma=0.1):
    return MEANS * np.exp(sigma * np.random.default_rng(seed).standard_normal(len(TS)))


def series(values):
    return ee.read_series({"t": TS, "N": values})


def fit(values, free=FREE, **options):
    return ee.fit(MODEL, series(values), free, starts=16, **options)
