"""The recipes of docs/recipes.md reach the right answers."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

PAGE = Path(__file__).parents[2] / "docs" / "recipes.md"

pytestmark = pytest.mark.docs


@pytest.fixture(scope="module")
def names():
    found = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S):
        exec(compile(block, str(PAGE), "exec"), found)
    return found


def test_nuts_draws_from_the_posterior_of_the_closed_form(names):
    r, a = np.meshgrid(np.linspace(0.2, 0.4, 201), np.linspace(0, 0.5, 201))
    means = 10 * np.exp((r[..., None] - a[..., None] * names["predators"]) * names["days"])
    density = np.exp(stats.poisson.logpmf(names["counts"], means).sum(-1))
    for name, values in {"r": r, "a": a}.items():
        mean = np.average(values, weights=density)
        spread = np.sqrt(np.average((values - mean) ** 2, weights=density))
        assert_allclose(names["draws"][name].mean(), mean, atol=0.25 * spread)
        assert_allclose(names["draws"][name].std(), spread, rtol=0.2)


def test_the_network_learns_the_logistic_law(names):
    densities = np.linspace(0.15, 1, 9)
    assert_allclose(jax.vmap(names["model"].growth)(densities), 0.8 * (1 - densities), atol=0.05)
