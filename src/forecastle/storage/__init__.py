"""The saved form of a predictor. docs/storage.md describes it."""
