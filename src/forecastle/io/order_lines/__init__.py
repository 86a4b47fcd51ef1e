"""Sum order lines by period, and join later files to the stored lines."""
