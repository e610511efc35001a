"""The arguments of a noisy run, checked."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._model import Model
from ..._model.base import is_traced
from ..._model.noise import has_noise
from ..._support.errors import InputError, briefly, count_between
from ..posing import Start
from .steps import Steps

_MAX_STEPS = 100_000_000


def read_steps(
    model: Model, ts: Any, dt: Any, start: Start, max_steps: Any, unused: dict[str, Any]
) -> Steps:
    """The steps of a noisy run, once its arguments are checked. `unused` ones must be None."""
    if not has_noise(model):
        raise InputError(
            f"{model.name} has no noise, so seed, dt and replicates mean nothing. Leave them out, "
            "or give the model a section [noise] or a method noise(self, t, y, past)."
        )
    if given := [name for name, value in unused.items() if value is not None]:
        raise InputError(
            f"A noisy run takes fixed steps of dt, and has no use for {' or '.join(given)}. "
            "Leave that out; or leave out seed, dt and replicates, to solve without the noise."
        )
    if any(map(is_traced, [ts, dt, max_steps])):
        raise InputError(
            "A noisy run must know how many steps it takes, so ts and dt cannot be traced. Make "
            "them with NumPy, and do not pass them as arguments of jit, vmap or grad."
        )
    number = np.asarray(dt if dt is not None and not isinstance(dt, bool) else "")
    if number.ndim or number.dtype.kind not in "fiu" or not 0 < number < math.inf:
        raise InputError(
            f"A noisy run needs a step above zero, and dt is {briefly(dt)}. Give one that is short "
            "beside the model's fastest time scale, such as dt=0.01 (--dt 0.01)."
        )
    if start.earlier is not None:
        raise InputError(
            "A noisy run cannot continue a solution. Pass its points instead: "
            "history=(solution.ts, solution.ys)."
        )
    dt, span, most = float(number), float(ts[-1] - ts[0]), max_steps or _MAX_STEPS
    if span / dt > min(most, 1 / jnp.finfo(float).eps / 64):
        raise InputError(
            f"dt = {dt:g} takes {span / dt:.3g} steps to the end, which is too many. Lengthen dt, "
            "shorten the run, or raise max_steps."
        )
    count = max(math.ceil(span / dt * (1 - 1e-14) - 1e-9), int(span > 0))
    return Steps(*map(np.float64, (ts[0], dt, count, span - (count - 1) * dt)))


def read_word(name: str, value: Any, least: int = 0) -> Any:
    """A seed or a replicate's number, in the type that the generator takes."""
    if is_traced(value) and value.ndim == 0 and jnp.issubdtype(value.dtype, jnp.integer):
        return value
    number = (
        value.item() if isinstance(value, jax.Array | np.ndarray) and _is_whole(value) else value
    )
    return np.uint32(count_between(name, number, least, 2**32 - 1))


def _is_whole(array: Any) -> bool:
    return array.ndim == 0 and jnp.issubdtype(array.dtype, jnp.integer)
