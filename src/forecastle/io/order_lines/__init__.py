"""Order lines: their totals by period, and how later files join the stored lines."""
