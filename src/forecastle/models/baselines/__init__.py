"""Simple baselines, with which the other models are compared."""
