"""Splitters say on which windows ``fit`` and ``backtest`` validate their forecasts."""

from forecastle.evaluation.splits import CutoffSplitter, ExpandingWindowSplitter

__all__ = ["CutoffSplitter", "ExpandingWindowSplitter"]
