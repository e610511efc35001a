"""The pictures, of results that are made by hand so that their geometry is known."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.contour import ContourSet

import ecoepi_jax as ee


def a_map(a, b):
    """N is stable below a b = 1, and does not exist beyond a = 3."""
    abscissa = (a * b - 1).where(a < 3).expand_dims(community=["N"])
    abscissa = xr.concat(
        [xr.ones_like(abscissa).assign_coords(community=["none"]), abscissa], "community"
    )
    regime = xr.where(abscissa.sel(community="N", drop=True) < 0, "N", "nothing stable")
    return xr.Dataset(
        {"abscissa": abscissa, "equilibria": 1 * abscissa.notnull(), "regime": regime}
    )


def a_sweep(a, b):
    """N rests at 1 below a b = 1 and at 5 above it, and runs fail beyond a = 3."""
    final = xr.where(a * b < 1, 1.0, 5.0).where(a < 3)
    words = {
        "outcome": xr.where(final > 0, "steady", "failed"),
        "survivors": xr.where(final > 0, "N", "unknown"),
    }
    numbers = dict.fromkeys(("final", "minimum", "maximum", "mean"), final.expand_dims(state=["N"]))
    return xr.Dataset({**words, **numbers, "period": np.nan * final})


def axis(name, values):
    return xr.DataArray(values, coords={name: values})


PLANE = axis("a(0)", np.linspace(4, 0.1, 40)), axis("b(0)", np.geomspace(0.01, 10, 50))
LINE = PLANE[0], axis("b(0)", [1.0])
ROWS = ee.sobol({"a": (0.1, 4), "b": (0.1, 2)}, 64)
TABLE = tuple(xr.DataArray(ROWS[n].values, {n: ("sample", ROWS[n].values)}, "sample") for n in "ab")


def legend_of(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_the_labels_of_a_short_logarithmic_axis_stand_apart():
    figure = ee.plot.regimes(a_map(axis("a", np.geomspace(5e-4, 5e-3, 20)), PLANE[1]))
    FigureCanvasAgg(figure).draw()
    labels = [x for x in figure.axes[0].get_xticklabels(which="both") if x.get_text()]
    shown = [x.get_text() for x in labels if 4.9e-4 < x.get_position()[0] < 5.1e-3]
    assert shown == ["0.0005", "0.001", "0.002", "0.005"]


def test_the_boundary_lies_where_the_abscissa_is_zero():
    figure = ee.plot.stability_map(a_map(*PLANE))
    ax = figure.axes[0]
    (boundary,) = [artist for artist in ax.collections if isinstance(artist, ContourSet)]
    np.testing.assert_allclose(boundary.get_paths()[0].vertices.prod(axis=1), 1)
    assert (ax.get_title(), ax.get_xscale(), ax.get_yscale()) == ("Stability of N", "linear", "log")
    assert legend_of(figure) == ["stability boundary", "no equilibrium"]


@pytest.mark.parametrize(
    ("draw", "make", "places"),
    [
        (ee.plot.regimes, a_map, {"N": (2, 0.1), "nothing stable": (0.5, 5)}),
        (ee.plot.sweep, a_sweep, {"steady, N": (0.5, 5), "failed": (3.5, 0.1)}),
        (
            ee.plot.basins,
            a_sweep,
            {"steady, N: N = 1": (2, 0.1), "steady, N: N = 5": (0.5, 5), "failed": (3.5, 1)},
        ),
    ],
)
def test_a_cell_has_the_colour_that_the_legend_gives_its_word(draw, make, places):
    figure = draw(make(*PLANE))
    canvas, ax = FigureCanvasAgg(figure), figure.axes[0]
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    assert legend_of(figure) == list(places)
    for patch, place in zip(ax.get_legend().get_patches(), places.values(), strict=True):
        x, y = ax.transData.transform(place).astype(int)
        np.testing.assert_allclose(pixels[y, x], patch.get_facecolor(), atol=0.01)


def test_along_one_axis_the_abscissa_is_a_curve_and_each_regime_a_row():
    x, y = ee.plot.stability_map(a_map(*LINE)).axes[0].lines[-1].get_data()
    np.testing.assert_allclose(y, np.where(x < 3, x - 1, np.nan))
    labels = ee.plot.regimes(a_map(*LINE)).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["N", "nothing stable"]
    x, y = ee.plot.sweep(a_sweep(*LINE)).axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, np.select([x < 1, x < 3], [1, 5], np.nan))


def test_a_missing_period_is_no_cycle_only_where_the_run_was_decided():
    assert legend_of(ee.plot.sweep(a_sweep(*PLANE), "period")) == ["no cycle", "failed"]


def test_a_table_is_scattered():
    dots = ee.plot.sweep(a_sweep(*TABLE), "mean", "N").axes[0].collections[0]
    np.testing.assert_allclose(dots.get_offsets(), ROWS[ROWS["a"] < 3])
    assert legend_of(ee.plot.stability_map(a_map(*TABLE))) == ["no equilibrium"]


def test_a_community_that_never_exists_is_drawn_as_such():
    result = a_map(*PLANE).sel({"community": "N", "a(0)": slice(4, 3.5)})
    assert legend_of(ee.plot.stability_map(result)) == ["no equilibrium"]


def test_a_huge_grid_is_thinned():
    wide = a_map(axis("a", np.linspace(0.1, 4, 50_000)), axis("b", [1.0, 2.0]))
    assert ee.plot.regimes(wide).axes[0].collections[0].get_array().size <= 2 * 1200


def test_what_cannot_be_drawn_is_refused():
    result = a_map(*PLANE)
    with pytest.raises(ee.InputError, match="Choose a slice"):
        ee.plot.regimes(result.expand_dims(c=[1, 2]))
    with pytest.raises(ee.InputError, match="Unknown community 'P'"):
        ee.plot.stability_map(result, "P")
    with pytest.raises(ee.InputError, match="Dataset that sweep returns"):
        ee.plot.basins(result)
    with pytest.raises(ee.InputError, match="Unknown variable 'average'"):
        ee.plot.sweep(a_sweep(*PLANE), "average")
