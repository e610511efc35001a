import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from grid_models import Hutchinson, Quintic, small_sweep

import ecoepi_jax as ee
from ecoepi_jax._attractors.basins import attractors
from ecoepi_jax._support import devices


def test_every_cell_has_the_run_of_its_own_parameters():
    # Until t = tau the delayed term is the history, so N grows exponentially.
    grid = {"tau": [3, 2], "r": np.linspace(0.1, 1, 50), "N(0)": [1, 2, 4]}
    ts = np.linspace(0, 2, 5)
    result = ee.sweep(Hutchinson(), grid, ts, 1e-10, trajectories=True, memory="80kB")
    assert result.trajectory.dims == ("tau", "r", "N(0)", "time", "state")
    start = result["N(0)"]
    rate = result.r * (1 - start / 10)
    exact = {
        "trajectory": start * np.exp(rate * result.time),
        "final": start * np.exp(2 * rate),
        "maximum": start * np.exp(2 * rate),
        "minimum": start * np.exp(rate),
        "mean": start * (np.exp(2 * rate) - np.exp(rate)) / rate,
    }
    for name, values in exact.items():
        assert abs(result[name] / values - 1).max(skipna=False) < 1e-7, name


def test_outcomes_are_words():
    rates = [-1, 0.5, 1.57, 1.6, *np.linspace(1.7, 2, 28)]
    result = ee.sweep(Hutchinson(), {"r": rates, "tau": 1}, [0, 600]).squeeze()
    assert result.outcome.values[:4].tolist() == ["extinct", "steady", "undecided", "cycle"]
    assert result.survivors.values[:2].tolist() == ["none", "N"]
    assert result.period[3] == pytest.approx(4, rel=0.01)  # 4 tau at the Hopf point
    assert "trajectory" not in result and "time" not in result.dims


def test_a_table_gives_the_cells_of_the_grid_that_it_lists():
    grid = small_sweep(rtol=1e-10)
    rows = grid.final.isel(state=0).to_dataframe().reset_index()[::-1]
    result = small_sweep(grid=rows[["r", "tau"]], rtol=1e-10, memory=None)
    assert result.final.dims == ("sample", "state")
    np.testing.assert_allclose(result.final[:, 0], rows["final"], rtol=1e-6)


def test_float32_is_close_to_float64():
    single, double = small_sweep(dtype="float32", memory=None), small_sweep(rtol=1e-10)
    assert single.final.dtype == np.float32
    assert 1e-8 < abs(single.final / double.final - 1).max(skipna=False) < 3e-3


@pytest.mark.parametrize("cores", [1, 5])
def test_the_number_of_cores_changes_no_bit(cores, monkeypatch):
    expected = small_sweep()
    monkeypatch.setattr(devices, "core_count", lambda: cores)
    xr.testing.assert_identical(small_sweep(), expected)


# The process is in float32, so the threads have float64 only if they take it from their caller.
TWO_DEVICES = """
import gc, pickle, sys
gc.disable()
import jax, numpy as np
import ecoepi_jax as ee
from ecoepi_jax._support.devices import spread
from ecoepi_jax._tiles.job import Job
from equations import model_of
from grid_models import Hutchinson, small_sweep

second = jax.devices()[1]
with jax.default_device(second):
    places = dict(spread(lambda _, device: (device, jax.numpy.ones(1).device), range(6)))
assert set(places.values()) == {(second, second)}, places

def on_both(function, *arguments, **options):
    used, run = set(), Job.run
    Job.run = lambda job, block, device: used.add(device.id) or run(job, block, device)
    result, Job.run = function(*arguments, **options), run
    assert used == {0, 1}, used
    return result

with jax.enable_x64(True):
    grid, model = {"r": np.linspace(0.2, 2, 40)}, model_of({"N": "r"}, {"r": 1}, noise={"N": "N"})
    mapped = on_both(ee.stability_map, Hutchinson(), grid, "N", memory="20kB")
    noise = {"replicates": 3, "seed": 7, "dt": 0.1, "summaries": False}
    paths = on_both(ee.sweep, model, grid, [0, 1], memory="20kB", **noise)
    with jax.default_device(second):
        alone = ee.sweep(model, grid, [0, 1], **noise)
    pickle.dump((on_both(small_sweep), mapped, paths, alone), sys.stdout.buffer)
gc.freeze()
"""


def test_two_devices_give_the_results_of_one_in_the_callers_precision():
    folders = os.pathsep.join(sys.path)
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "0", "PYTHONPATH": folders}
    output = subprocess.check_output([sys.executable, "-c", TWO_DEVICES], env=env, timeout=600)
    swept, mapped, paths, alone = pickle.loads(output)
    xr.testing.assert_identical(swept, small_sweep())
    grid = {"r": np.linspace(0.2, 2, 40)}
    xr.testing.assert_identical(mapped, ee.stability_map(Hutchinson(), grid, "N", memory="20kB"))
    xr.testing.assert_identical(paths, alone)
    assert len(np.unique(paths.final)) == 40 * 3


@pytest.fixture(scope="module")
def quintic():
    with pytest.warns(ee.ResultWarning) as caught:
        return ee.sweep(Quintic(), {"N(0)": np.arange(0.05, 4.5, 0.1)}, [0, 20]), caught


def test_failed_cells_get_a_status_and_one_warning(quintic):
    result, (warning,) = quintic
    assert "5 of 45 cells" in str(warning.message) and "N(0) = 4.05" in str(warning.message)
    beyond = result["N(0)"] > 4
    for failed in (result.status != 0, result.outcome == "failed", result.final.isnull()):
        assert (failed == beyond).all()
    assert (result.survivors[beyond] == "unknown").all()


def test_two_attractors_of_one_community_are_told_apart(quintic):
    expected = 20 * ["steady, N: N = 1"] + 20 * ["steady, N: N = 3"] + 5 * ["failed"]
    assert attractors(quintic[0]).values.tolist() == expected


def test_a_continuum_is_not_split_into_attractors():
    result = ee.sweep(Quintic(p=0.0), {"N(0)": np.arange(0.05, 4.5, 0.1)}, [0, 20])
    assert set(attractors(result).values) == {"steady, N"}


def test_the_basins_of_haque_and_chattopadhyays_figure_4_show_both_outcomes():
    model = ee.load_model("haque-chattopadhyay:figure-4")
    result = ee.sweep(model, {"I(0)": np.linspace(1, 8, 8), "P(0)": range(1, 40, 2)}, [0, 1500])
    assert set(result.survivors.values.ravel()) == {"S+I", "S+P"}
    for survivors, state in {"S+I": [16, 84, 0], "S+P": [27, 0, 24.3]}.items():
        ends = result.final.values[result.survivors.values == survivors]
        assert np.abs(ends - state).max() < 1e-3
    assert result.survivors.sel({"I(0)": 2, "P(0)": 5}) == "S+I"  # the paper's own start
    assert len(set(attractors(result).values.ravel())) == 2
