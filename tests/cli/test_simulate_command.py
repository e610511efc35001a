import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ecoepi_jax._cli import run

# With p = 0 and q = 1 this is x' = -x(t - 1), and with p = 1 and q = 0 it blows up at t = 1.
MODEL = """
signed = ["x"]
[equations]
x = "p*x^2 - q*x(t - tau)"
[parameters]
p = 0
q = 1
tau = 1
[initial]
x = 1
"""


@pytest.fixture(autouse=True)
def _in_a_folder_with_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(MODEL)


def simulate(more):
    return run(f"simulate m.toml --time 0:3:4 {more}".split())


def test_json_holds_the_closed_form(capsys):
    assert simulate("--set x(0)=6 --rtol 1e-10 --json") == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["format_version"], result["status"], result["rtol"]) == (1, "ok", 1e-10)
    assert result["ts"] == [0, 1, 2, 3]
    np.testing.assert_allclose(result["ys"], [[6], [0], [-3], [-1]], atol=1e-8)


def test_files_hold_the_run_and_its_origin(capsys, tmp_path):
    assert simulate("--out a.csv --plot a.png --phase b.svg") == 0
    assert "-0.1666667" in capsys.readouterr().out
    assert simulate("--out a.nc") == 0
    table, dataset = pd.read_csv("a.csv", comment="#"), xr.load_dataset("a.nc")
    np.testing.assert_allclose(table["x"], [1, 0, -1 / 2, -1 / 6], atol=1e-8)
    np.testing.assert_allclose(dataset["x"].sel(t=3), -1 / 6, atol=1e-8)
    assert json.loads(dataset.attrs["parameters"]) == {"p": 0, "q": 1, "tau": 1}
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "b.svg").read_text()


def test_a_failure_exits_with_1_and_keeps_the_old_file(capsys, tmp_path):
    (tmp_path / "a.csv").write_text("precious")
    assert simulate("--set p=1 --set q=0 --out a.csv") == 1
    assert capsys.readouterr().err.startswith("Error: ")
    assert (tmp_path / "a.csv").read_text() == "precious"


def test_a_negative_delay_exits_with_2(capsys):
    assert simulate("--set tau=-1") == 2
    assert "tau" in capsys.readouterr().err
