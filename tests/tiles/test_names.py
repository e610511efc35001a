"""Parameters with the names that a result uses itself."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecoepi_jax as ee
from ecoepi_jax._cli import run

# N tends to `state` at the rate `period`; the other parameters only take names.
FILE = """
[equations]
N = "period*(state - N)*frequency*sample*time*period_"
[parameters]
period = 1
state = 2
frequency = 1
sample = 1
time = 1
period_ = 1
[initial]
N = 1
"""
GRID = {"period": [0.5, 1.0, 2.0], "state": [2.0, 3.0]}


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.toml").write_text(FILE)
    return ee.load_model(tmp_path / "model.toml")


def test_a_sweep_varies_them_under_other_names_and_resumes(model, tmp_path):
    for store in (None, tmp_path / "run.zarr", tmp_path / "run.zarr"):
        with pytest.warns(ee.ResultWarning, match="its own '(period|state)'"):
            result = ee.sweep(model, GRID, [0, 1], store=store)
        assert result.final.dims == ("period__", "state_", "state")
        exact = result.state_ + (1 - result.state_) * np.exp(-result.period__)
        np.testing.assert_allclose(result.final.sel(state="N"), exact.T, rtol=1e-6)
        assert json.loads(result.renamed) == {"period": "period__", "state": "state_"}
    ax = ee.plot.sweep(xr.open_zarr(store), "final").axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("period (parameter)", "state (parameter)")


def test_a_table_keeps_the_order_of_its_columns_in_a_picture(model, tmp_path):
    table = pd.DataFrame({"sample": [1.0, 2.0], "frequency": [3.0, 5.0], "state": [1.0, 2.0]})
    with pytest.warns(ee.ResultWarning, match="its own '(sample|frequency)'"):
        result = ee.stability_map(model, table, "N", store=tmp_path / "map.zarr")
    np.testing.assert_allclose(result.abscissa[0], -result.sample_ * result.frequency_)
    ax = ee.plot.regimes(xr.open_zarr(tmp_path / "map.zarr")).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("sample (parameter)", "frequency (parameter)")


def test_a_name_that_this_result_does_not_use_stays_and_is_drawn(model):
    result = ee.stability_map(model, {"state": [1, 2], "time": [1, 2]}, "N")
    ax = ee.plot.stability_map(result).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), "renamed" in result.attrs) == ("state", "time", False)


def test_the_command_says_so_in_its_output_and_its_files(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = "sweep model.toml --vary period=0.5:2:3 --vary state=2:3:2 --time 1 --out a.csv"
    assert run(line.split()) == 0
    printed = capsys.readouterr()
    assert "period from 0.5 to 2" in printed.out and "state is 'state_'" in printed.err
    assert '# renamed: {"period": "period__"' in (tmp_path / "a.csv").read_text()
    assert pd.read_csv("a.csv", comment="#")["period__"].unique().tolist() == [0.5, 1.25, 2]
    assert run([*line.split(), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["renamed"]["state"] == "state_"
