"""Periodic orbits, their Floquet multipliers, and their branches."""

from .branch import cycle_branch as cycle_branch
from .orbit import periodic_orbit as periodic_orbit
from .results import CycleBranch as CycleBranch
from .results import CyclePoint as CyclePoint
from .results import PeriodicOrbit as PeriodicOrbit
