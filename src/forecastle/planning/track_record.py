"""Keep each plan in a forecast log, beside its statistical forecast, and read the earlier ones."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from forecastle import log
from forecastle.errors import DataError
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.frame import wrap
from forecastle.io.origins import ORIGIN, VERSION
from forecastle.monitoring import ForecastLog, records
from forecastle.monitoring.issued import IssuedForecast
from forecastle.planning.edits import as_table, summary_of, typed_overrides
from forecastle.planning.forecast_rows import SERIES, TICK, ForecastRows
from forecastle.planning.overrides import STATISTICAL, apply_overrides
from forecastle.planning.titles import FIRST_STEP
from forecastle.planning.xlsx import Book

PLAN = "plan"
_MAX_PLANS = 100  # Only the latest are read, which bounds the memory. This is two years of weeks.


@dataclass(frozen=True, eq=False)
class TrackRecord:
    """The log of the plans up to this one, and the history that they are judged by."""

    forecast_log: ForecastLog
    layout: ForecastRows
    history: Any
    target: Hashable

    def _count(self) -> int:
        """Count the latest plans that have this one's frequency and target."""
        axis = self.layout.steps.axis
        kind = axis.clock, axis.step, self.layout.attrs.get(TARGET)
        kinds = [
            (forecast.clock, forecast.step, forecast.target)
            for forecast in reversed(records.listed(self.forecast_log.location))
            if forecast.label == PLAN
        ]
        return len(list(itertools.takewhile(lambda other: other == kind, kinds[:_MAX_PLANS])))

    def _rows(self, label: str) -> pd.DataFrame:
        """Return the rows of those plans, or of their statistical forecasts, oldest first."""
        rows = self.forecast_log.forecasts([label], self._count())
        if rows[TIMESTAMP].dt.tz is not None:
            rows[TIMESTAMP] = rows[TIMESTAMP].dt.tz_convert(self.layout.steps.axis.tz)
        return rows.set_index([ITEM_ID, TIMESTAMP])

    def record_edits(self, previous: Book) -> None:
        """Record the last plan again, with the overrides that were typed into its workbook since.

        They were in force from then on, even if nobody planned again until they had expired.
        """
        if not self._count():
            return
        # A run that failed after it had recorded its plan may have come in between.
        first = pd.Timestamp(summary_of(previous).get(FIRST_STEP))
        matching = [
            rows
            for _, rows in self._rows(STATISTICAL).groupby("recorded_at")
            if rows.index.get_level_values(TIMESTAMP).min().tz_localize(None) == first
        ]
        if not matching:
            return
        rows = matching[-1]
        forecast = self.layout.with_attrs(wrap(rows[["mean"]], self.layout.static))
        overrides = as_table(typed_overrides(previous).values())
        try:
            with log.verbosity(0):
                plan = apply_overrides(
                    forecast, overrides, history=self.history, target=self.target
                )
        except DataError as error:
            log.warning(f"The edits of the last plan are not scored. {error}")
        else:
            self._record(plan[["mean"]].join(rows[[ORIGIN, VERSION]]), PLAN)

    def record_plan(self) -> None:
        """Record the means of this plan, and those that it had before its overrides."""
        frame = self.layout.frame
        self._record(frame.get(STATISTICAL, frame["mean"]).to_frame("mean"), STATISTICAL)
        self._record(frame[["mean"]], PLAN)

    def _record(self, table: pd.DataFrame, label: str) -> None:
        self.forecast_log.record(self.layout.with_attrs(table), label)

    def earlier_plans(self) -> pd.DataFrame:
        """Return what earlier plans said, by series and tick.

        "past_plan" and "past_statistical" are those of the latest plan that had the step, so both
        have the same lag. "last_plan" has only the steps of the plan before this one.
        """
        columns, layout = {}, self.layout
        for label in (STATISTICAL, PLAN):
            rows = self._rows(label)
            rows = rows.set_axis(layout.keys_of(rows)).reset_index()
            rows["made"] = rows[TICK] - rows["lag"] * layout.steps.axis.step  # the origin's tick
            columns[f"past_{label}"] = rows.groupby(["made", SERIES, TICK])["mean"].last()
        rows = pd.DataFrame(columns).dropna().sort_index().reset_index()
        with log.verbosity(0):
            issued = IssuedForecast.of(layout.with_attrs(layout.frame[["mean"]])).rows
        origins = issued.groupby(ITEM_ID)["origin_tick"].first().reindex(layout.names).to_numpy()
        rows = rows[(rows[SERIES] >= 0) & (rows["made"] < origins[rows[SERIES]])]
        is_last = rows["made"] == rows.groupby(SERIES)["made"].transform("max")
        rows = rows.assign(last_plan=rows["past_plan"].where(is_last)).drop(columns="made")
        return rows.groupby([SERIES, TICK]).last()

    def value_added(self) -> pd.DataFrame:
        """Compare the errors of the plans and of their statistical forecasts at each lag."""
        with log.verbosity(0):  # At first, there is nothing to score.
            scores = self.forecast_log.scores(
                self.history,
                ["WAPE", "MAE"],
                "lag",
                labels=[STATISTICAL, PLAN],
                last=self._count(),
                target=self.target,
            )
        before, after = (
            scores[scores["label"] == label].set_index("lag") for label in (STATISTICAL, PLAN)
        )
        columns = {
            "Values": after["values"],
            "Statistical error": before["WAPE"],
            "Plan error": after["WAPE"],
            "Units of error removed": (before["MAE"] - after["MAE"]) * after["values"],
        }
        return pd.DataFrame(columns).rename_axis("Steps ahead").reset_index()
