import decay
import jax
import numpy as np
import pytest
from decay import ELAPSED, MEANS, MODEL, noisy
from numpy.testing import assert_allclose
from scipy import stats

import ecoepi_jax as ee

TRUTH = MODEL.replace(a=-0.3, **{"N(0)": 200})
COUNTS = np.round(noisy())


@pytest.mark.parametrize(
    ("options", "distribution"),
    [
        ({"noise": "normal", "sigma": 7}, stats.norm(MEANS, 7)),
        ({"noise": "normal"}, stats.norm(MEANS, np.sqrt(np.mean((COUNTS - MEANS) ** 2)))),
        ({"noise": "lognormal", "sigma": {"N": 0.2}}, stats.lognorm(0.2, scale=MEANS)),
        ({"noise": "poisson"}, stats.poisson(MEANS)),
        ({"noise": "negative-binomial", "dispersion": 3}, stats.nbinom(3, 3 / (3 + MEANS))),
    ],
)
def test_densities_agree_with_scipy(options, distribution):
    density = getattr(distribution, "logpmf", None) or distribution.logpdf
    found = ee.log_likelihood(TRUTH, decay.series(COUNTS), **options)
    assert_allclose(found, density(COUNTS).sum(), rtol=1e-6)


def test_jit_vmap_and_grad_with_a_gap_and_a_failure():
    values = np.where(np.arange(len(MEANS)) == 3, np.nan, noisy())
    data, residuals = decay.series(values), np.log(values / MEANS)

    def density(x):
        return ee.log_likelihood(TRUTH, data, {"a": x[0], "q": x[1]}, sigma=x[2])

    points = np.array([[-0.3, 0, 0.1], [-0.3, 1, 0.1]])  # the second blows up
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(density)))(points)
    assert_allclose(slopes[0, 0], np.nansum(residuals * ELAPSED) / 0.1**2, rtol=1e-5)
    assert_allclose(slopes[0, 2], np.nansum(residuals**2 / 0.1**3 - 1 / 0.1), rtol=1e-5)
    assert found[1] == -np.inf and np.isfinite(slopes).all()


def test_a_failed_direct_call_is_minus_infinity():
    assert ee.log_likelihood(TRUTH.replace(q=1), decay.series(COUNTS)) == -np.inf


def test_the_negative_binomial_needs_its_dispersion():
    with pytest.raises(ee.InputError, match="dispersion="):
        ee.log_likelihood(TRUTH, decay.series(COUNTS), noise="negative-binomial")
