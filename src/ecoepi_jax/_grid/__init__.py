"""Maps and sweeps. The names load on first use: a map needs no solver, a sweep no root finder."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
