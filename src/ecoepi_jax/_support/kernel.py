"""Compiling a loop as one CPU kernel.

XLA's CPU runtime spends microseconds on dispatch in each iteration of a loop. An experimental
attribute has it emit a whole call as one native function instead. XLA checks nothing about such a
call, and aborts the process unless two rules hold once it has optimised the program:

1. Nothing in the call needs XLA's runtime. We allow only the operations listed here; a function
   with any other, as a user's equations may be, is compiled in the ordinary way.
2. The call reads every one of its operands. `_call_as_kernel` sees to that.
"""

import contextlib
import functools
import importlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import jaxlib.version
import numpy as np
import platformdirs

from .._version import __version__

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Releases of jaxlib that pass tests/support/test_kernel.py. Any other must pass `kernel_trial`.
_TESTED = ("0.10.2", "0.12.1")
_TRIAL_SECONDS = 120  # it needs a few; this only ends a child that hangs
_LIBRARY_SIZE = 4096  # from this many numbers XLA hands a reduction to a library
_REDUCTIONS = """argmax argmin cumlogsumexp cummax cummin cumprod cumsum dot_general pmax pmin psum
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum"""
_ARITHMETIC = """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp cos cosh
    digamma div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le le_to lgamma log
    log1p logistic lt lt_to max min mul ne neg nextafter not or pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh
    xor"""
_MOVES = """bitcast_convert_type broadcast_in_dim concatenate convert_element_type copy
    dynamic_slice dynamic_update_slice ecoepi_put_row gather iota pad reshape rev slice split
    squeeze stack stop_gradient tile transpose unstack"""
_CONTROL = """closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call jit
    optimization_barrier remat2 scan while xla_metadata_call"""
_ALLOWED = frozenset(f"{_REDUCTIONS} {_ARITHMETIC} {_MOVES} {_CONTROL}".split())


def one_kernel(function: F, platform: str | None = None) -> F:
    """`function`, compiled as one kernel on the CPU; unchanged elsewhere.

    Apply it after `vmap` and differentiation, which turn allowed operations into others.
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
    def reading_all(*filled: Any) -> tuple[list[Any], Any]:
        given = iter(filled)
        results = evaluate(
            *(next(given) if np.size(x) else np.zeros(x.shape, x.dtype) for x in operands)
        )
        return results, sum((x.ravel()[0] != 0).astype(np.int32) for x in filled)

    kernel = call(reading_all, xla_cpu_small_call="true", inlineable="false")
    # XLA copies a constant operand into the call, which then leaves the operand itself unread.
    # The first barrier hides which operands are constant; the second keeps the reading alive.
    hidden = jax.lax.optimization_barrier([x for x in operands if np.size(x)])
    return jax.lax.optimization_barrier(kernel(*hidden))[0]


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


def updated_if(condition: jax.Array, update: Callable[[T], T], values: T) -> T:
    """`update(values)` if the `condition` holds, in place. A branch would copy all the `values`."""

    def turn(carry: tuple[Any, T]) -> tuple[Any, T]:
        # The constant shows XLA that no second turn follows, so it leaves the work in the loop.
        return np.False_, update(carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], turn, (condition, values))[1]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of `jaxpr`, and of the loops and functions inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    operands = [operand.aval for operand in equation.invars]
    if name == "call_hi_primitive":  # such as searchsorted, which JAX expands only when it compiles
        alone = jax.jit(lambda *x: equation.primitive.bind(*x, **equation.params))
        return all(map(_fits, equations(alone.trace(*operands).lojax.jaxpr)))
    if name not in _ALLOWED:
        return False
    if not all(_is_plain(x.aval.dtype) for x in [*equation.invars, *equation.outvars]):
        return False
    if name == "dot_general" and min(x.ndim for x in operands) >= 2:
        return False  # a product of two matrices calls a library
    large = any(x.size >= _LIBRARY_SIZE and x.dtype != bool for x in operands)
    return not (large and name in _REDUCTIONS.split())


def _is_plain(dtype: Any) -> bool:
    """Not a random key, and not a short float, which a kernel's arithmetic lacks."""
    if not isinstance(dtype, np.dtype):
        return False
    return dtype.kind in "biu" or dtype in (np.float32, np.float64, jax.dtypes.float0)


def _metadata_call(platform: str | None) -> Callable[..., Any] | None:
    """JAX's function that sets the attribute, if it is wanted and safe."""
    choice = os.environ.get("ECOEPI_ONE_KERNEL")
    if (platform or jax.default_backend()) != "cpu" or choice == "0":
        return None
    if choice == "1" or jaxlib.version.__version__ in _TESTED or _passes_trial():
        for module in ("xla_metadata", "scheduling_groups"):  # JAX has moved it once
            with contextlib.suppress(ImportError, AttributeError):
                return importlib.import_module(f"jax.experimental.{module}").xla_metadata_call
    return None


@functools.cache
def _passes_trial() -> bool:
    """Try kernels in a child process, where an abort harms nothing. A file remembers a pass."""
    folder = os.environ.get("ECOEPI_CACHE_DIR", platformdirs.user_cache_dir("ecoepi-jax"))
    versions = f"{__version__}-jax-{jax.__version__}-jaxlib-{jaxlib.version.__version__}"
    passed = Path(os.path.expanduser(folder), f"one-kernel-{versions}")
    if folder and os.path.exists(passed):
        return True
    if not sys.executable or hasattr(sys, "frozen"):  # there is no Python to start
        return False
    settings = {
        "ECOEPI_ONE_KERNEL": "1",
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
    }
    command = [sys.executable, "-P", "-m", f"{__name__}_trial"]
    try:
        subprocess.run(
            command,
            env=os.environ | settings,
            capture_output=True,
            timeout=_TRIAL_SECONDS,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return False
    with contextlib.suppress(OSError):
        if folder:
            passed.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            passed.touch()
    return True
