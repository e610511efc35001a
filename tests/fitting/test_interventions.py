"""Events and inputs in fits, against closed forms. The data are simulated."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text

CULLED = model_from_text("""
[equations]
N = "r*food*N"
[parameters]
r = 0.5
p = 0.1
t_cull = 1
[initial]
N = 10
[inputs]
food = { times = [0, 8], values = [1, 0.5], hold = true }
[[events]]
at = ["t_cull"]
set = { N = "(1 - p)*N" }
""")


def test_the_time_of_a_cull_is_fitted_from_accumulated_catches():
    def total(t, cull, share):
        """The integral of food*N, which is the growth of N over r."""
        size = lambda t: 10 * np.exp(0.2 * np.minimum(t, 8) + 0.1 * np.maximum(t - 8, 0))  # noqa: E731
        return (size(t) - share * np.maximum(size(t) - size(cull), 0)) / 0.2

    ends = np.arange(0.0, 13)
    catches = [np.diff(total(ends, 4.3, share)) for share in (0, 0.7)]
    table = {"t": [*ends[1:]] * 2, "pond": np.repeat(["control", "culled"], 12)}
    table["catch"] = np.concatenate(catches)
    data = ee.read_series(table, "t", {"accumulated(food*N)": "catch"}, replicate="pond")
    free = {"r": (0.01, 1), "p": (0.05, 0.95), "t_cull": (0.5, 11)}
    fit = ee.fit(CULLED, data, free, start=0, given={"p[control]": 0}, sigma=0.05, starts=16)
    assert_allclose(list(fit.parameters.values()), [0.2, 0.7, 4.3], rtol=1e-6)


def test_a_short_influx_is_not_stepped_over_between_monthly_counts():
    model = ee.load_model(Path(__file__).parents[1] / "cases/influx.toml")
    days = np.arange(0.0, 1000, 30)
    arrived = 100 * np.expm1(0.002) / 0.002 * np.exp(-0.002 * (days - 200)) * (days > 201)
    data = ee.read_series({"day": days, "N": np.exp(-0.002 * days) + arrived})
    fit = ee.fit(model, data, {"x": (1, 1000), "d": (1e-4, 0.1)}, sigma=0.05, starts=8)
    assert_allclose(list(fit.parameters.values()), [100, 0.002], rtol=1e-6)
    assert_allclose(fit.predict([1000])["N"], 20.3451902, rtol=1e-6)
