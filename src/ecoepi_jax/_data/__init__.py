"""Reading measured time series, from bytes to a `TimeSeries`."""
