"""Values that the effects do not explain, and that will not come back."""
