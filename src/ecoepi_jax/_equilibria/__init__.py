"""Finding equilibria, judging their stability, and what follows from that."""

from .classify import Equilibrium, equilibria
from .communities import community_mask, community_name, community_names
from .epidemics import Outbreak, outbreak
from .invasion import invasion_rates, reproduction_number
from .linearisation import linearise
from .moving_roots import roots, sensitivities
from .steady import steady_state

__all__ = [
    "Equilibrium",
    "Outbreak",
    "community_mask",
    "community_name",
    "community_names",
    "equilibria",
    "invasion_rates",
    "linearise",
    "outbreak",
    "reproduction_number",
    "roots",
    "sensitivities",
    "steady_state",
]
