"""The stability of examined equilibria."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.base import Model
from .._model.system import structure
from .._roots.verdict import Verdict, judge
from .linearisation import assemble, examined_linearisation
from .newton import Examined


def judge_examined(
    model: Model,
    examined: Examined,
    error: Any,
    labels: Sequence[np.ndarray] = (),
    device: Any = None,
) -> Verdict:
    """`judge` for one equilibrium, or lanes of them, whose state has the relative `error`."""
    sizes = assemble(structure(model), examined.size, examined.delays)
    return judge(examined_linearisation(model, examined), sizes, error, labels, device)
