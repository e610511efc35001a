"""Periodic orbits, their Floquet multipliers, their branches, and who invades them."""

from .branch import cycle_branch as cycle_branch
from .invasion import invasion_rates as invasion_rates
from .invasion import reproduction_number as reproduction_number
from .orbit import periodic_orbit as periodic_orbit
from .results import CycleBranch as CycleBranch
from .results import CyclePoint as CyclePoint
from .results import PeriodicOrbit as PeriodicOrbit
