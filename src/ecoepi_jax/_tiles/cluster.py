"""Running tiles on the workers of a dask.distributed cluster."""

import contextlib
import functools
import itertools
import logging
import pickle
import queue
import time
import warnings
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any

import jax

from .._support.devices import jax_settings, using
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
        future = client.submit(jax.default_backend, pure=False)
    _count_threads(client, before=1)
    return _result(future)


def on_cluster(
    client: Client, job: Job, cells: Cells, tiles: Iterable[Tile], most: int
) -> Generator[tuple[Tile, Columns], None, None]:
    """Yield each tile with its results as it finishes, with `most` under way at the most."""
    # Every task carries the job, a few kB: data placed on a worker would be lost with it.
    task, waiting = (__version__, jax_settings(), pack(job)), iter(tiles)
    running, finished = {}, queue.SimpleQueue()
    counted, threads = -_RECOUNT_SECONDS, 1
    try:
        while True:
            if time.monotonic() - counted > _RECOUNT_SECONDS:  # workers come and go
                counted, threads = time.monotonic(), _count_threads(client, before=threads)
            # Each thread has a tile in hand and the next. Two more wake a cluster that adapts.
            room = min(2 * threads + 2, most) - len(running)
            for tile in itertools.islice(waiting, max(room, 0)):
                with _reporting_losses():
                    future = client.submit(_run_tile, *task, cells.block(tile), pure=False)
                running[future] = tile
                future.add_done_callback(finished.put)
            if not running:
                return
            with contextlib.suppress(queue.Empty):
                future = finished.get(timeout=_RECOUNT_SECONDS)
                yield running.pop(future), _result(future)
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


def _run_tile(version: str, settings: dict[str, Any], payload: bytes, block: Cells) -> Columns:
    if version != __version__:
        raise InputError(
            f"A worker has ecoepi-jax {__version__}, and this process has {version}. "
            "Install the same version on both."
        )
    devices = jax.local_devices()
    with using(settings):
        job = _unpack(payload, settings["enable_x64"])
        return job.run(block, devices[next(_turns) % len(devices)])


@functools.lru_cache(maxsize=4)
def _unpack(payload: bytes, x64: bool) -> Job:
    """One job for each precision, because JAX rounds its arrays as they are unpickled."""
    return pickle.loads(payload)


def _count_threads(client: Client, before: int) -> int:
    """The workers' threads. The user is told when none is left of those there were `before`."""
    with _reporting_losses():
        threads = sum(client.nthreads().values())
    if before and not threads:
        # No ResultWarning, which a careful script turns into an error: a batch queue is no fault.
        warnings.warn(
            f"The cluster has no worker at {time.strftime('%X')}, and the run waits for one. "
            "Start a worker, or stop the run with Ctrl-C.",
            stacklevel=1,
        )
    return threads


def _result(future: Any) -> Any:
    """A task's result. What the task itself raised is raised as it is, as it is from a thread."""
    from distributed.scheduler import KilledWorker

    with _reporting_losses():
        if future.status != "error" or isinstance(future.exception(), KilledWorker):
            return future.result()
    return future.result()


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
            "Clusters need dask, which is not installed. Run: pip install 'dask[distributed]'"
        ) from error
    return distributed
