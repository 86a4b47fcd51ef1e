"""Postprocessing of whole forecasts: calibration, reconciliation and joint sample paths."""
