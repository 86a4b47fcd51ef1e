"""Where scripts written for AutoGluon look for the frame."""

from forecastle.data.frame import TimeSeriesDataFrame

__all__ = ["TimeSeriesDataFrame"]
