from .reading.read import read_series as read_series
