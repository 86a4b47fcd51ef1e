"""Forecast with a fitted predictor, in memory or partition by partition."""
