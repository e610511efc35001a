"""Spreading independent pieces of work over this process's cores and JAX devices."""

import itertools
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")
Device = Any  # jax.Device is opaque to type checkers


def spread(
    function: Callable[[Item, Device], Result], items: Iterable[Item], most: int | None = None
) -> Generator[tuple[Item, Result], None, None]:
    """Yield `(item, function(item, device))` for each item, in the order in which they finish.

    The calls run in threads, `most` at a time at the most, so `function` must be thread-safe and
    should spend its time in compiled code. `items` is read only as threads fall free. An exception
    in a call is raised here, and no further item is started.
    """
    seats, waiting = _seats()[:most], iter(items)
    first = list(itertools.islice(waiting, len(seats)))
    if len(first) < 2:
        for item in itertools.chain(first, waiting):
            yield item, function(item, seats[0])
        return
    pool = ThreadPoolExecutor(len(first), thread_name_prefix="ecoepi")
    running = {}
    try:
        for item, device in zip(first, seats, strict=False):
            running[pool.submit(function, item, device)] = item, device
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            (item, device), result = running.pop(future), future.result()
            for following in itertools.islice(waiting, 1):
                running[pool.submit(function, following, device)] = following, device
            yield item, result
    finally:
        # Compiled code cannot be interrupted, and Ctrl-C should not wait for it.
        pool.shutdown(wait=False, cancel_futures=True)


def core_count() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _seats() -> list[Device]:
    """The device of each thread."""
    devices = jax.local_devices()
    # An accelerator gets two threads, so that one prepares work while the other's runs.
    count = 2 * len(devices)
    if devices[0].platform == "cpu":  # a spare thread fills a core while others await Python's lock
        count = max(core_count() + (core_count() > 1), len(devices))
    return list(itertools.islice(itertools.cycle(devices), count))
