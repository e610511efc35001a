"""The promises to users of 0.1.0 (commit f332024), which wrote everything in `0.1.0/`, and of
0.2.0 (commit 67754cc) and 0.3.0 (commit 9917c39), whose files have the same formats.

If a test here fails, mend the code: the record is never edited.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from release import survey

import ecoepi_jax as ee

RELEASE = Path(__file__).with_name("0.1.0")
RECORD = json.loads((RELEASE / "interface.json").read_text())
each_interface = pytest.mark.parametrize(
    "record",
    [
        pytest.param(json.loads(file.read_text()), id=file.parent.name)
        for file in sorted(RELEASE.parent.glob("*/interface.json"))
    ],
)


@pytest.fixture(autouse=True)
def copy_of_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "files"))


def accepts_every_call(old, new):
    """Whether a function with the `new` parameters does what one with the `old` ones did."""

    def read(parameters):
        parts = (text.replace("=", " ", 1).split(" ", 2) for text in parameters)
        return {
            kind if kind.startswith("VAR") else name: (kind, place, default)
            for place, (kind, name, *default) in enumerate(parts)
        }

    old, new = read(old), read(new)
    for name, (kind, place, default) in old.items():
        if name not in new or (default and new[name][2] != default):
            return False
        if kind.startswith("POSITIONAL") and new[name][:2] != (kind, place):
            return False
    return all(new[name][2] or name.startswith("VAR") for name in new.keys() - old.keys())


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (["POSITIONAL a", "POSITIONAL b=1", "POSITIONAL c=2"], True),
        (["POSITIONAL a=0", "POSITIONAL b=1"], True),
        (["POSITIONAL a"], False),
        (["POSITIONAL a", "POSITIONAL b=2"], False),
        (["POSITIONAL a", "POSITIONAL c=2", "POSITIONAL b=1"], False),
        (["POSITIONAL a", "KEYWORD_ONLY b=1"], False),
        (["POSITIONAL a", "POSITIONAL b=1", "KEYWORD_ONLY c"], False),
    ],
)
def test_only_additions_count_as_compatible(new, accepted):
    assert accepts_every_call(["POSITIONAL a", "POSITIONAL b=1"], new) == accepted


@each_interface
def test_names_and_signatures(record):
    today = survey.names()
    assert sorted(record["names"].keys() - today.keys()) == []
    changed = {
        name: (old, today[name])
        for name, old in record["names"].items()
        if old is not None
        and not name.endswith(".__getitem__")  # in x[key], the parameter's name never shows
        and (today[name] is None or not accepts_every_call(old, today[name]))
    }
    assert changed == {}


@each_interface
def test_commands_and_flags(record):
    today = survey.flags()
    assert {flag: today.get(flag) for flag in record["flags"]} == record["flags"]
    commands = {flag.split()[0] for flag in record["flags"]}
    added = [flag for flag in today.keys() - record["flags"].keys() if flag.split()[0] in commands]
    assert [flag for flag in added if today[flag][-1]] == [], "a new flag must be optional"


@pytest.mark.parametrize("line", RECORD["json"])
def test_json_keys(line):
    assert sorted(set(RECORD["json"][line]) - set(survey.json_keys(line))) == []


@pytest.mark.parametrize("name", ["model.toml", "saved.toml"])
def test_model_files_keep_their_meaning(name):
    model, run = ee.load_model(name), ee.read_series("run.csv")
    assert (model.name, model.states) == ("Delayed SI, with a β", ("S", "I"))
    assert list(model.signed) == ["I"]
    assert model.parameters == {"r": 0.5, "K": 100, "β": 0.01, "alpha": 0.02, "d": 0.2, "tau": 1}
    incidence = model.incidence(0.0, np.array([60.0, 1.0]), lambda state, delay: 50.0)
    assert_allclose(incidence["I"], 0.01 * 60 * 50 / (1 + 0.02 * 50))
    solution = ee.simulate(model, np.linspace(0, 20, 11))
    assert_allclose(solution.ys.T, [run["S"], run["I"]], rtol=1e-6)


def test_a_saved_built_in_model_is_still_that_model():
    saved, built_in = ee.load_model("built-in.toml"), ee.load_model("zhou-cui")
    assert (saved.states, saved.parameters) == (built_in.states, built_in.parameters)


def assert_holds(new, old):
    """Everything in the Dataset `old` is in `new`, to the solver's accuracy."""
    assert old.attrs.keys() <= new.attrs.keys()
    for name, variable in old.variables.items():
        assert new[name].dims == variable.dims
        if variable.dtype.kind == "f":
            assert_allclose(new[name], variable, rtol=1e-5, atol=1e-8, err_msg=name)
        else:
            assert new[name].values.tolist() == variable.values.tolist(), name


def open_result(name):
    if name.endswith(".nc"):
        return xr.load_dataset(name)
    lines = Path(name).read_text(encoding="utf-8").splitlines()
    record = dict(line[2:].partition(": ")[::2] for line in lines if line.startswith("# "))
    known = {key: value for key, value in record.items() if key.isidentifier()}
    return pd.read_csv(name, comment="#").to_xarray().assign_attrs(known)


@pytest.mark.parametrize("name", [name for name in survey.FILE_COMMANDS if "toml" not in name])
def test_result_files_hold_what_they_held(name):
    survey.printed(f"{survey.FILE_COMMANDS[name]} --out new-{name}")
    old = open_result(name)
    assert int(old.attrs["format_version"]) == 1
    assert_holds(open_result(f"new-{name}"), old)


def test_result_files_can_be_read_and_drawn():
    series, run = ee.read_series("run.csv"), xr.load_dataset("run.nc")
    assert_allclose([series.ts, series["S"], series["I"]], [run.t, run.S, run.I], rtol=1e-15)
    stability, sweep = xr.load_dataset("map.nc"), xr.load_dataset("sweep.nc")
    for figure in (
        ee.plot.stability_map(stability),
        ee.plot.regimes(stability),
        ee.plot.sweep(sweep),
    ):
        assert {figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()} & {"d", "$d$"}


def test_an_unfinished_sweep_resumes():
    """tests/tiles/test_store.py does the same for a map."""
    before = xr.open_zarr("unfinished.zarr").load()
    assert before.final.notnull().all(["d", "state"]).values.tolist() == [True, False]
    written = {file: file.stat().st_mtime_ns for file in Path().glob("unfinished.zarr/*/c.0.*")}
    resumed = survey.two_tile_sweep("unfinished.zarr")
    assert written and written == {file: file.stat().st_mtime_ns for file in written}
    del before.attrs["fingerprint"], before.attrs["complete"]
    assert_holds(resumed.isel(tau=0), before.isel(tau=0))
    assert_holds(survey.two_tile_sweep(), resumed)
