"""Models: the base class, and what the tools need to know of one."""

from .._support import precision as _precision  # noqa: F401
from .base import Model, Past

__all__ = ["Model", "Past"]
