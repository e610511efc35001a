"""Checking that the nodes of each `integral` resolve its integrand, as a fixed rule assumes."""

import itertools
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.batches import concretely
from .._support.errors import InputError, ResultWarning
from .base import Model, is_traced, without_derivative
from .distributed import MOST_NODES, Integrand, Kernel, Window, at_nodes, fine_rule
from .structure import record_calls, structure

_TOLERATED = 1e-7  # of the integral of the integrand's size
_TOLERATED_AT_START = 1e-6  # a corner in a measured input costs `fine_rule` nearly this much
_CHECKING_PANELS = 151  # they share no inner edge with those of `fine_rule`
_MOST_CORNERS = 32


def check_windows(model: Model, varied: Collection[str] = ()) -> None:
    """Refuse an integrand with a corner or a narrow peak. `varied` may map names to values."""
    if "window" not in structure(model).kernels:
        return
    model = jax.tree.map(without_derivative, model)
    if any(map(is_traced, jax.tree.leaves(model))):
        return
    for corner in _corners(model, varied):
        with concretely(), jax.debug_nans(False):
            errors = np.asarray(_errors(model.replace(**corner)))
        if (errors > _TOLERATED).any():
            where = ", ".join(f"{name} = {value:g}" for name, value in corner.items())
            raise InputError(
                f"The nodes of integral {np.nanargmax(errors) + 1} of {model.name} miss its value "
                f"by {np.nanmax(errors):.1g}{f' at {where}' if where else ''}, too much for an "
                "analysis. Split the integral where its integrand has a corner, or give it up to "
                f"{MOST_NODES} nodes: integral(..., s, 0, tau, 64). simulate, sweep and fit need "
                "neither."
            )


def checked_rule(integrand: Integrand, kernel: Kernel) -> Array:
    """`fine_rule` for a file's start, with a warning if a still finer rule disagrees."""
    value, finer = fine_rule(integrand, kernel), fine_rule(integrand, kernel, _CHECKING_PANELS)
    error = abs(value - finer) / fine_rule(lambda s: jnp.abs(integrand(s)), kernel)
    if not is_traced(error) and error > _TOLERATED_AT_START:
        warnings.warn(
            f"The nodes of an integral under [initial] or [history] miss its value by {error:.1g}. "
            "Split it where its integrand has a jump, a corner or a peak, or give it up to "
            f"{MOST_NODES} nodes: integral(..., s, 0, tau, 200).",
            ResultWarning,
            stacklevel=2,
        )
    return value


def _corners(model: Model, varied: Collection[str]) -> list[dict[str, float]]:
    ends = {}
    for name, values in varied.items() if isinstance(varied, Mapping) else ():
        values = np.asarray(values)
        if name in model.parameters and values.dtype.kind in "fiu" and np.isfinite(values).all():
            ends[name] = float(values.min()), float(values.max())
    corners = itertools.islice(itertools.product(*ends.values()), _MOST_CORNERS)
    return [dict(zip(ends, corner, strict=True)) for corner in corners]


@eqx.filter_jit
def _errors(model: Model) -> Float[Array, " window"]:
    errors, given = [], model.initial
    given = given if isinstance(given, Mapping) else dict(zip(model.states, given, strict=True))
    y = jnp.abs(jnp.asarray([given.get(state, 1.0) for state in model.states], float))
    y = jnp.where(y > 0, y, 1.0)

    def rule(integrand: Integrand, kernel: Kernel) -> Any:
        value = at_nodes(integrand, kernel)
        if isinstance(kernel, Window):
            size = fine_rule(lambda s: jnp.abs(integrand(s)), kernel)
            errors.append(jnp.abs((value - fine_rule(integrand, kernel)) / size))
        return value

    record_calls(model, 0.0, y, rule=rule)
    return jnp.stack(errors)
