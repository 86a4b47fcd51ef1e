"""The saved form of a predictor. docs/operations.md describes it."""
