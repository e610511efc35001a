"""The built-in models by name, their presets, and `load_model`."""

import dataclasses
import os
from collections.abc import Callable, Mapping

from .._errors import InputError, unknown_name
from .._model import Model
from ._chattopadhyay_arino import ChattopadhyayArino, ChattopadhyayArinoReduced
from ._haque_chattopadhyay import HaqueChattopadhyay
from ._predator_disease import PredatorDisease
from ._zhou_cui import ZhouCui


@dataclasses.dataclass(frozen=True)
class Entry:
    build: Callable[[], Model]
    summary: str
    presets: Mapping[str, Mapping[str, float]] = dataclasses.field(default_factory=dict)


CATALOGUE = {
    "zhou-cui": Entry(
        ZhouCui,
        "Disease in the prey, delayed incidence, a Leslie-Gower predator",
        {"figure-1": {"tau": 0}, "figure-2": {"tau": 0.5}, "figure-3": {"tau": 1}},
    ),
    "predator-disease": Entry(
        PredatorDisease,
        "Disease in the predator, a gestation delay",
        {
            "example-4.3": {"d": 0.8},
            "example-4.4": {},
            "oscillating": {"a": 2, "c": 0.2, "beta": 0.5, "d": 0.3, "b": 1.5, "tau": 1.5},
        },
    ),
    "haque-chattopadhyay": Entry(
        HaqueChattopadhyay,
        "Infected prey harm the predator",
        {
            "figure-1": {},
            "figure-2": {"f1": 0.8, "K": 30},
            "figure-3": {"m1": 17, "lam": 0.05, "m2": 16, "c1": 5, "c2": 6, "f1": 3, "f2": 2},
            "figure-4": {"f1": 0.8, "K": 30, "lam": 0.05},
        },
    ),
    "chattopadhyay-arino": Entry(ChattopadhyayArino, "The predator mainly eats infected prey"),
    "chattopadhyay-arino-reduced": Entry(
        ChattopadhyayArinoReduced, "The limit of chattopadhyay-arino for fast prey growth"
    ),
}


def load_model(source: str | os.PathLike[str]) -> Model:
    """A built-in model, given as `name` or `name:preset`, or the model in a model file."""
    name, _, preset = str(source).partition(":")
    if name not in CATALOGUE:
        raise InputError(unknown_name("model", name, CATALOGUE))
    entry = CATALOGUE[name]
    if preset and preset not in entry.presets:
        raise InputError(unknown_name(f"preset of {name}", preset, entry.presets))
    return entry.build().replace(**entry.presets.get(preset, {}))
