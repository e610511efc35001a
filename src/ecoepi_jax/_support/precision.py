"""Turns on float64, unless the user has chosen: float32 makes ordinary results silently wrong."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
