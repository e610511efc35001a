"""A broken rule of kernel.py aborts Python, so whatever compiles a kernel runs in a child."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest
from jax import lax

import ecoepi_jax as ee
from ecoepi_jax._support import kernel

CASES = [
    "fixed_output_times",
    "transformed_runs",
    "nothing_but_constants",
    "history_points",
    "long_tables",
    "sweeps_and_fits",
    "users_operations",
]


def is_kernel(function, *arguments):
    return "xla_cpu_small_call" in str(jax.make_jaxpr(function)(*arguments))


def test_valid_input_never_ends_the_process():
    script = Path(__file__).with_name("kernel_cases.py")
    settings = {"ECOEPI_ONE_KERNEL": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    # The passes that the other tests leave out can drop an operand, which is what ends a process.
    settings["XLA_FLAGS"] = re.sub(r"--xla_disable_hlo_passes=\S*", "", os.getenv("XLA_FLAGS", ""))
    # XLA aborts before LLVM starts, so LLVM's own effort tests nothing.
    settings["XLA_FLAGS"] = settings["XLA_FLAGS"].replace("level=1", "level=0")
    done = subprocess.run(
        [sys.executable, script, *CASES], env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("passed") == len(CASES)


@pytest.mark.parametrize("name", ["zhou-cui", "predator-disease", "nicholson"])
def test_the_solver_uses_only_allowed_operations(name, monkeypatch):
    """Otherwise it would run ten times slower, and no value would show it."""
    refused, fits = [], kernel._fits
    monkeypatch.setattr(kernel, "_fits", lambda e: fits(e) or refused.append(e.primitive.name))
    model = ee.load_model(name)

    def total(tau):
        return ee.simulate(model.replace(tau=tau), np.linspace(0, 9, 17)).ys.sum()

    fused = is_kernel(jax.grad(total), 1.0)
    assert refused == []
    assert fused


@pytest.mark.parametrize(
    "operation",
    [
        jnp.sort,
        lambda x: x.at[x.argmax()].add(1.0),
        lambda x: jnp.outer(x, x) @ jnp.outer(x, x),
        lambda x: jnp.tile(x, 2000).sum(),
        lambda x: x.astype(jnp.bfloat16) * 2,
        lambda x: jnp.searchsorted(x, x, method="sort"),
        lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "SAME"),
        lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
    ],
)
def test_any_other_operation_is_compiled_in_the_ordinary_way(operation):
    assert is_kernel(kernel.one_kernel(jax.jit(jnp.sin)), np.ones(3))
    assert not is_kernel(kernel.one_kernel(jax.jit(operation)), np.ones(3))


@pytest.fixture
def uses_kernels(monkeypatch, tmp_path):
    """Whether a new process would use kernels, on a JAX that we have not tested."""
    monkeypatch.setattr(jaxlib.version, "__version__", "9.9.9")
    monkeypatch.setenv("ECOEPI_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("ECOEPI_ONE_KERNEL", raising=False)

    def ask():
        kernel._passes_trial.cache_clear()
        return is_kernel(kernel.one_kernel(jnp.sin), jnp.ones(3))

    yield ask
    kernel._passes_trial.cache_clear()


def test_an_untested_jax_proves_itself_once(uses_kernels, monkeypatch):
    assert uses_kernels()
    monkeypatch.setattr(sys, "executable", "no-such-python")
    assert uses_kernels()
    monkeypatch.setattr(jaxlib.version, "__version__", "9.9.10")
    assert not uses_kernels()


@pytest.mark.parametrize("ending", ["exit 1", "kill -KILL $$", "exec sleep 9"])
def test_a_failed_trial_means_ordinary_compilation(uses_kernels, monkeypatch, tmp_path, ending):
    python = tmp_path / "python"
    python.write_text(f"#!/bin/sh\n{ending}\n")
    python.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(python))
    monkeypatch.setattr(kernel, "_TRIAL_SECONDS", 0.5)
    assert not uses_kernels()
    assert not (tmp_path / "cache").exists()
    monkeypatch.setenv("ECOEPI_ONE_KERNEL", "1")
    assert uses_kernels()
