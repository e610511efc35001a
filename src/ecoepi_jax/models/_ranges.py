"""Published ranges of parameters, by name."""

import dataclasses
from collections.abc import Mapping


@dataclasses.dataclass(frozen=True)
class Ranges:
    """Bounds for `fit` and `calibrate`, and the values that go with them."""

    model: str
    free: Mapping[str, tuple[float, float]]
    fixed: Mapping[str, float]


# For plankton, as Haque and Chattopadhyay quote them. No time series comes with them.
BELTRAMI_CARROLL = Ranges(
    model="haque-chattopadhyay",
    free={"K": (25.0, 35.0), "gamma": (0.1, 0.8)},
    fixed={"a": 9.0, "d": 0.4},
)

RANGES = {"beltrami-carroll": BELTRAMI_CARROLL}
