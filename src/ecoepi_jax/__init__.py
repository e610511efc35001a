"""A differentiable simulator for predator-prey models with disease and delays.

The public names are listed in `__init__.pyi`, and each is imported on first use.
"""

import sys as _sys

import lazy_loader as _lazy_loader

# The command line imports JAX only when a command needs it; `_model` then sets the precision.
if "_ecoepi_command" not in _sys.modules:
    from ._support import precision as _precision  # noqa: F401

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
