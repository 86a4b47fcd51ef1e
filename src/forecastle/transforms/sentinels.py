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
    """Masks them, anywhere in the history."""

    def apply(self, request: Request) -> Applied:
        panel, findings = self.masked(request.panel)
        if not findings:
            return Applied()
        return Applied(replace(request, panel=panel), findings=findings)

    def masked(self, panel: Panel) -> tuple[Panel, list[Findings]]:
        filled, places, findings = np.flatnonzero(panel.lengths > 0), [], []
        filled = filled[_may_hold_codes(panel.take(filled))]
        for chunk in panel.take(filled).chunks(BATCH_VALUES) if filled.size else ():
            rows, found = _find_sentinels(panel.take(filled[chunk]))
            if rows.size:
                places.append(rows)
                findings.append(found.among(filled[chunk]))
        return panel.masked(places), findings


def _may_hold_codes(panel: Panel) -> np.ndarray:
    """``[series]``, from each one's extremes alone. Every series must have a row."""
    values, first = panel.own_rows(panel.values), np.cumsum(panel.lengths) - panel.lengths
    coded = is_usual_code(np.fmax.reduceat(values, first))
    return coded | (np.fmin.reduceat(values, first) < 0) if (values < 0).any() else coded


def _find_sentinels(panel: Panel) -> tuple[np.ndarray, Findings]:
    """Their positions in the panel's flat arrays. Every series must have a row."""
    rows, series = panel.rows(), np.arange(len(panel)).repeat(panel.lengths)
    found = find_sentinels(values := panel.values[rows], panel.lengths)
    names = np.array([f"{value:.10g}" for value in np.unique(values[found])], object)
    findings = Findings(
        "placeholder",
        series[found],
        "{name} stands for a missing value",
        MASKED,
        {"name": names[np.unique(values[found], return_inverse=True)[1]]},
        rows[found] - panel.end[series[found]],
    )
    return rows[found], findings
