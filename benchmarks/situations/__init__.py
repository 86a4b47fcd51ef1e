"""Generated business series whose right forecast is known."""
