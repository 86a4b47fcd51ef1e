"""Panels, forecasts, the time axis and array statistics. Nothing here reads a table."""
