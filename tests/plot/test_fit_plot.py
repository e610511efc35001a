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


def test_dates_limits_restarts_and_a_forecast_are_drawn():
    dates = np.datetime64("2023-12-20") + np.arange(25)
    values = [*decay.noisy()[:-1], "<40"]
    data = ee.read_series({"date": dates, "N (per ml)": np.array(values, object)})
    fit = ee.fit(decay.MODEL, data, decay.FREE, starts=8, segment=13)
    top, _ = ee.plot.fit(fit, later=[20, 30]).axes
    points, curve, limit = top.lines
    assert_array_equal(points.get_xdata(), dates)
    assert np.isnan(points.get_ydata()[-1])
    assert (limit.get_marker(), limit.get_ydata().tolist()) == ("v", [40])
    assert_array_equal(curve.get_xdata()[np.isnan(curve.get_ydata())], dates[[13]])
    assert curve.get_xdata()[-1] == np.datetime64("2024-01-19")
    assert "per ml" in top.get_ylabel()


def test_many_replicates_are_titled_and_sorted_by_treatment():
    doses = np.repeat([20.0, 10] * 3, 4)
    ts = np.tile(np.arange(4.0), 6)
    counts = doses * np.exp(-0.2 * ts + 0.01 * (-1) ** ts)
    table = {"jar": np.repeat(list("ABCDEF"), 4), "t": ts, "dose": doses, "N": counts}
    data = ee.read_series(table, replicate="jar", conditions={"N(0)": "dose"})
    figure = ee.plot.fit(ee.fit(decay.MODEL, data, {"a": (-1, 1)}, starts=8))
    titles = [ax.get_title() for ax in figure.axes[:6]]
    assert titles == [f"jar {jar}\nN(0) = {10 if jar in 'BDF' else 20}" for jar in "BDFACE"]
    assert_array_equal(figure.axes[0].lines[0].get_ydata(), counts[4:8])
