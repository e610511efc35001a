import json

import numpy as np
import pytest
import xarray as xr
from grid_models import Hutchinson, Quintic, hutchinson_root

import ecoepi_jax as ee

GRID = {"tau": np.linspace(3, 0.1, 13), "K": [1e-3, 1e6], "r": np.linspace(0.2, 2, 11)}


@pytest.fixture(scope="module")
def result():
    return ee.stability_map(Hutchinson(), GRID, memory="100kB")  # several ragged tiles


def test_every_cell_has_the_root_of_its_own_parameters(result):
    assert result.abscissa.dims == ("community", "tau", "K", "r")
    assert result.community.values.tolist() == ["none", "N"]
    root = xr.apply_ufunc(hutchinson_root, result.r, result.tau)
    inside = result.sel(community="N")
    assert abs(inside.abscissa - root.real).max(skipna=False) < 1e-8
    assert abs(inside.frequency - abs(root.imag)).max(skipna=False) < 1e-8
    assert (inside.unstable_roots == 2 * (result.r * result.tau > np.pi / 2)).all()
    assert abs(result.abscissa.sel(community="none") - result.r).max(skipna=False) < 1e-12
    assert (result.equilibria == 1).all() and (result.status == 0).all()


def test_the_regime_names_the_stable_community(result):
    expected = xr.where(result.r * result.tau < np.pi / 2, "N", "nothing stable")
    assert (result.regime == expected).all()


def test_a_table_gives_a_cell_for_each_row():
    table = ee.sobol({"r": (0.2, 2), "tau": (0.1, 3)}, 50)
    result = ee.stability_map(Hutchinson(), table, "N")
    assert result.abscissa.dims == ("community", "sample")
    np.testing.assert_array_equal(result.r, table["r"])
    root = hutchinson_root(table["r"], table["tau"])
    np.testing.assert_allclose(result.abscissa[0], np.real(root), atol=1e-8)


def test_the_regime_tells_bistability_extinction_and_ignorance_apart():
    with pytest.warns(ee.ResultWarning, match=r"3 of 6 cells .*first at p = -1, q = -1") as caught:
        result = ee.stability_map(Quintic(), {"p": [-1, 0, 1], "q": [1, -1]})
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.regime.sel(q=1).values.tolist() == ["none & N & N", "unknown", "N & N"]
    assert (result.regime.sel(q=-1) == "unknown").all()
    assert result.abscissa.sel(q=-1).isnull().all()
    assert result.equilibria.sel(community="N", p=1, q=1) == 4


def test_the_two_stable_communities_of_haque_and_chattopadhyays_figure_4():
    model = ee.load_model("haque-chattopadhyay:figure-4")
    result = ee.stability_map(model, {"lam": [0.015, 0.05, 0.2]})
    assert result.regime.values.tolist() == ["S+P", "S+I & S+P", "S+I"]
    missing = result.sel(community="S+I", lam=0.015)
    assert missing.equilibria == 0 and np.isnan([missing.abscissa, missing.unstable_roots]).all()


def test_all_cells_of_the_reference_grid(shared):
    rows = np.genfromtxt(shared / "reference" / "zhou-cui-grid.csv", delimiter=",", names=True)
    grid = {name: np.unique(rows[name]) for name in ("beta", "tau")}
    result = ee.stability_map(ee.models.ZhouCui(), grid, ["P+S+I"]).sel(community="S+I+P")
    cells = result.sel({name: xr.DataArray(rows[name]) for name in grid})
    np.testing.assert_allclose(cells.abscissa, rows["rightmost_re"], atol=1e-8, rtol=0)
    np.testing.assert_allclose(cells.frequency, rows["rightmost_abs_im"], atol=1e-8, rtol=0)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_result_survives_netcdf_and_zarr(result, tmp_path):
    result.to_netcdf(tmp_path / "map.nc")
    result.to_zarr(tmp_path / "map.zarr")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "map.nc"), result)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "map.zarr").load(), result)


def test_the_result_records_its_origin(result):
    attrs = result.attrs
    assert (attrs["model"], attrs["version"]) == ("Hutchinson", ee.__version__)
    assert (attrs["kind"], attrs["format_version"]) == ("stability_map", 1)
    assert json.loads(attrs["parameters"]) == {"r": 1, "K": 10, "tau": 1}
    assert json.loads(attrs["varied"]) == ["tau", "K", "r"]
    assert "N(t - tau)" in attrs["equations"]
    flags = dict(zip(result.status.flag_values, result.status.flag_meanings.split(), strict=True))
    assert (flags[0], flags[-1]) == ("ok", "pending")
