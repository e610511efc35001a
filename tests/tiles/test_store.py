import errno
import itertools
import json
import pickle
import shutil
from pathlib import Path

import filelock
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from grid_models import Hutchinson, Quintic, files_in, hutchinson_root, small_sweep

import ecoepi_jax as ee
from ecoepi_jax._support import devices
from ecoepi_jax._tiles.job import Job

TILES = 12


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    store = tmp_path_factory.mktemp("unbroken") / "run.zarr"
    small_sweep(store=store)
    return store


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def computed(monkeypatch):
    """The blocks of cells that are computed during the test."""
    blocks, run = [], Job.run
    monkeypatch.setattr(Job, "run", lambda j, block, on: blocks.append(block) or run(j, block, on))
    return blocks


def break_run(store, error, chunks):
    """Run `small_sweep` until it has written this many chunks of results."""
    written, write = itertools.count(), zarr.storage.LocalStore.set

    async def failing(self, key, value):
        if self.root.parent == store and next(written) >= chunks:
            raise error
        await write(self, key, value)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "core_count", lambda: 1)
        patch.setattr(zarr.storage.LocalStore, "set", failing)
        small_sweep(store=store)


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_the_results_of_a_run_in_memory(unbroken):
    expected, opened = small_sweep(), xr.open_zarr(unbroken)
    xr.testing.assert_equal(opened, expected)
    assert opened.attrs.items() >= {**expected.attrs, "complete": 1}.items()
    xr.testing.assert_identical(small_sweep(store=unbroken), expected)
    assert {path.name for path in unbroken.parent.iterdir()} == {"run.zarr", ".run.zarr.lock"}


def test_a_map_of_a_table_streams_into_an_empty_folder(store, tmp_path):
    table = ee.sobol({"tau": (0.1, 3), "r": (0.2, 2)}, 50)
    store.mkdir()
    stored = ee.stability_map(Hutchinson(), table, store=store, memory="40kB")
    xr.testing.assert_identical(stored, ee.stability_map(Hutchinson(), table, memory="40kB"))
    stored.to_netcdf(tmp_path / "copy.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "copy.nc"), stored)


def test_a_full_disk_leaves_unmistakable_gaps_and_the_run_resumes(store, unbroken, computed):
    with pytest.raises(ee.InputError, match=r"No space left.*same call continues"):
        break_run(store, OSError(errno.ENOSPC, "No space left on device"), chunks=5 * 8 + 3)
    broken = xr.open_zarr(store).load()
    pending = broken.status == -1
    assert broken.attrs["complete"] == 0 and pending.sum() == 7 * 32
    assert ((broken.outcome == "pending") == pending).all()
    assert (broken["mean"].isnull() == pending).all()

    computed.clear()
    small_sweep(store=store, memory=None)  # another budget: the store keeps its tiles
    assert len(computed) == 7
    assert files_in(store) == files_in(unbroken)


def test_ctrl_c_keeps_the_finished_tiles(store, unbroken, computed, monkeypatch):
    run = Job.run

    def interrupted(*arguments):
        if len(computed) == 4:
            raise KeyboardInterrupt
        return run(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(devices, "core_count", lambda: 1)
        patch.setattr(Job, "run", interrupted)
        small_sweep(store=store)
    small_sweep(store=store)
    assert len(computed) == TILES
    assert files_in(store) == files_in(unbroken)


def test_lost_and_damaged_chunks_are_computed_again(store, unbroken, computed):
    shutil.copytree(unbroken, store)
    (store / "period" / "c.0.0").unlink()
    (store / "final" / "c.0.1.0").write_bytes(b"")
    for name in ("outcome/c.1.2", "status/c.1.3"):
        (store / name).write_bytes((store / name).read_bytes()[:-5])
    flipped = bytearray((store / "mean" / "c.1.4.0").read_bytes())
    flipped[len(flipped) // 2] ^= 1
    (store / "mean" / "c.1.4.0").write_bytes(flipped)
    (store / "mean" / "c.1.0123abcd.partial").write_bytes(b"left by a killed process")
    small_sweep(store=store)
    assert len(computed) == 5
    assert files_in(store) == files_in(unbroken)


def test_a_finished_store_computes_nothing_and_warns_again(store, computed):
    for _ in range(2):
        with pytest.warns(ee.ResultWarning, match="5 of 45 cells"):
            ee.sweep(Quintic(), {"N(0)": np.arange(0.05, 4.5, 0.1)}, [0, 20], store=store)
    assert len(computed) == 1


def edited(**members):
    """The user's class after an edit: the same name and the same parameters."""
    return type("Hutchinson", (Hutchinson,), members)()


def crowded(self, t, y, past):
    return [self.r * y[0] * (1 - past("N", self.tau) / self.K - 1e-4 * y[0])]


def culled_at_a_threshold(self, t, y, past):
    (rate,) = Hutchinson.rates(self, t, y, past)
    return [jnp.where(abs(y[0] - 10) < 1e-3, 0.0, rate)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": Hutchinson(K=11.0)}, "K = 10.0, not 11.0"),
        ({"model": Hutchinson().replace(**{"N(0)": 3})}, r"N\(0\) = unset, not 3.0"),
        ({"model": edited(rates=crowded)}, "other equations"),
        ({"model": edited(rates=culled_at_a_threshold)}, "other equations"),
        ({"model": edited(initial=(3.0,))}, "other equations, initial values"),
        ({"model": edited(history=lambda self, t: {"N": 2 + t / 9})}, "or history"),
        ({"model": ee.models.ZhouCui()}, "has the states N"),
        ({"grid": {"r": np.linspace(0.2, 1.1, 64), "tau": np.linspace(0.5, 2, 6)}}, "another grid"),
        ({"rtol": 1e-9}, "rtol = 1e-07, not 1e-09"),
        ({"ts": [0, 50]}, "end = 40.0, not 50.0"),
        ({"trajectories": True}, "trajectories"),
    ],
)
def test_another_runs_store_is_refused_untouched(unbroken, change, message):
    before = files_in(unbroken)
    with pytest.raises(ee.InputError, match=f"belongs to another run: .*{message}"):
        small_sweep(store=unbroken, **change)
    assert files_in(unbroken) == before


def test_a_map_refuses_a_sweeps_store(unbroken):
    with pytest.raises(ee.InputError, match="it holds a sweep"):
        ee.stability_map(Hutchinson(), {"r": [1]}, store=unbroken)


def test_the_unused_value_of_a_varied_parameter_does_not_matter(unbroken, computed):
    small_sweep(Hutchinson(r=7.0), store=unbroken)
    assert not computed


@pytest.mark.parametrize("name", ["run.zarr", "run.zarr/notes.txt", "run.zarr/zarr.json"])
def test_other_files_are_never_replaced(name, store, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(ee.InputError, match="is not the store of a map or a sweep"):
        small_sweep(store=store)
    assert files_in(tmp_path) == {name: b"mine"}


def test_two_runs_cannot_write_one_store(store, tmp_path):
    held = filelock.FileLock(tmp_path / ".run.zarr.lock")
    with held, pytest.raises(ee.InputError, match="Another run is writing"):
        small_sweep(store=store)


def test_a_run_that_ends_leaves_the_next_runs_lock_alone(store, tmp_path, monkeypatch):
    following, release = filelock.FileLock(tmp_path / ".run.zarr.lock"), filelock.FileLock.release

    def hand_over(lock, *arguments, **options):
        release(lock, *arguments, **options)
        if lock is not following:
            following.acquire(blocking=False)

    with monkeypatch.context() as patch:
        patch.setattr(filelock.FileLock, "release", hand_over)
        small_sweep(store=store)
    assert following.is_locked
    with pytest.raises(ee.InputError, match="Another run is writing"):
        small_sweep(store=store)
    following.release(force=True)


def test_a_tiles_own_error_is_not_blamed_on_the_store(store, monkeypatch):
    monkeypatch.setattr(Job, "run", lambda *_: store.with_name("forcing.csv").read_text())
    with pytest.raises(FileNotFoundError, match=r"forcing\.csv"):
        small_sweep(store=store)


def test_a_run_that_its_first_tile_refuses_leaves_no_store_to_bar_the_next(store, monkeypatch):
    def refuse(*_):
        raise ee.InputError("Shorten dt.")

    monkeypatch.setattr(Job, "run", refuse)
    with pytest.raises(ee.InputError, match="Shorten dt"):
        small_sweep(store=store)
    assert not store.exists()


# A map of two tiles in format 1, of which one is finished. Every later release must resume it.
FORMAT_1 = Path(__file__).with_name("format-1.zarr")


def tiny_map(store, model=None):
    grid = {"r": [0.5, 2.0], "tau": [1.0, 2.0]}
    return ee.stability_map(model or Hutchinson(), grid, store=store, memory="4kB")


def rewrite(store, old, new):
    text = (store / "zarr.json").read_text()
    assert old in text
    (store / "zarr.json").write_text(text.replace(old, new))


@pytest.fixture
def older(store):
    shutil.copytree(FORMAT_1, store)
    rewrite(store, "ecoepi-jax 0.1.0, jax", "an earlier release, jax")
    return store


USES = {
    "where": lambda result: result.where(result.regime == "N"),
    "drop": lambda result: result.where(result.regime != "N", drop=True),
    "sel": lambda result: result.sel(community="N", r=0.5, tau=1),
    "isin": lambda result: result.regime.isin(["N", "none"]),
    "groupby": lambda result: result.abscissa.groupby(result.regime).mean(),
    "reversed": lambda result: result.isel(r=slice(None, None, -1), tau=[1, 0, 1]).transpose(),
    "points": lambda result: result.isel(r=xr.DataArray([1, 0, 1]), tau=xr.DataArray([0, 0, 1])),
    "text": lambda result: result.regime.str.upper(),
    "pickle": lambda result: pickle.loads(pickle.dumps(result)),
}


def test_a_stored_result_behaves_as_one_in_memory(older, tmp_path):
    expected = tiny_map(None)
    for name, use in USES.items():
        found, wanted = use(tiny_map(older)), use(expected)
        xr.testing.assert_allclose(found, wanted, atol=1e-12)
        assert repr(found.compute().drop_attrs()) == repr(wanted.drop_attrs()), name
    pd.testing.assert_frame_equal(tiny_map(older).to_dataframe(), expected.to_dataframe())
    tiny_map(older).to_netcdf(tmp_path / "copy.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "copy.nc"), expected)


def test_a_stored_result_reads_only_what_is_asked_for(store, unbroken):
    shutil.copytree(unbroken, store)
    result = small_sweep(store=store)
    (store / "survivors" / "c.1.5").write_bytes(b"unreadable")
    assert result.survivors[0, 0].item() == "N"
    with pytest.raises((RuntimeError, ValueError)):
        result.survivors.load()


def test_a_format_1_store_from_another_release_resumes(older, computed):
    with pytest.raises(ee.InputError, match="other equations"):
        tiny_map(older, edited(rates=crowded))
    result = tiny_map(older)
    assert len(computed) == 1
    root = xr.apply_ufunc(hutchinson_root, result.r, result.tau)
    np.testing.assert_allclose(result.abscissa.sel(community="N"), root.real, atol=1e-9)
    assert result.regime.values.tolist() == [["N", "N"], ["nothing stable", "nothing stable"]]


def test_a_new_store_has_the_layout_of_format_1(store):
    def layout(path):
        arrays = {
            name: (a.metadata.dimension_names, a.shape, a.chunks, a.dtype, str(a.fill_value))
            for name, a in zarr.open_group(path, mode="r").arrays()
        }
        attrs = json.loads((path / "zarr.json").read_text())["attributes"]
        return arrays, sorted(attrs), sorted(json.loads(attrs["fingerprint"]))

    tiny_map(store)
    assert layout(store) == layout(FORMAT_1)
    assert files_in(store).keys() > files_in(FORMAT_1).keys()


def test_a_newer_format_is_refused(older):
    rewrite(older, '"format_version": 1', '"format_version": 2')
    with pytest.raises(ee.InputError, match="it has format 2"):
        tiny_map(older)
