"""Models: the base class, what the tools need to know of one, and model files."""

from .. import _precision as _precision
from .base import Model, Past

__all__ = ["Model", "Past"]
