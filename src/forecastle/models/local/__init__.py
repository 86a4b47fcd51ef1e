"""Models that forecast each series from its own history."""
