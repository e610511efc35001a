"""Compiling a loop as one CPU kernel.

XLA's CPU runtime spends microseconds on dispatch in each iteration of a loop. An experimental
attribute has it emit a whole call as one native function instead. Such a call may hold loops,
conditionals, slices and arithmetic, but no scatter, sort, LAPACK routine or callback.
"""

import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])


def _metadata_call() -> Callable[..., Any] | None:
    for module in ("xla_metadata", "scheduling_groups"):  # JAX has moved it once
        try:
            return importlib.import_module(f"jax.experimental.{module}").xla_metadata_call
        except (ImportError, AttributeError):
            continue
    return None


def one_kernel(function: F, platform: str | None = None) -> F:
    """`function`, compiled as one kernel on the CPU; unchanged elsewhere.

    `ECOEPI_ONE_KERNEL=0` turns this off, in case a JAX release mishandles the attribute.
    """
    call = _metadata_call()
    on_cpu = (platform or jax.default_backend()) == "cpu"
    if call is None or not on_cpu or os.environ.get("ECOEPI_ONE_KERNEL") == "0":
        return function
    return call(function, xla_cpu_small_call="true", inlineable="false")
