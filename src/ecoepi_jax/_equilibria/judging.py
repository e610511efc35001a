"""The stability of examined equilibria."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.base import Model
from .._model.system import structure
from .._roots.verdict import Verdict, judge
from .linearisation import assemble
from .newton import Examined


def judge_examined(
    model: Model,
    examined: Examined,
    error: Any,
    labels: Sequence[np.ndarray] = (),
    device: Any = None,
    conserved: np.ndarray | None = None,
) -> Verdict:
    """`judge` for one equilibrium, or lanes of them, whose state has the relative `error`."""
    shape, tables = structure(model), (examined.jacobian, examined.size)
    linear, sizes = (assemble(shape, table, examined.delays) for table in tables)
    return judge(linear._replace(conserved=conserved), sizes, error, labels, device)
