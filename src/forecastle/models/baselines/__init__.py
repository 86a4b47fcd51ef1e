"""Forecasts that estimate next to nothing, by which the others are judged."""
