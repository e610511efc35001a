import io

import decay
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import ecoepi_jax as ee


def test_data_fit_band_and_residuals_are_drawn():
    values = np.where(np.arange(25) == 20, 0, decay.noisy())
    fit = decay.fit(values, zeros="omit")
    top, bottom = ee.plot.fit(fit).axes
    points, curve = top.lines
    assert_array_equal(points.get_ydata(), values)
    a, start = fit.parameters.values()
    assert_allclose(curve.get_ydata(), start * np.exp(a * (curve.get_xdata() - 1990)), rtol=1e-6)
    assert len(top.collections) == 1
    assert top.get_ylim()[0] < 0  # the zero is in sight
    assert_array_equal(bottom.lines[-1].get_ydata(), fit.residuals[:, 0])


def test_each_replicate_has_a_panel_and_its_label_stays_text():
    jars = ["$\\bad$"] * 25 + ["B"] * 25
    table = {"jar": jars, "t": [*decay.TS] * 2, "N": [*decay.noisy(0), *decay.noisy(1)]}
    fit = ee.fit(decay.MODEL, ee.read_series(table, replicate="jar"), decay.FREE, starts=16)
    figure = ee.plot.fit(fit, log=False)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert_array_equal(figure.axes[1].lines[0].get_ydata(), decay.noisy(1))
