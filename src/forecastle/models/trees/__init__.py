"""Regressors on lag, calendar and covariate features, shared by all series."""
