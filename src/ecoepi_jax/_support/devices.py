"""Spreading independent pieces of work over this process's cores and JAX devices."""

import contextlib
import contextvars
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")
Device = Any  # jax.Device is opaque to type checkers

# `with jax.enable_x64(...)` and its like hold only in the thread that enters them.
_THREAD_SETTINGS = (
    *("enable_x64", "default_matmul_precision", "numpy_dtype_promotion", "numpy_rank_promotion"),
    *("default_prng_impl", "debug_nans", "debug_infs", "disable_jit", "log_compiles"),
)


def spread(
    function: Callable[[Item, Device], Result], items: Iterable[Item], most: int | None = None
) -> Generator[tuple[Item, Result], None, None]:
    """Yield `(item, function(item, device))` for each item, in the order in which they finish.

    The calls run in threads, `most` at a time at the most, so `function` must be thread-safe and
    should spend its time in compiled code. `items` is read only as threads fall free. An exception
    in a call is raised here, and no further item is started. The calls keep the caller's settings
    of JAX, and its context variables, such as `numpy.errstate`.
    """
    seats, waiting = _seats()[:most], iter(items)
    first = list(itertools.islice(waiting, len(seats)))
    if len(first) < 2:
        for item in itertools.chain(first, waiting):
            yield item, function(item, seats[0])
        return
    pool = ThreadPoolExecutor(len(first), thread_name_prefix="ecoepi")
    settings = {**jax_settings(), "default_device": jax.default_device.value}
    running: dict[Future[Result], tuple[Item, Device]] = {}

    def start(item: Item, device: Device) -> None:
        call = using(settings)(function)
        running[pool.submit(contextvars.copy_context().run, call, item, device)] = item, device

    try:
        for item, device in zip(first, seats, strict=False):
            start(item, device)
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            (item, device), result = running.pop(future), future.result()
            for following in itertools.islice(waiting, 1):
                start(following, device)
            yield item, result
    finally:
        # Compiled code cannot be interrupted, and Ctrl-C should not wait for it.
        pool.shutdown(wait=False, cancel_futures=True)


def jax_settings() -> dict[str, Any]:
    """This thread's settings of JAX, but for its device, which no other process has."""
    return {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_SETTINGS}


@contextlib.contextmanager
def using(settings: Mapping[str, Any]) -> Iterator[None]:
    """Take on another thread's or process's `jax_settings`."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def usable_devices() -> list[Device]:
    """All of this process's devices, unless `jax.default_device` names one, or a platform."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def core_count() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _seats() -> list[Device]:
    """The device of each thread."""
    devices = usable_devices()
    # An accelerator gets two threads, so that one prepares work while the other's runs.
    count = 2 * len(devices)
    if devices[0].platform == "cpu":  # a spare thread fills a core while others await Python's lock
        count = max(core_count() + (core_count() > 1), len(devices))
    return list(itertools.islice(itertools.cycle(devices), count))
