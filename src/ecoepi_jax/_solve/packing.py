"""Which members share a lane: those whose delays are nearest, since they read the same pieces."""

import math

import numpy as np
from jaxtyping import Float, Int

# What a step of a lane of each width costs, relative to that of a single member.
LANE_COSTS = {64: 6.0, 8: 1.8, 1: 1.0}
# Delays in one lane differ by at most this factor. The shortest limits the step of all, and each
# reading goes through every piece between the longest and the shortest.
_WIDEST_SPREAD = 2.0
_SHORT_DELAY = 1e-3  # of the run: differences below it cost next to nothing
_WEIGHT_OF_OTHERS = 0.34  # below half the logarithm of that factor, so they leave no lane unfilled
_SHARE_OF_STOPS = 0.25  # among the steps of a typical run with switches or events

Lanes = Int[np.ndarray, "lane member"]


def pack(
    delays: Float[np.ndarray, "delay member"],
    span: float,
    widest: int,
    exact: bool = False,
    mixed: bool = True,
    others: Float[np.ndarray, "other member"] | None = None,
) -> Lanes:
    """Lanes of the cheapest width up to `widest`, or of `exact`ly that, padded with -1.

    Unless they may be `mixed`, the delays in a lane are equal. Among members whose delays are
    near, those that are alike in the `others` go together.
    """
    keys, count = np.log(np.abs(delays) + _SHORT_DELAY * span), delays.shape[1]
    if others is not None:
        shares = others / (np.abs(others).max(axis=1, keepdims=True) + np.finfo(float).tiny)
        keys = np.vstack([keys, _WEIGHT_OF_OTHERS * shares])
    if not mixed:  # numbered, so that any two different sets are further apart than a lane allows
        keys = np.unique(delays, axis=1, return_inverse=True)[1].reshape(1, -1) * _WIDEST_SPREAD
    best, least = np.arange(count)[:, None], math.inf if exact else LANE_COSTS[1] * count
    for width, cost in LANE_COSTS.items():
        if (
            1 < width <= widest
            and cost * -(-count // width) < least
            and (width == widest or not exact)
        ):
            groups = _neighbourhoods(keys, np.arange(count), width)
            if cost * len(groups) < least:
                best, least = np.full((len(groups), width), -1), cost * len(groups)
                for lane, group in zip(best, groups, strict=True):
                    lane[: len(group)] = group
    return best


def pack_by_timing(
    delays: Float[np.ndarray, "key member"],
    timing: Float[np.ndarray, "key member"],
    widest: int,
    exact: bool = False,
) -> Lanes:
    """As `pack`, but members share a lane only if their `delays` are equal.

    Each other `timing` of switches and events in a lane adds its stops to those of the rest.
    """
    count = delays.shape[1]
    order = np.lexsort([np.arange(count), *timing[::-1], *delays[::-1]])
    new_delays, new_timing = (
        np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0))
        for keys in (delays, timing)
    )
    ranks = np.arange(count) - np.flatnonzero(new_delays)[new_delays.cumsum() - 1]

    def cost(width: int) -> float:
        first = ranks % width == 0
        return LANE_COSTS[width] * (first.sum() + _SHARE_OF_STOPS * (new_timing & ~first).sum())

    width = widest if exact else min((x for x in LANE_COSTS if x <= widest), key=cost)
    lane = (ranks % width == 0).cumsum() - 1
    lanes = np.full((lane[-1] + 1, width), -1)
    lanes[lane, ranks % width] = order
    return lanes


def _neighbourhoods(keys: np.ndarray, members: np.ndarray, width: int) -> list[np.ndarray]:
    """Halve `members` along their widest key, into full lanes wherever the spread allows."""
    own = keys[:, members]
    spreads = own.max(axis=1) - own.min(axis=1)
    if not spreads.any():
        return [members[i : i + width] for i in range(0, len(members), width)]
    if len(members) <= width and spreads.max() <= math.log(_WIDEST_SPREAD):
        return [members]
    key = own[spreads.argmax()]
    order = key.argsort(kind="stable")
    cut = width * -(-len(members) // (2 * width))
    if len(members) <= width:
        cut = np.searchsorted(key[order], key.min() + math.log(_WIDEST_SPREAD), side="right")
        cut = min(cut, len(members) - 1)  # rounding may put a spread of just that on either side
    halves = members[order[:cut]], members[order[cut:]]
    return [group for half in halves for group in _neighbourhoods(keys, half, width)]
