"""Models that are solved in closed form."""
