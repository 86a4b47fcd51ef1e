"""Let a model forecast the changes of a series, and sum those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast, normal_scores
from forecastle.core.nanops import fill_both_ways
from forecastle.core.seasonality import repeated
from forecastle.transforms.pipeline import Applied, Request, Transform


@dataclass(frozen=True)
class Differences(Transform):
    """Differences the series at ``lag``. One that is too short for that is assumed constant."""

    lag: int

    def apply(self, request: Request) -> Applied:
        panel, lag = request.panel.compact(), self.lag
        changes = panel.lagged_changes(lag)
        changes[panel.end[(panel.sum(~np.isnan(changes)) == 0) & (panel.counts() > 0)] - 1] = 0
        last = np.nan_to_num(fill_both_ways(panel.tail(2 * lag))[:, lag:])
        differenced = replace(panel, values=changes).trimmed()
        return Applied(replace(request, panel=differenced), partial(_summed, last))


def _summed(last: np.ndarray, changes: Forecast) -> Forecast:
    """Accumulate forecast changes onto ``last [series, lag]``, assuming independent errors."""
    lag, horizon = last.shape[1], changes.mean.shape[1]
    mean, median = changes.mean.copy(), changes.median.copy()
    squares = (changes.quantiles - median[..., None]) ** 2
    for sums in (mean, median, squares):
        for step in range(lag, horizon):
            sums[:, step] += sums[:, step - lag]
    start = repeated(last, 0, horizon)
    reach = np.sign(normal_scores(changes.levels)) * np.sqrt(squares)
    return changes.with_values(start + mean, (start + median)[..., None] + reach)
