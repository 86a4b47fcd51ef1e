"""Questions about a fitted predictor: how good it is, why it says what it says, and pictures."""
