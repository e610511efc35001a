"""The distributions of observation errors.

Arrays end in the axes (run, time, series). The densities take `xp`, NumPy or jax.numpy, so that
the search on the host and `log_likelihood` under JAX share one definition.
"""

from .choice import choose_noise
from .combined import WITH_DISPERSION, WITH_SIGMA, Noise
from .counts import DISPERSION_RANGE

__all__ = [
    "DISPERSION_RANGE",
    "WITH_DISPERSION",
    "WITH_SIGMA",
    "Noise",
    "choose_noise",
]
