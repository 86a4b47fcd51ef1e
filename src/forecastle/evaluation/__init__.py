"""Validation windows, and the one function that turns forecasts of them into scores."""
