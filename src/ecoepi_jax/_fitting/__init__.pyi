from .calibration import calibrate as calibrate
from .estimate import fit as fit
from .likelihood import log_likelihood as log_likelihood
from .reading.read import read_series as read_series
from .result import Fit as Fit
from .series import TimeSeries as TimeSeries
