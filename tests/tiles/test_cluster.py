"""On real worker processes, over loopback."""

import importlib
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from grid_models import HUTCHINSON_FILE, Hutchinson, files_in, small_sweep

import ecoepi_jax as ee
from ecoepi_jax._cli import run
from ecoepi_jax._tiles import cluster
from ecoepi_jax._tiles.cells import read_cells
from ecoepi_jax._tiles.pickling import pack
from ecoepi_jax._tiles.results import InMemory

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
psutil = pytest.importorskip("psutil")


@pytest.fixture(scope="module")
def shared_client():
    with cluster.connected(workers=2, scheduler=None) as client:
        yield client


@pytest.fixture
def client(shared_client):
    """With both its workers: one that an earlier test killed may still be starting again."""
    shared_client.wait_for_workers(2, timeout=120)
    return shared_client


def test_every_port_is_on_loopback(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [s for process in processes for s in process.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_users_class_gives_the_results_of_one_process_and_compiles_once(client):
    def count_compilations(dask_worker):
        import jax.monitoring

        def note(event, seconds, fun_name="", **_):
            dask_worker.compiled += "backend_compile" in event and "lane_kernel" in fun_name

        jax.clear_caches()  # another test may have used these workers first
        dask_worker.compiled = 0
        jax.monitoring.register_event_duration_secs_listener(note)

    client.run(count_compilations)
    for model in (Hutchinson(K=30.0), Hutchinson(K=5.0)):
        xr.testing.assert_identical(small_sweep(model, client=client), small_sweep(model))
    assert max(client.run(lambda dask_worker: dask_worker.compiled).values()) == 1


def test_the_command_maps_a_model_file_on_the_users_scheduler(client, tmp_path):
    (tmp_path / "model.toml").write_text(HUTCHINSON_FILE)
    arguments = ["map", str(tmp_path / "model.toml"), "--vary", "r=0.2:2:40", "--set", "tau=2"]
    arguments += ["--scheduler", client.scheduler.address, "--out", str(tmp_path / "map.zarr")]
    assert run(arguments) == 0
    model = ee.load_model(tmp_path / "model.toml").replace(tau=2)
    expected = ee.stability_map(model, {"r": np.linspace(0.2, 2, 40)})
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "map.zarr", chunks=None), expected)


DRIVER = """
import gc, os, signal, sys
gc.disable()
from distributed import Client
from ecoepi_jax._tiles.store import Store
from grid_models import small_sweep

tiles, write = [], Store.write

def write_then_die(store, tile, results):
    tiles.append(tile)
    if len(tiles) == 5:
        store.arrays["final"][tile] = results["final"]
        os.kill(os.getpid(), signal.SIGKILL)
    write(store, tile, results)

Store.write = write_then_die
small_sweep(client=Client(sys.argv[1]), store=sys.argv[2])
"""


def test_a_killed_driver_resumes_to_the_store_of_an_unbroken_run(client, tmp_path):
    broken, unbroken = tmp_path / "broken.zarr", tmp_path / "unbroken.zarr"
    command = [sys.executable, "-c", DRIVER, client.scheduler.address, broken]
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
    assert subprocess.run(command, env=env, timeout=600).returncode == -signal.SIGKILL
    assert (xr.open_zarr(broken, chunks=None).status == 0).sum() == 4 * 32
    small_sweep(client=client, store=broken)
    small_sweep(store=unbroken)
    assert files_in(broken) == files_in(unbroken)


def test_a_worker_of_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(ee.InputError, match="Install the same version"):
        small_sweep(client=client)


def three_tiles(client, run):
    """The results of a job that is nothing but `run(block, device)`."""
    cells, tiles = read_cells({"r": [1, 2, 3]}), [(slice(i, i + 1),) for i in range(3)]
    done = cluster.on_cluster(client, SimpleNamespace(run=run), cells, tiles, most=1)
    return (result for _, result in done)


def test_workers_take_the_drivers_precision(client):
    for x64, expected in [(False, "float32"), (True, "float64")]:
        with jax.enable_x64(x64):
            assert set(three_tiles(client, lambda *_: jax.numpy.ones(1).dtype.name)) == {expected}


def test_a_tiles_own_error_is_no_lost_connection(client, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"forcing\.csv"):
        list(three_tiles(client, lambda *_: (tmp_path / "forcing.csv").read_text()))


def test_a_closed_client_is_a_lost_connection(client):
    with cluster.connected(None, client.scheduler.address) as second:
        results = three_tiles(second, lambda *_: 1)
        next(results)
    with pytest.raises(ee.Error, match="connection to the cluster was lost"):
        next(results)


@pytest.mark.filterwarnings("always:The cluster has no worker")
def test_a_run_says_that_it_waits_for_a_worker_and_then_goes_on(monkeypatch):
    monkeypatch.setattr(cluster, "_RECOUNT_SECONDS", 0.05)
    said = []
    with cluster.local_cluster(0) as pool, distributed.Client(pool, set_as_default=False) as client:
        pool.new_spec["cls"] = distributed.Worker  # in this process, which has imported JAX
        pool.new_spec["options"].pop("preload")

        def start_a_worker(message, *_):
            if "no worker" in str(message):
                said.append(message)
                pool.scale(1)

        monkeypatch.setattr(warnings, "showwarning", start_a_worker)
        assert (cluster.worker_backend(client), len(said)) == ("cpu", 1)
        results = three_tiles(client, lambda block, _: block.axes["r"].item())
        assert next(results) == 1
        client.retire_workers(list(client.nthreads()))
        pool.scale(0)
        assert (list(results), len(said)) == ([2, 3], 2)


def test_a_killed_worker_loses_nothing(client, monkeypatch):
    expected, workers, write = small_sweep(), client.run(os.getpid), InMemory.write
    killed = []

    def kill_a_worker_that_holds_tiles(*arguments):
        if not killed:
            held, busy = client.has_what(), client.processing()
            killed.append(max(workers, key=lambda name: len(held[name]) + len(busy[name])))
            os.kill(workers[killed[0]], signal.SIGKILL)
        write(*arguments)

    monkeypatch.setattr(InMemory, "write", kill_a_worker_that_holds_tiles)
    xr.testing.assert_identical(small_sweep(client=client), expected)
    assert killed[0] not in client.nthreads()


def test_a_scheduler_that_does_not_answer_is_reported():
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ee.InputError, match="Cannot reach"), cluster.connected(None, address):
            pass


USERS_FILES = {
    "users_terms": "SHARE = 0.25\ndef harvest(N): return SHARE * N",
    "users_model": """
import equinox as eqx
import ecoepi_jax as ee
import users_terms

class Growth(eqx.Module):
    r: float
    power: int = eqx.field(static=True)

class Base(ee.Model):
    K: float = 1.0
    states = ("N",)

class Harvested(Base):
    growth: Growth = Growth(1.0, 1)
    effort: float = 1.0

    def rates(self, t, y, past):
        crowding = (y[0] / self.K) ** self.growth.power
        return [self.growth.r * y[0] * (1 - crowding) - self.effort * users_terms.harvest(y[0])]
""",
}


def test_a_class_travels_with_its_values_to_where_its_files_are_missing(tmp_path, monkeypatch):
    for name, text in USERS_FILES.items():
        (tmp_path / f"{name}.py").write_text(text)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        module = importlib.import_module("users_model")
        payload = pack(module.Harvested(K=4.0, growth=module.Growth(3.0, 2), effort=2.0))
    for name in USERS_FILES:
        del sys.modules[name]
    model = pickle.loads(payload)
    assert jax.tree.leaves(model) == [4.0, 3.0, 2.0]
    assert jax.jit(lambda model: model(0.0, np.array([2.0])))(model) == pytest.approx([3.5])


def test_a_model_that_cannot_travel_says_so():
    lock = threading.Lock()

    class Locking(Hutchinson):
        def rates(self, t, y, past):
            with lock:
                return y

    with pytest.raises(ee.InputError, match=r"cannot be sent.*lock"):
        pack(Locking())
