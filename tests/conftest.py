import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# One fresh cache for the run, so that its workers, commands and notebooks compile a model once.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(prefix="ecoepi-tests-", ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE.name
SHORTEST = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# This process has read its environment already: jaxtyping's pytest plugin imports JAX.
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", float(SHORTEST))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Much of a test's time is compilation, which these flags halve; the last pass copies a
# loop's body again and again to count its turns. So does simplify-while-loops, but without that one
# a read of the ring under vmap copies all of it. XLA ends the process at a flag that it does not
# know, hence the version. With XLA_FLAGS="" the tests compile as users do.
QUICK_COMPILATION = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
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


def pytest_sessionfinish():
    gc.freeze()  # or pytest and the interpreter search every trace of the run, several times


@pytest.fixture(scope="session")
def shared():
    """The folder of measured data and reference tables beside the checkout; skips without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the measured data are not beside this checkout")
    return folder
