"""Trajectories: one adaptive loop over a ring buffer, for single runs, batches and gradients."""

from .simulate import simulate
from .solution import Solution
from .status import Status

__all__ = ["Solution", "Status", "simulate"]
