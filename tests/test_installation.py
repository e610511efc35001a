"""What installing the package promises. `.ci/run` runs this on the lowest versions too."""

import re
import sys
import tomllib
from pathlib import Path

import cloudpickle
import diffrax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ecoepi_jax as ee
from ecoepi_jax._cli import run
from ecoepi_jax._tiles import cluster

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
TS = np.linspace(0, 4, 9)
LOGISTIC = 1 / (1 + 9 * np.exp(-0.7 * TS))


def test_every_install_command_names_a_clone_or_a_dependency():
    """The package is on no index, so pip cannot find it by name."""
    patterns = ["*.md", "docs/*.md", "notebooks/*.ipynb", "src/**/*.py", "benchmarks/*.py"]
    text = "".join(file.read_text("utf-8") for p in patterns for file in ROOT.glob(p))
    named = set(re.findall(r"pip install (?:-\S+ )*'?([^\s'`]+)", text))
    requirements = {name for extra in EXTRAS.values() for name in extra}
    assert "." in named
    assert named <= {".", "git+URL", *(f".[{extra}]" for extra in EXTRAS), *requirements}
    assert [name for name in requirements if name.startswith(PROJECT["name"])] == []
    assert set(EXTRAS["cluster"]) <= set(EXTRAS["test"])


def test_without_dask_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ee.InputError, match=re.escape(f"pip install '{EXTRAS['cluster'][0]}'")):
        cluster._distributed()


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = '[equations]\nN = "r*N*(1 - N/K)"\n[parameters]\nr = 0.7\nK = 1\n[initial]\nN = 0.1\n'
    Path("model.toml").write_text(text)
    return ee.load_model("model.toml")


def test_a_solver_from_diffrax_on_a_pickled_model(model):
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert_allclose(ee.simulate(copy, TS, solver=diffrax.Dopri5())["N"], LOGISTIC, rtol=1e-6)


def test_a_fit_to_a_workbook(model):
    counts = LOGISTIC * np.exp(1e-4 * (-1) ** np.arange(len(TS)))
    pd.DataFrame({"t": TS, "N": counts}).to_excel("counts.xlsx", index=False, engine="openpyxl")
    line = "fit model.toml counts.xlsx --free r=0.1:2 --starts 2 --out fit.toml --plot fit.png"
    assert run(line.split()) == 0
    assert_allclose(ee.load_model("fit.toml").parameters["r"], 0.7, rtol=1e-3)


def test_stores_netcdf_and_pictures(model):
    for suffix in ("zarr", "nc"):
        line = f"sweep model.toml --vary r=0.7:1:2 --vary K=1:2:2 --time 4 --out sweep.{suffix}"
        assert run([*line.split(), "--plot", "sweep.svg"]) == 0
    stored, saved = xr.open_zarr("sweep.zarr", chunks=None), xr.load_dataset("sweep.nc")
    assert_allclose([stored.final[0, 0, 0], saved.final[0, 0, 0]], LOGISTIC[-1], rtol=1e-5)
    assert stored.outcome.values.tolist() == saved.outcome.values.tolist()
    grid = {"r": [0.5, 1.0], "K": [1.0, 2.0]}
    result = ee.stability_map(model, grid, store="map.zarr", progress=True)
    assert (result.regime == "N").all()
    axes = ee.plot.regimes(result).add_subplot()
    assert ee.plot.stability_map(result, "N", ax=axes) is axes.figure


def test_a_report(model, capsys):
    assert run(["analyze", "model.toml", "--report", "report.html"]) == 0
    assert "stable" in capsys.readouterr().out
    assert "<math" in Path("report.html").read_text("utf-8")
