"""A model inside `diffrax.diffeqsolve`: a term, and wrappers for a solver and a controller."""

from .wrapping import for_diffrax

__all__ = ["for_diffrax"]
