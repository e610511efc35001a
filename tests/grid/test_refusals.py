import jax
import numpy as np
import pandas as pd
import pytest
from grid_models import Hutchinson

import ecoepi_jax as ee
from ecoepi_jax._tiles import budget


def sweep(model, grid, **arguments):
    return ee.sweep(model, grid, [0, 10], **arguments)


both_jobs = pytest.mark.parametrize("run", [sweep, ee.stability_map])


@both_jobs
@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "grid is empty"),
        ([1, 2], "must map names to values"),
        ({"Tau": [1]}, "Unknown parameter 'Tau'. Did you mean 'tau'"),
        ({0: [1]}, "axis called 0"),
        ({"r": []}, "r has no values"),
        ({"r": [1, np.nan]}, "r is nan at position 1"),
        ({"r": [np.inf]}, "r is inf at position 0"),
        ({"r": np.ma.array([1, 2], mask=[0, 1])}, "r is nan at position 1"),
        ({"r": [1, 2, 1]}, "holds 1 more than once"),
        ({"r": ["1", "2"]}, "must be real numbers"),
        ({"r": "0:3"}, "must be real numbers"),
        ({"r": [1j]}, "must be real numbers"),
        ({"r": [[1, 2], [3]]}, "must be real numbers"),
        ({"r": np.ones((2, 2))}, "without meshgrid"),
        ({"r": range(10**12)}, "the limit is"),
        ({"r": [1, 2], "tau": [1, -0.5]}, r"delay of -0.5 \(tau = -0.5\)"),
        ({"tau": np.linspace(5000, -1, 5002)}, "delay of -1"),
        ([{"r": 1, "tau": 1}, {"r": 2}], "tau is nan at position 1"),
        (pd.DataFrame([[1, 2]], columns=["r", "r"]), "two columns called 'r'"),
        (pd.DataFrame({"tau": [1, -2]}), "delay of -2"),
    ],
)
def test_a_bad_grid_is_refused_before_a_store_is_made(run, grid, message, tmp_path):
    with pytest.raises(ee.InputError, match=message):
        run(Hutchinson(), grid, store=tmp_path / "run.zarr")
    assert not list(tmp_path.iterdir())


@both_jobs
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"memory": "plenty"}, "memory must be a size"),
        ({"memory": -1}, "memory must be a size"),
        ({"store": "s3://bucket/run.zarr"}, "path of a folder"),
        ({"store": {}}, "path of a folder"),
        ({"client": 4}, "must be a dask.distributed.Client"),
    ],
)
def test_a_bad_place_to_run_is_refused(run, arguments, message):
    with pytest.raises(ee.InputError, match=message):
        run(Hutchinson(), {"r": [1]}, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ts": [5]}, "start to a later end"),
        ({"discard": 1}, "discard"),
        ({"rtol": 0}, "rtol"),
        ({"dtype": "float16"}, "dtype"),
        ({"dtype": np.float32, "rtol": 1e-9}, "float32"),
        ({"grid": {"N(0)": [-1, 1]}}, "N is a population"),
    ],
)
def test_a_bad_run_is_refused_before_a_store_is_made(arguments, message, tmp_path):
    arguments = {"grid": {"r": [1]}, "ts": [0, 1], "store": tmp_path / "run.zarr", **arguments}
    with pytest.raises(ee.InputError, match=message):
        ee.sweep(Hutchinson(), **arguments)
    assert not list(tmp_path.iterdir())


@both_jobs
def test_a_negative_delay_that_is_not_varied_is_refused(run):
    with pytest.raises(ee.InputError, match="delay of -1"):
        run(Hutchinson(tau=-1.0), {"r": [1]})


@both_jobs
def test_a_transformation_is_refused(run):
    with pytest.raises(ee.InputError, match="jit, vmap or grad"):
        jax.jit(lambda r: run(Hutchinson(r=r), {"tau": [1]}))(1.0)
    with pytest.raises(ee.InputError, match="jit, vmap or grad"):
        jax.jit(lambda r: run(Hutchinson(), {"r": r}))(np.ones(1))


class Seasonal(ee.Model):
    period: float = 1.0
    states = ("N",)
    initial = (1.0,)

    def rates(self, t, y, past):
        return [jax.numpy.sin(t / self.period) * y[0]]


def test_a_map_refuses_forcing_and_initial_values():
    with pytest.raises(ee.InputError, match="depend on t"):
        ee.stability_map(Seasonal(), {"period": [1, 2]})
    with pytest.raises(ee.InputError, match="use sweep"):
        ee.stability_map(Hutchinson(), {"N(0)": [1, 2]})


@both_jobs
def test_a_grid_beyond_memory_is_refused_with_its_size_and_the_remedy(run, monkeypatch):
    monkeypatch.setattr(budget, "_machine_memory", lambda: 16 * 10**9)
    axis = np.linspace(1, 2, 1000)
    with pytest.raises(ee.InputError, match=r"1,000,000,000 cells take 5\d GB.*is 8 GB.*store="):
        run(Hutchinson(), {"r": axis, "K": axis, "tau": axis})


def test_trajectories_count_against_the_budget():
    with pytest.raises(ee.InputError, match=r"take 8\.\d+ MB, and the memory budget is 1.05 MB"):
        ee.sweep(Hutchinson(), {"r": range(1000)}, range(1000), trajectories=True, memory="1MiB")


@both_jobs
def test_even_a_store_has_a_limit(run, tmp_path):
    axis = np.linspace(1, 2, 10**5)
    with pytest.raises(ee.InputError, match="even with a store"):
        run(Hutchinson(), {"r": axis, "K": axis, "tau": axis}, store=tmp_path / "run.zarr")
