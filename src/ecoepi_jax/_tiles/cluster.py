"""Running tiles on the workers of a dask.distributed cluster."""

import contextlib
import functools
import itertools
import logging
import pickle
import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any

import jax

from .._support.errors import Error, InputError
from .._version import __version__
from .cells import Cells, Columns, Tile
from .job import Job
from .pickling import pack

Client = Any  # a distributed.Client; dask is optional

_RECOUNT_SECONDS = 2.0
_turns = itertools.count()


def worker_backend(client: Client) -> str:
    """JAX's back end on the workers, which need not be the driver's. Waits for the first."""
    if not isinstance(client, _distributed().Client):
        raise InputError(
            f"client must be a dask.distributed.Client, not {client!r}. "
            "Make one with Client(cluster) or Client(address)."
        )
    if client.status != "running":
        raise InputError(f"The dask client is {client.status}. Make a new one.")
    with _reporting_losses():
        return client.submit(jax.default_backend, pure=False).result()


def on_cluster(
    client: Client, job: Job, cells: Cells, tiles: Iterable[Tile], most: int
) -> Generator[tuple[Tile, Columns], None, None]:
    """Yield each tile with its results as it finishes, with `most` under way at the most."""
    # Every task carries the job, a few kB: data placed on a worker would be lost with it.
    payload, waiting = pack(job), iter(tiles)
    running, finished = {}, _distributed().as_completed(loop=client.loop)
    counted, threads = -_RECOUNT_SECONDS, 1
    try:
        with _reporting_losses():
            while True:
                if time.monotonic() - counted > _RECOUNT_SECONDS:  # workers come and go
                    counted, threads = time.monotonic(), sum(client.nthreads().values())
                room = min(2 * threads + 2, most) - len(running)
                for tile in itertools.islice(waiting, max(room, 0)):
                    task = _setup(), payload, cells.block(tile)
                    future = client.submit(_run_tile, *task, pure=False)
                    running[future] = tile
                    finished.add(future)
                if not running:
                    return
                future = next(finished)
                yield running.pop(future), future.result()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Client | None]:
    """A client of `workers` new local processes, or of the `scheduler`; None without either."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    with contextlib.ExitStack() as stack:
        cluster = scheduler if workers is None else stack.enter_context(local_cluster(workers))
        try:
            client = _distributed().Client(cluster, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a scheduler at {scheduler}: {error}. "
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from error
        yield stack.enter_context(client)


def local_cluster(workers: int) -> Any:
    """Worker processes on this machine, with every port on loopback."""
    loopback = "127.0.0.1"
    return _distributed().LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=loopback,
        dashboard_address=f"{loopback}:0",
        worker_dashboard_address=f"{loopback}:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,  # a tile is small, and most of a worker's memory is compiled code
        silence_logs=logging.CRITICAL,
        # Ctrl-C reaches every process of the terminal. The driver stops the workers in good order.
        preload=["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"],
    )


def _run_tile(setup: str, payload: bytes, block: Cells) -> Columns:
    if setup != _setup():
        raise InputError(
            f"A worker has {_setup()}, and this process has {setup}. "
            "Install the same version on both, and give both the same JAX_ENABLE_X64."
        )
    devices = jax.local_devices()
    return _unpack(payload).run(block, devices[next(_turns) % len(devices)])


def _setup() -> str:
    return f"ecoepi-jax {__version__} in {jax.dtypes.canonicalize_dtype(float)}"


_unpack = functools.lru_cache(maxsize=4)(pickle.loads)


@contextlib.contextmanager
def _reporting_losses() -> Iterator[None]:
    from distributed.client import ClosedClientError
    from distributed.scheduler import KilledWorker

    remedy = "With a store the finished tiles are kept, and the same call continues the run."
    try:
        yield
    except KilledWorker as error:
        raise Error(
            f"Workers died again and again on one tile, perhaps for lack of memory. {remedy}"
        ) from error
    except (CancelledError, ClosedClientError, OSError) as error:
        raise Error(f"The connection to the cluster was lost. {remedy}") from error


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "Clusters need dask, which is not installed. Run: pip install 'ecoepi-jax[cluster]'"
        ) from error
    return distributed
