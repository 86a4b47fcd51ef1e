"""What is done to whole forecasts: calibration, reconciliation and joint paths."""
