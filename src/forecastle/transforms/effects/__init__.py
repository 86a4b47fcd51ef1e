"""Learn the effects of the calendar and the covariates on each series."""
