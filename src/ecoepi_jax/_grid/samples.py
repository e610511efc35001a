"""Tables of parameter sets that cover ranges evenly."""

import math
import warnings
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from .._support.errors import InputError, count_between, unknown_name
from .._tiles.cells import LONGEST_AXIS


def sobol(
    ranges: Mapping[str, tuple[float, float]],
    count: int,
    *,
    log: Collection[str] = (),
    seed: int = 0,
) -> pd.DataFrame:
    """`count` scrambled Sobol points within `ranges`, as a table for `sweep` or `stability_map`.

    `ranges` maps names to `(low, high)`. Those named in `log` are spread evenly in their
    logarithm. The points are most even when `count` is a power of two, and a larger `count` with
    the same `seed` begins with the same points.

    Example:
        >>> table = ee.sobol({"beta": (1e-4, 1e-2), "tau": (0, 3)}, 64, log=["beta"])
        >>> table.shape, list(table)
        ((64, 2), ['beta', 'tau'])
    """
    from scipy.stats import qmc

    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError('ranges must map names to limits, as in {"tau": (0, 3)}.')
    log = [log] if isinstance(log, str) else list(log)
    for name in log:
        if name not in ranges:
            raise InputError(f"log: {unknown_name('range', name, ranges)}")
    limits = {name: _read_limits(name, pair, name in log) for name, pair in ranges.items()}
    count_between("count", count, 1, LONGEST_AXIS // len(limits))
    count_between("seed", seed, 0, 2**63)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        points = qmc.Sobol(len(limits), rng=int(seed)).random(int(count))
    for (name, (low, high)), column in zip(limits.items(), points.T, strict=True):
        scaled = low * (high / low) ** column if name in log else low + (high - low) * column
        column[:] = np.clip(scaled, low, high)
    return pd.DataFrame(points, columns=list(limits), copy=False)


def _read_limits(name: str, pair: tuple[float, float], log: bool) -> tuple[float, float]:
    try:
        low, high = (float(limit) for limit in np.asarray(pair))
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 < high - low < math.inf:
        raise InputError(
            f"The range of {name} is {pair!r}. Give two finite numbers, the lower one first."
        )
    if log and low <= 0:
        raise InputError(f"The range of {name} starts at {low:g}. A log range must be positive.")
    return low, high
