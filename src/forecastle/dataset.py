"""Where scripts written for AutoGluon look for the frame."""

from forecastle.io.frame import TimeSeriesDataFrame

__all__ = ["TimeSeriesDataFrame"]
