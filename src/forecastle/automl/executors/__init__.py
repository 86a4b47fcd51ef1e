"""Executors, which run jobs in local worker processes or on a Dask cluster."""
