"""Invertible transforms of a request, and the pipeline that applies and inverts them."""
