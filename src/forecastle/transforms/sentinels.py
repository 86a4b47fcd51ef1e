"""Mask sentinel values: numbers such as -999 that stand for "no reading"."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.panel import Panel
from forecastle.core.sentinels import find_sentinels, is_usual_code
from forecastle.transforms.batch import BATCH_VALUES
from forecastle.transforms.findings import MASKED, Findings
from forecastle.transforms.pipeline import Applied, Request, Transform


@dataclass(frozen=True)
class SentinelValues(Transform):
    """Masks sentinel values anywhere in the history."""

    def apply(self, request: Request) -> Applied:
        panel = request.panel
        series = np.flatnonzero(panel.lengths > 0)
        series = series[_may_hold_codes(panel.take(series))]
        if not series.size:
            return Applied()
        suspects = panel.take(series)
        parts = map(suspects.take, suspects.chunks(BATCH_VALUES))
        found = np.concatenate([find_sentinels(p.own_rows(p.values), p.lengths) for p in parts])
        if not found.any():
            return Applied()
        rows, series = suspects.rows()[found], series.repeat(suspects.lengths)[found]
        facts = {"name": np.char.mod("%.10g", panel.values[rows])}
        detail, position = "{name} stands for a missing value", rows - panel.end[series]
        findings = Findings("placeholder", series, detail, MASKED, facts, position)
        return Applied(replace(request, panel=panel.masked([rows])), findings=[findings])


def _may_hold_codes(panel: Panel) -> np.ndarray:
    """Mark the series whose extremes allow a sentinel value. Every series must have a row."""
    values, first = panel.own_rows(panel.values), panel.offsets
    return is_usual_code(np.fmax.reduceat(values, first)) | (np.fmin.reduceat(values, first) < 0)
