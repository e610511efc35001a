"""Equilibria, their characteristic roots, and what follows from those."""

from .classify import Equilibrium, equilibria
from .communities import community_mask, community_name, community_names
from .derivatives import roots, sensitivities
from .invasion import invasion_rates, reproduction_number
from .linear import Linearisation, characteristic_matrix, characteristic_slope, linearise
from .spectrum import count_unstable, judge, rightmost_roots
from .steady import steady_state

__all__ = [
    "Equilibrium",
    "Linearisation",
    "characteristic_matrix",
    "characteristic_slope",
    "community_mask",
    "community_name",
    "community_names",
    "count_unstable",
    "equilibria",
    "invasion_rates",
    "judge",
    "linearise",
    "reproduction_number",
    "rightmost_roots",
    "roots",
    "sensitivities",
    "steady_state",
]
