import numpy as np
import pytest

import ecoepi_jax as ee

RANGES = {"r": (-1, 3), "N(0)": (1e-3, 1e5)}


def test_every_stripe_of_each_range_holds_one_point():
    table = ee.sobol(RANGES, 64, log=["N(0)"])
    assert list(table.columns) == ["r", "N(0)"]
    assert (np.histogram(table["r"], np.linspace(-1, 3, 65))[0] == 1).all()
    assert (np.histogram(table["N(0)"], np.geomspace(1e-3, 1e5, 65))[0] == 1).all()


@pytest.mark.filterwarnings("error")
def test_the_seed_fixes_the_points_and_more_points_extend_them():
    assert ee.sobol(RANGES, 100).head(10).equals(ee.sobol(RANGES, 10))
    assert not ee.sobol(RANGES, 10, seed=1).equals(ee.sobol(RANGES, 10))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ranges": {}}, "must map names"),
        ({"ranges": {"r": (1, 1)}}, "lower one first"),
        ({"ranges": {"r": (0, np.inf)}}, "two finite numbers"),
        ({"ranges": {"r": (0, 1, 5)}}, "two finite numbers"),
        ({"ranges": {"r": 3}}, "two finite numbers"),
        ({"count": 0}, "count is .* a whole number"),
        ({"count": 2.5}, "count is .* a whole number"),
        ({"count": 10**12}, "count is .* a whole number"),
        ({"seed": -1}, "seed is -1"),
        ({"log": "r"}, "must be positive"),
        ({"log": ["R"]}, "Did you mean 'r'"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ee.InputError, match=message):
        ee.sobol(**{"ranges": RANGES, "count": 8, **arguments})
