"""Words for a million cells at the cost of a few."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Shaped

NOTHING_STABLE = "nothing stable"
MAXIMA, STROBED = "latest maxima", "latest states at multiples of the period of forcing"
UNKNOWN = "unknown"


def name_rows(
    rows: Shaped[np.ndarray, "cell column"], name: Callable[[np.ndarray], str]
) -> Shaped[np.ndarray, " cell"]:
    """`name(row)` for each row of small counts, as an array that shares each distinct string."""
    rows = np.ascontiguousarray(rows, dtype=np.uint8)
    # Neighbours mostly agree, so only the first row of each run is sorted.
    starts = np.append(0, np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1)
    keys = rows[starts].view(f"V{rows.shape[1]}").ravel()
    _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
    words = np.array([name(row) for row in rows[starts[examples]]], dtype=object)
    return np.repeat(words[kinds], np.diff(starts, append=len(rows)))


def survivors(
    states: tuple[str, ...],
    present: Bool[np.ndarray, "run state"],
    failed: Bool[np.ndarray, " run"],
) -> Shaped[np.ndarray, " run"]:
    """The community in which each run ends."""
    words = name_rows(present, lambda row: "+".join(itertools.compress(states, row)) or "none")
    words[failed] = UNKNOWN
    return words
