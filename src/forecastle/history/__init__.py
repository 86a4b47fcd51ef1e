"""The rows that a predictor stores, and how an update joins new rows to them."""
