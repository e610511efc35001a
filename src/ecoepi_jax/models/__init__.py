"""The built-in models. `ecoepi_jax.load_model` gives them by name, with their presets."""

from ._chattopadhyay_arino import ChattopadhyayArino, ChattopadhyayArinoReduced
from ._haque_chattopadhyay import HaqueChattopadhyay
from ._predator_disease import PredatorDisease
from ._ranges import BELTRAMI_CARROLL
from ._zhou_cui import ZhouCui

__all__ = [
    "BELTRAMI_CARROLL",
    "ChattopadhyayArino",
    "ChattopadhyayArinoReduced",
    "HaqueChattopadhyay",
    "PredatorDisease",
    "ZhouCui",
]
