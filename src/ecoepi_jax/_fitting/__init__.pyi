from .calibration import calibrate as calibrate
from .estimate import fit as fit
from .likelihood import log_likelihood as log_likelihood
from .result import Fit as Fit
