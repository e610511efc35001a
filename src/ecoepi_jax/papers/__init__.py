"""The results of the four papers behind the built-in models, at any parameter values.

There is one module for each paper. Where a printed formula is wrong, it gives the right one.
"""

from collections.abc import Callable
from typing import Any

from .. import models as _models
from .._model import Model as _Model
from .._support.results import ResultList as _ResultList
from . import chattopadhyay_arino, haque_chattopadhyay, predator_disease, zhou_cui
from ._claims import Claim, reproduce
from ._parameters import OutsidePaper as _OutsidePaper
from ._theorem import Condition, Theorem

__all__ = [
    "Claim",
    "Condition",
    "Theorem",
    "applicable",
    "chattopadhyay_arino",
    "haque_chattopadhyay",
    "predator_disease",
    "reproduce",
    "zhou_cui",
]

_THEOREMS: dict[type, Callable[[Any], list[Theorem]]] = {
    _models.ZhouCui: zhou_cui.theorems,
    _models.PredatorDisease: predator_disease.theorems,
    _models.HaqueChattopadhyay: haque_chattopadhyay.theorems,
    _models.ChattopadhyayArino: chattopadhyay_arino.theorems,
    _models.ChattopadhyayArinoReduced: chattopadhyay_arino.theorems,
}


def applicable(model: _Model) -> _ResultList[Theorem]:
    """The theorems of a built-in model's paper, judged at its parameters; none for other models.

    If a parameter breaks the paper's standing assumptions, one undecided entry says so.

    Example:
        >>> theorem = ee.papers.applicable(ee.load_model("chattopadhyay-arino-reduced"))[2]
        >>> print(theorem)
        Equation (14), ruled out: E* is stable
        condition         margin
        ----------------  ------
        eps m > d            0.3
        k > c/b + i* = 4       6
        k < k0 = 8            -2
    """
    theorems = _THEOREMS.get(type(model))
    try:
        found = theorems(model) if theorems else []
    except _OutsidePaper as outside:
        unmet = Condition(outside.assumption, -abs(outside.value))
        conclusion = f"the paper's theorems assume {unmet.text}"
        found = [Theorem("Standing assumptions", conclusion, "undecided", unmet.margin, (unmet,))]
    return _ResultList.of(Theorem, found)
