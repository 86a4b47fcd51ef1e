"""Mask the zeros before a launch, which many tables hold in place of blanks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from forecastle.transforms.batch import Batch, map_batches
from forecastle.transforms.cold_start import YOUNG
from forecastle.transforms.findings import MASKED, Findings
from forecastle.transforms.pipeline import Applied, Request, Transform
from forecastle.transforms.zeros import ends_in_silence


@dataclass(frozen=True)
class Launches(Transform):
    """Masks a series' first zeros, if they are too many to be a pause."""

    def apply(self, request: Request) -> Applied:
        panel = request.panel
        first = panel.values[panel.begin[panel.lengths > 0]]
        if (np.abs(first) > 0).all():
            return Applied()
        positions, findings = zip(*map_batches(request, _before_launch), strict=True)
        if (masked := panel.masked(positions)) is panel:
            return Applied()
        return Applied(replace(request, panel=masked), findings=findings)


def _before_launch(batch: Batch) -> tuple[np.ndarray, Findings]:
    """Return the flat positions of the zeros before a launch, and the launches as findings."""
    sold = np.abs(batch.values) > 0
    # A few values after a long run of zeros may be a rare event, and not a launch.
    launched = ends_in_silence(batch.values[:, ::-1], batch.step_days) & (sold.sum(1) > YOUNG)
    before = launched[:, None] & ~np.maximum.accumulate(sold, axis=1) & (batch.values == 0)
    launch = sold.argmax(1)[launched] - batch.length
    detail = "the first value after a long run of zeros"
    action = f"the zeros are {MASKED}"
    found = Findings("launch", batch.series[launched], detail, action, position=launch)
    return batch.positions(before), found
