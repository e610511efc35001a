import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grid_models import HUTCHINSON_FILE, Hutchinson, hutchinson_root

from ecoepi_jax._cli import grids, run, sweep
from ecoepi_jax._tiles.store import Store


@pytest.fixture
def ecoepi(tmp_path, monkeypatch, capsys):
    """Runs a command on Hutchinson's equation in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(HUTCHINSON_FILE)

    def command(line, code=0):
        name, *arguments = line.split()
        assert run([name, "model.toml", *arguments]) == code, capsys.readouterr()
        printed = capsys.readouterr()
        return printed.err if code else printed.out

    return command


def rows_of(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_a_map_prints_its_regimes_and_where_they_hold(ecoepi, tmp_path):
    rows = rows_of(ecoepi("map --vary r=0.1:2:20 --plot map.png"))
    assert {"N 20 15 5 0", "none 20 0 20 0", "N 15 75.0%", "nothing stable 5 25.0%"} <= set(rows)
    assert rows[-2:] == ["0.1 1.5 N", "1.6 2 nothing stable"]
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_a_maps_json_holds_the_arrays(ecoepi):
    data = json.loads(ecoepi("map --vary r=0.5:2:3 --log r --set tau=2 --community N --json"))
    assert (data["format_version"], data["parameters"]["tau"]) == (1, 2)
    assert data["regimes"] == {"N": 1, "nothing stable": 2}
    assert data["coords"]["r"]["data"] == pytest.approx([0.5, 1, 2])
    assert data["variables"]["abscissa"]["dims"] == ["community", "r"]
    roots = hutchinson_root(np.array([0.5, 1, 2]), 2)
    assert data["variables"]["abscissa"]["data"][0] == pytest.approx(roots.real)


def test_every_file_format_holds_the_same_map(ecoepi, tmp_path, monkeypatch):
    line = "map --vary r=0.2:2:5 --vary tau=0.5:2:4 --out map."
    printed = ecoepi(line + "nc")
    monkeypatch.setattr(grids, "_CELLS_READ_AT_ONCE", 6)
    assert ecoepi(line + "zarr") == ecoepi(line + "csv") == printed
    result = xr.load_dataset("map.nc")
    xr.testing.assert_equal(xr.open_zarr("map.zarr"), result)
    table = pd.read_csv("map.csv", comment="#", index_col=["community", "r", "tau"])
    np.testing.assert_allclose(table["abscissa"], result.abscissa.values.ravel(), rtol=1e-13)
    assert '# parameters: {"r": 1.0' in (tmp_path / "map.csv").read_text()


def test_a_sweep_counts_its_outcomes(ecoepi, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "chosen_model", lambda *_: Hutchinson())  # which others compile
    line = "sweep --vary r=0.9:1.1:32 --vary tau=0.2:2:2 --time 600 --memory 60kB"  # tiles of 32
    data = json.loads(ecoepi(f"{line} --json --out sweep.nc --plot sweep.svg"))
    assert {"outcome": "steady", "survivors": "N", "cells": 32} in data["outcomes"]
    assert data["sizes"] == {"r": 32, "tau": 2, "state": 1} and "variables" not in data
    assert (xr.load_dataset("sweep.nc").outcome.sel(tau=2) == "cycle").all()
    assert "<svg" in (tmp_path / "sweep.svg").read_text()


def test_initial_values_give_basins(ecoepi):
    assert "steady, N: N = 10 8 100.0%" in rows_of(ecoepi("sweep --vary N(0)=1:20:8 --time 200"))


def test_cells_come_from_a_table_or_from_sobol_samples(ecoepi, tmp_path):
    (tmp_path / "sets.csv").write_bytes(b'\xef\xbb\xbf"","r", tau\r\n"1",1,1\r\n"2",1, 2\r\n')
    data = json.loads(ecoepi("map --table sets.csv --json"))
    assert data["variables"]["regime"] == {"dims": ["sample"], "data": ["N", "nothing stable"]}
    data = json.loads(ecoepi("map --vary r=0:2 --vary tau=1:3 --sobol 16 --json"))
    assert (np.histogram(data["coords"]["tau"]["data"], 16, (1, 3))[0] == 1).all()


def test_a_table_may_come_from_a_spreadsheet_with_decimal_commas(ecoepi, tmp_path):
    (tmp_path / "sets.csv").write_text("Sätze\nr;tau (days)\n1,250;2\n", encoding="cp1252")
    data = json.loads(ecoepi("map --table sets.csv --decimal , --json"))
    assert [data["coords"][name]["data"] for name in ("r", "tau")] == [[1.25], [2]]


def test_ctrl_c_says_how_to_continue(ecoepi, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Store, "write", interrupt)
    assert "same command continues" in ecoepi("map --vary r=1:2:4 --out run.zarr", code=130)


@pytest.mark.parametrize("name", ["map", "sweep"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Say what to vary"),
        ("--vary R=0:1", "Did you mean 'r'"),
        ("--vary tau=-1:1", "delay of -1"),
        ("--vary r=0:1:1e12", "the limit is"),
        ("--vary r=1:2:9999 --vary K=1:2:9999 --memory 1GB", "--out run.zarr"),
        ("--vary r=0:1 --log r", "start above zero"),
        ("--vary r=0:1 --log K", "Unknown range 'K'"),
        ("--vary r=0:1:5 --sobol 8", "--sobol counts"),
        ("--vary r=0:1 --vary K=1:2 --vary tau=1:2 --plot a.png", "one or two axes"),
        ("--vary r=0:1 --out a.xlsx", ".csv or .nc or .zarr"),
        ("--vary r=0:1 --workers 2 --scheduler unused", "not both"),
        ("--vary r=0:1 --table sets.csv", "Leave out --vary"),
        ("--table missing.csv", "Cannot read missing.csv"),
    ],
)
def test_bad_options_exit_with_2(ecoepi, name, arguments, message):
    assert message in ecoepi(f"{name} {arguments}", code=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Cannot read sets.csv"),
        ("r,tau\n", "r has no values"),
        ("r,tau\n1,2\n1,two\n", "row 2 has no number for tau"),
        ("r,tau\n1,2\n1\n", "row 2 has no number for tau"),
        ("r,tau\n1,5,2\n", "Cannot read sets.csv"),
        ("r;tau\n1,250;2\n", "Give --decimal '.' for the first"),
    ],
)
def test_a_bad_table_exits_with_2(ecoepi, tmp_path, text, message):
    (tmp_path / "sets.csv").write_text(text)
    assert message in ecoepi("map --table sets.csv", code=2)
