"""Compiling a loop as one CPU kernel.

XLA's CPU runtime spends microseconds on dispatch in each iteration of a loop. An experimental
attribute has it emit a whole call as one native function instead. Such a call may hold loops,
conditionals, slices and arithmetic, but nothing that calls XLA's runtime; a function
that does, as a user's equations may, is compiled in the ordinary way.
"""

import importlib
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_LIBRARY_SIZE = 4096  # from here XLA hands a reduction to a library
_NEEDS_RUNTIME = re.compile(
    "scatter|sort|top_k|callback|debug|ffi|fft|conv_general|random|threefry|rng|solve|cholesky|"
    "eig|svd|schur|geq|householder|hessenberg|tridiagonal|^(lu|qr)($|_)"
)


def _metadata_call(platform: str | None) -> Callable[..., Any] | None:
    if (platform or jax.default_backend()) != "cpu" or os.environ.get("ECOEPI_ONE_KERNEL") == "0":
        return None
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
    call = _metadata_call(platform)
    if call is None:
        return function

    def fused(*arguments: Any, **keywords: Any) -> Any:
        traced, shapes = jax.make_jaxpr(
            lambda: function(*arguments, **keywords), return_shape=True
        )()

        def evaluate(*constants: Any) -> list[Any]:
            return jax.core.eval_jaxpr(traced.jaxpr, constants)  # pyright: ignore[reportAttributeAccessIssue]

        if all(_fits(equation) for equation in equations(traced.jaxpr)):
            results = _call_as_kernel(call, evaluate, traced.consts)
        else:
            results = evaluate(*traced.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(F, fused)


def _call_as_kernel(call: Any, evaluate: Callable[..., Any], operands: list[Any]) -> list[Any]:
    """XLA aborts the process if a kernel has an operand that it does not read, so read each."""

    def reading_all(*filled: Any) -> tuple[list[Any], Any]:
        given = iter(filled)
        results = evaluate(
            *(next(given) if np.size(x) else np.zeros(x.shape, x.dtype) for x in operands)
        )
        return results, sum((x.ravel()[0] != 0).astype(np.int32) for x in filled)

    kernel = call(reading_all, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(kernel(*(x for x in operands if np.size(x))))[0]


def computed_once(values: T, platform: str | None = None) -> T:
    """`values`, which the CPU compiler must store, where it would recompute them for each use.

    Before JAX 0.12 `optimization_barrier` is dropped too early to do this.
    """
    call = _metadata_call(platform)
    if call is None:
        return values
    if jax.__version_info__ >= (0, 12):
        return jax.lax.optimization_barrier(values)
    return call(lambda x: x, inlineable="false")(values)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of `jaxpr`, and of the loops and functions inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    if name.startswith(("reduce", "dot")) and any(
        operand.aval.size >= _LIBRARY_SIZE and operand.aval.dtype != bool
        for operand in equation.invars
    ):
        return False
    if name == "dot_general":  # a product of two matrices calls Eigen
        return min(operand.aval.ndim for operand in equation.invars) < 2
    return not _NEEDS_RUNTIME.search(name)
