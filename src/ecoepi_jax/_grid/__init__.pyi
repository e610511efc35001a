from .maps import stability_map as stability_map
from .samples import sobol as sobol
from .sweeps import sweep as sweep
