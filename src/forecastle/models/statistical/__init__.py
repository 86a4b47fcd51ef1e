"""Exponential smoothing, Theta, ARIMA and related models, fitted as each series is forecast."""
