"""What the models that learn from windows share."""
