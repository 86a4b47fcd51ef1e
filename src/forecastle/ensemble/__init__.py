"""Combine, calibrate and reconcile the forecasts of several models."""
