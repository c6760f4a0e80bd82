"""Forecasts: a client of the serial model and the time axis."""
