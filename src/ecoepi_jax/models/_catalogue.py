"""The built-in models by name, their presets, and `load_model`."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from importlib import resources

from .._model import Model
from .._model_file.file_model import model_from_text, read_model
from .._support.errors import InputError, unknown_name
from ._chattopadhyay_arino import ChattopadhyayArino, ChattopadhyayArinoReduced
from ._haque_chattopadhyay import HaqueChattopadhyay
from ._predator_disease import PredatorDisease
from ._zhou_cui import ZhouCui


@dataclasses.dataclass(frozen=True)
class Entry:
    build: Callable[[], Model]
    summary: str
    presets: Mapping[str, Mapping[str, float]] = dataclasses.field(default_factory=dict)


def _shipped(name: str) -> Callable[[], Model]:
    file = resources.files("ecoepi_jax.models") / f"{name}.toml"
    return functools.cache(lambda: model_from_text(file.read_text(encoding="utf-8")))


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
    "lotka-volterra": Entry(_shipped("lotka-volterra"), "The classical predator and prey"),
    "nicholson": Entry(_shipped("nicholson"), "Nicholson's blowflies: delayed recruitment"),
    "sir": Entry(_shipped("sir"), "An epidemic in a closed population"),
}


def load_model(source: str | os.PathLike[str]) -> Model:
    """A built-in model, given as `name` or `name:preset`, or the model in a model file.

    Example:
        >>> model = ee.load_model("zhou-cui:figure-2")
        >>> model.states, model.parameters["tau"]
        (('S', 'I', 'P'), 0.5)
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a built-in model's name or a file's path, not {source!r}.")
    name, _, preset = str(source).partition(":")
    if isinstance(source, str) and name in CATALOGUE:
        entry = CATALOGUE[name]
        if preset and preset not in entry.presets:
            raise InputError(unknown_name(f"preset of {name}", preset, entry.presets))
        return entry.build().replace(**entry.presets.get(preset, {}))
    if os.path.exists(os.path.expanduser(source)):
        return read_model(source)
    if os.path.isfile(f"{source}.toml"):
        raise InputError(f"There is no model file {source}. Did you mean {source}.toml?")
    if os.path.dirname(name) or os.path.splitext(name)[1]:
        raise InputError(f"There is no model file {source}. Check the path.")
    raise InputError(f"{unknown_name('model', name, CATALOGUE)} Or give a model file's path.")
