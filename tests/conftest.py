import functools
import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Workers, commands, notebooks and later runs share what is compiled. An entry's key is the whole
# program with its flags and JAX's version, so a change of the code never meets a stale one.
CACHE = Path(__file__).resolve().parents[1] / ".pytest_cache" / "compiled"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
# This process has read its environment already, since jaxtyping's pytest plugin imports JAX.
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
for option in ("jax_persistent_cache_min_compile_time_secs", "jax_traceback_in_locations_limit"):
    jax.config.update(option, 0)
    os.environ[option.upper()] = "0"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Much of a test's time is compilation, which these flags more than halve; the last pass copies a
# loop's body again and again to count its turns. So does simplify-while-loops, but without that one
# a read of the ring under vmap copies all of it. XLA ends the process at a flag that it does not
# know, hence the version. With XLA_FLAGS="" the tests compile as users do.
QUICK_COMPILATION = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,-force-vector-interleave=1,"
    "-disable-lsr,-enable-misched=false "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion"
)
if version("jaxlib") == "0.10.2":
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)
gc.set_threshold(1_000_000)  # tracing makes many objects, and few of them are garbage

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """A test that forbids every warning must not meet those of other tests' garbage."""
    if any("error" in mark.args for mark in item.iter_markers("filterwarnings")):
        gc.collect()
    return (yield)


def _in_a_large_frame(test, /, **fixtures):
    return test(**fixtures)


# Python keeps its frames in small blocks, and asks the system for one whenever a call crosses their
# edge, as JAX's deep recursion does all the time. A large frame gets a block with room to spare.
_in_a_large_frame.__code__ = _in_a_large_frame.__code__.replace(co_stacksize=2**17)


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    test = pyfuncitem.obj
    pyfuncitem.obj = functools.partial(_in_a_large_frame, test)
    try:
        return (yield)
    finally:
        pyfuncitem.obj = test


def pytest_sessionfinish():
    gc.freeze()  # or pytest and the interpreter search every trace of the run, several times


@pytest.fixture(scope="session")
def shared():
    """The folder of measured data and reference tables beside the checkout; skips without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the measured data are not beside this checkout")
    return folder
