"""Exponential smoothing, Theta, ARIMA and their kin, fitted to each series as it is forecast."""
