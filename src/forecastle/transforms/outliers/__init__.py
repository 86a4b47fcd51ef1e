"""Detect values that the effects do not explain, and that will not recur."""
