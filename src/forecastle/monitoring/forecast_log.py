"""The public record of issued forecasts."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from forecastle import log
from forecastle.core.schema import Schema
from forecastle.core.timeaxis import TimeAxis
from forecastle.errors import DataError, check_choice
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP, find_target
from forecastle.io.frame import as_frame
from forecastle.io.origins import ORIGIN
from forecastle.io.validation import InputValidator
from forecastle.monitoring import records, scoring
from forecastle.monitoring.issued import LAG, IssuedForecast
from forecastle.places import place_of


class ForecastLog:
    """Keep a record of the forecasts that were issued, and score them as actual values arrive.

    A forecast's *origin* is the last date of the history that it was made from. The *lag* of a row
    is the number of steps from the origin to its date, and so includes a predictor's gap. Several
    processes may use one log at once.

    Parameters
    ----------
    location
        The path of an SQLite file, or an SQLAlchemy URL. The file and the tables are created when
        the first forecast is recorded.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesPredictor
    >>> from forecastle.monitoring import ForecastLog
    >>> days = pd.date_range("2024-01-01", periods=32)
    >>> sales = pd.DataFrame({"item_id": "tea", "timestamp": days, "target": [4, 6] * 16})
    >>> predictor = TimeSeriesPredictor(prediction_length=2, verbosity=0)
    >>> predictor = predictor.fit(sales[:30], hyperparameters={"Average": {}})
    >>> forecast_log = ForecastLog("forecasts.sqlite")
    >>> forecast_log.record(predictor.predict())
    True
    >>> forecast_log.scores(sales, ["MAE"], by="lag").round(1)
          label  lag  MAE  values
    0  forecast    1  1.0       1
    1     naive    1  2.0       1
    2  forecast    2  1.0       1
    3     naive    2  0.0       1
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.location = place_of(location).resolve()

    def __repr__(self) -> str:
        return f'ForecastLog("{self.location}")'

    def record(
        self,
        forecast: pd.DataFrame | str | os.PathLike[str],
        label: str = "forecast",
        *,
        origin: Any = None,
    ) -> bool:
        """Store a forecast with its origin, the time and the version of its predictor.

        It is stored whole or not at all. Another forecast with the same label and origin is kept
        too, and the later one is scored. Recording a forecast again changes nothing, unless it has
        been replaced in that way.

        Parameters
        ----------
        forecast
            A table from ``predict`` or ``apply_overrides``, which has its origin and its version in
            ``attrs``. Or any table or file with "item_id", "timestamp" and "mean", and optionally
            with quantiles, "origin", "version" and the names of several targets under "target".
            The forecast of one model may have Nixtla's names instead.
        label
            The name under which it is scored, such as "plan" for a planner's final numbers.
        origin
            The last date of the history, for a table that has lost it in a file. If it is unknown,
            the step before each item's first row is taken, with a warning.

        Returns
        -------
        bool
            Whether the forecast was new to the log.

        Raises
        ------
        DataError
            If the table is not a forecast of single steps after its origin, or if the database
            cannot be written.

        Examples
        --------
        >>> plan = pd.DataFrame({"item_id": "tea", "timestamp": ["2024-02-01", "2024-02-02"]})
        >>> plans = ForecastLog("plans.sqlite")
        >>> [plans.record(plan.assign(mean=5), "plan", origin="2024-01-30") for _ in range(2)]
        [True, False]
        """
        if not isinstance(label, str) or label in ("", scoring.NAIVE):
            raise ValueError(f'label must be a name other than "{scoring.NAIVE}", got {label!r}.')
        earlier = records.listed(self.location)
        usual = TimeAxis(earlier[-1].clock, earlier[-1].step) if earlier else None
        return records.insert(self.location, IssuedForecast.of(forecast, origin, usual), label)

    def scores(
        self,
        actuals: pd.DataFrame | str | os.PathLike[str],
        metrics: Any = None,
        by: str | None = None,
        *,
        labels: Sequence[str] | None = None,
        last: int | None = None,
        target: Hashable | None = None,
    ) -> pd.DataFrame:
        """Score the recorded forecasts of each label, on the items, dates and lags that all have.

        The label "naive" repeats the last actual value up to each origin. It is left out where the
        actual values begin after an origin.

        Parameters
        ----------
        actuals
            The series, in any form that ``fit`` takes. Scaled metrics need their history too.
        metrics
            A metric or a list of them, by name or as objects. The default is MAE, WAPE, BIAS, WQL
            and Coverage.
        by : {"lag", "item", "origin"}, optional
            Gives a row for each label and lag, item or origin.
        labels
            The labels to compare. By default, all are.
        last
            Scores only so many of the latest recorded forecasts of each label.
        target
            The column of the actual values. By default, it is the one that was forecast.

        Returns
        -------
        pandas.DataFrame
            It has the columns "label", then "lag", "item_id" or "origin" if asked for, one for each
            metric, and the number of scored "values". Errors are positive, and "BIAS" is positive
            if the forecasts were too high. Several targets are scored apart, under "target". If no
            forecast has an actual value yet, the table is empty and a warning says so.

        Raises
        ------
        DataError
            If the actual values do not have the frequency of the forecasts, or if the database
            cannot be read.

        Examples
        --------
        >>> plan = pd.DataFrame({"item_id": "tea", "timestamp": ["2024-02-01", "2024-02-02"]})
        >>> plans = ForecastLog("scored.sqlite")
        >>> _ = plans.record(plan.assign(mean=5), "plan", origin="2024-01-31")
        >>> plans.scores(plan.assign(sales=[4, 8]), ["MAE", "BIAS"])
          label  MAE  BIAS  values
        0  plan  2.0  -1.0       2
        """
        panels, forecasts = {}, records.listed(self.location, labels, last)
        if forecasts:
            latest = forecasts[-1]
            axis = TimeAxis(latest.clock, latest.step)
            named = next(
                (forecast.target for forecast in reversed(forecasts) if forecast.target), TARGET
            )
            columns = {
                name: name or (named if target is None else target)
                for forecast in forecasts
                for name in forecast.targets
            }
            first, *others = columns.values()
            frame = as_frame(actuals, first, companions=others)
            for name, column in columns.items():
                schema = Schema(find_target(frame, column, ()))
                with log.verbosity(0):  # The gaps that it fills are simply not scored.
                    panels[name] = InputValidator(axis, schema, axis.freq(0, 0)).panel(frame)
        return scoring.score_table(self.location, forecasts, panels, metrics, by)

    def forecasts(
        self, labels: Sequence[str] | None = None, last: int | None = None
    ) -> pd.DataFrame:
        """Return the recorded rows, in the order in which they were recorded.

        Parameters
        ----------
        labels
            The labels to return. By default, all are.
        last
            Returns only so many of the latest recorded forecasts of each label.

        Returns
        -------
        pandas.DataFrame
            It has the columns "label", "item_id" as text, "target" if there are several, "origin",
            "timestamp", "lag", "mean", the quantiles, "version" and "recorded_at". Dates are local,
            and times of day that had a zone are in UTC.

        Raises
        ------
        DataError
            If nothing is recorded, or if the database cannot be read.

        Examples
        --------
        >>> plan = pd.DataFrame({"item_id": "tea", "timestamp": ["2024-02-01", "2024-02-02"]})
        >>> plans = ForecastLog("listed.sqlite")
        >>> _ = plans.record(plan.assign(mean=5), "plan", origin="2024-01-30")
        >>> plans.forecasts()[["label", "origin", "timestamp", "lag", "mean"]]
          label     origin  timestamp  lag  mean
        0  plan 2024-01-30 2024-02-01    2   5.0
        1  plan 2024-01-30 2024-02-02    3   5.0
        """
        if not (forecasts := records.listed(self.location, labels, last)):
            raise DataError(f'No forecast is recorded in "{self.location}".')
        parts = []
        for forecast, rows in records.batches(self.location, forecasts, records.ROWS.select()):
            rows[list(map(str, forecast.levels))] = records.quantiles_of(rows)
            for name in (ORIGIN, TIMESTAMP):
                rows[name] = (
                    rows[name].astype(int)
                    if forecast.clock == "step"
                    else pd.to_datetime(rows[name], format="ISO8601", utc=forecast.has_time_zone)
                )
            rows.insert(0, "label", forecast.label)
            rows = rows.drop(columns=["forecast_id", "origin_tick", "quantiles"])
            recorded_at = pd.Timestamp(forecast.recorded_at, tz="UTC")
            parts.append(rows.assign(version=forecast.version, recorded_at=recorded_at))
        table = pd.concat(parts, ignore_index=True)
        return table if table[TARGET].any() else table.drop(columns=TARGET)

    def revisions(
        self, by: str | None = None, *, labels: Sequence[str] | None = None, last: int | None = None
    ) -> pd.DataFrame:
        """Measure how much the forecast of an item and date moved from one origin to the next.

        Parameters
        ----------
        by : {"lag", "item", "origin"}, optional
            Gives a row for each label and lag, item or origin. These are the later forecast's.
        labels
            The labels to measure. By default, all are.
        last
            Reads only so many of the latest recorded forecasts of each label.

        Returns
        -------
        pandas.DataFrame
            For each label, it has the mean absolute "change" of the column "mean", that change as
            a share of the mean absolute forecast under "relative_change", and the number of
            compared "values".

        Raises
        ------
        DataError
            If nothing is recorded, or if the database cannot be read.

        Examples
        --------
        >>> plan = pd.DataFrame({"item_id": "tea", "timestamp": ["2024-02-01", "2024-02-02"]})
        >>> plans = ForecastLog("revised.sqlite")
        >>> _ = plans.record(plan.assign(mean=5), "plan", origin="2024-01-30")
        >>> _ = plans.record(plan.assign(mean=4), "plan", origin="2024-01-31")
        >>> plans.revisions()
          label  change  relative_change  values
        0  plan     1.0             0.25       2
        """
        check_choice("value for by", by or LAG, scoring.GROUPS)
        rows = self.forecasts(labels, last)
        outer = list(rows.columns.intersection(["label", TARGET]))
        date = [*outer, ITEM_ID, TIMESTAMP]
        rows = rows.drop_duplicates([*date, ORIGIN], keep="last").sort_values(ORIGIN, kind="stable")
        rows = rows.assign(change=rows.groupby(date)["mean"].diff().abs(), size=rows["mean"].abs())
        table = (
            rows.dropna(subset="change")
            .groupby([*outer, scoring.GROUPS[by][1]] if by else outer, as_index=False)
            .agg(change=("change", "mean"), relative_change=("size", "mean"), values=(LAG, "count"))
        )
        return table.assign(relative_change=table["change"] / table["relative_change"])
