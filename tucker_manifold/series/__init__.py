"""Series in time: the state-space model, forecasts, events and filling."""
