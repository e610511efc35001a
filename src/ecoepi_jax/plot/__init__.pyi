from .bifurcations import diagram as diagram
from .fits import fit as fit
from .spectra import spectrum as spectrum
from .trajectories import phase_portrait as phase_portrait
from .trajectories import time_series as time_series
