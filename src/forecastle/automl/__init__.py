"""Turn settings and a panel into fitted models, within a deadline."""
