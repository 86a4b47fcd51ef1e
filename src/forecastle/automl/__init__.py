"""From settings and a panel to fitted models, within a deadline."""
