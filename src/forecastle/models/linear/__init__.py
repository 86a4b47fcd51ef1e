"""Regression models that are fitted in NumPy."""
