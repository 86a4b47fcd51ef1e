"""Read files as people and spreadsheets save them, and never guess in silence."""
