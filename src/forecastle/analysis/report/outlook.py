"""What the report says of the horizon: the total of all series, and the sums of the largest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import count_observed, nan_mean, zero_filled
from forecastle.core.panel import Panel
from forecastle.core.series_index import SeriesIndex
from forecastle.core.targets import by_item
from forecastle.errors import DataError
from forecastle.serving.requests import Call


@dataclass(frozen=True)
class Total:
    """The sum of the series that reach the last date, for each target."""

    panel: Panel
    forecast: Forecast | None  # without an interval, since it is unknown how the errors correlate
    count: int  # of the series in it

    @classmethod
    def of(cls, panel: Panel, mean: np.ndarray | None) -> Total | None:
        """Return None for one item, for series that mostly end apart, or if one is a "total"."""
        is_current = panel.stop == panel.stop.max()
        current = panel.take(is_current)
        if len(by_item(current.ids)[0]) < 2 or 2 * len(current) <= len(panel):
            return None
        try:
            index = SeriesIndex.of(current, ((),))
        except DataError:
            return None
        sums, forecast = slice(index.own, None), None
        if mean is not None:
            is_off = index.where_all(np.isnan(mean := mean[is_current]))
            mean = np.where(is_off, np.nan, index.with_sums(zero_filled(mean)))[sums]
            forecast = Forecast(mean, mean[..., None], (0.5,))
        return cls(index.expand(current).take(sums), forecast, len(current))


def horizon_sums(call: Call, mean: np.ndarray, total: Total | None, most: int) -> pd.DataFrame:
    """Tabulate the total and the largest series, summed over the steps that are shown.

    The columns are "forecast", the ends "low" and "high" of its interval, the sum "before" of as
    many steps of history, and the "change" from that. ``mean`` is NaN outside a series' schedule.
    """
    horizon = call.problem.horizon

    def sums(panel: Panel, mean: np.ndarray) -> pd.DataFrame:
        ahead = mean[:, horizon.shown]
        before = nan_mean(panel.tail(horizon.length)) * count_observed(ahead)
        return pd.DataFrame({"forecast": np.nansum(ahead, 1), "before": before}, panel.ids)

    table = sums(call.expanded, mean)
    largest = np.sort(np.argsort(-table["forecast"].abs().to_numpy(), kind="stable")[:most])
    table = table.iloc[largest].assign(low=np.nan, high=np.nan)
    if len(call.levels) > 1:
        table[["low", "high"]] = call.totals(None, None, largest).iloc[:, [1, -1]].to_numpy()
    table = table.sort_values("forecast", key=abs, ascending=False, kind="stable")
    if total and total.forecast:
        table = pd.concat([sums(total.panel, total.forecast.mean), table])
    return table.assign(change=table["forecast"] / table["before"].where(table["before"] > 0) - 1)
