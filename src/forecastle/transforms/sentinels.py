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
        chunks = panel.take(series).chunks(BATCH_VALUES) if series.size else ()
        found = [_find_sentinels(panel, series[chunk]) for chunk in chunks]
        if not (found := [pair for pair in found if pair[0].size]):
            return Applied()
        places, findings = zip(*found, strict=True)
        return Applied(replace(request, panel=panel.masked(places)), findings=findings)


def _may_hold_codes(panel: Panel) -> np.ndarray:
    """Mark the series whose extremes allow a sentinel value. Every series must have a row."""
    values, first = panel.own_rows(panel.values), np.cumsum(panel.lengths) - panel.lengths
    return is_usual_code(np.fmax.reduceat(values, first)) | (np.fmin.reduceat(values, first) < 0)


def _find_sentinels(panel: Panel, series: np.ndarray) -> tuple[np.ndarray, Findings]:
    """Return the sentinels' flat positions and findings. Each of the series must have a row."""
    rows, lengths = panel.take(series).rows(), panel.lengths[series]
    found = find_sentinels(panel.values[rows], lengths)
    rows, series = rows[found], series.repeat(lengths)[found]
    facts = {"name": np.char.mod("%.10g", panel.values[rows])}
    detail, position = "{name} stands for a missing value", rows - panel.end[series]
    return rows, Findings("placeholder", series, detail, MASKED, facts, position)
