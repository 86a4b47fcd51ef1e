"""The HTML report: a verdict, findings, and a chart of each series."""
