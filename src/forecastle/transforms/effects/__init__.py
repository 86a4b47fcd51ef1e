"""The learner of effects: what the calendar and the covariates do to a series."""
