"""Compare each new value with the forecast that was made without it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.analysis import outages
from forecastle.analysis.anomaly_limits import TAIL_LEVELS, Limits
from forecastle.core.fold import steps_from
from forecastle.core.forecast import Forecast
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel, spans
from forecastle.core.timeaxis import TimeAxis
from forecastle.errors import DataError, check_count, option
from forecastle.fitted import Fitted
from forecastle.history.appending import append
from forecastle.io import tables
from forecastle.io.columns import TARGET
from forecastle.serving.forecaster import Forecaster
from forecastle.transforms.batch import forecast_steps
from forecastle.transforms.pipeline import Request

# Up to this many steps of a series are forecast at once. If one of them turns out to be an anomaly,
# the later ones are forecast again.
_BLOCK_STEPS = 24
_BLOCK_VALUES = 2_000_000  # the most values in the histories of a block, which bounds the memory
_MAX_VALUES_READ = 1_000_000_000  # by all the forecasts of a call, at about a million a second
_OLD_STEPS = 100  # This many last steps are checked if the data holds nothing new.
_NEGLIGIBLE = 0.01  # the share of the upper limit below which an expected value counts as zero


def detect_anomalies(
    forecaster: Forecaster, data: Any, level: float, steps: int | None
) -> pd.DataFrame:
    """Return a row for each value that is checked, with its limits and its p-value."""
    if not 0.5 <= level < 1:
        raise ValueError(f"level must lie from 0.5 up to 1, such as 0.99; got {level!r}.")
    fitted = forecaster.fitted
    forecaster = forecaster.with_settings(fitted.settings.for_single_series())
    panel, count = _new_steps(fitted, data, steps)
    _refuse_too_many(panel, count)
    rows = (checked := panel.last(count)).rows()
    table = tables.history_index(checked).to_frame(index=False)
    table[TARGET] = panel.values[rows]
    columns = ["expected", "lower", "upper", "p_value"]
    table[columns] = _Detector(forecaster, panel, count, level).run()[rows]
    table["anomaly"] = table["p_value"] < 1 - level
    return fitted.validator.decode(table.dropna(subset=TARGET).reset_index(drop=True))


class _Detector:
    """Walks through the steps in order, and hides anomalies from the forecasts of later steps."""

    def __init__(
        self, forecaster: Forecaster, panel: Panel, count: np.ndarray, level: float
    ) -> None:
        self._forecaster, self._panel, self._alpha = forecaster, panel, 1 - level
        self._limits = Limits(panel, panel.lengths - count, level)
        self._episodes = outages.Episodes(len(panel))
        self._shortest_cycle = min(panel.axis.whole_cycles, default=1)
        self._stuck_p_values, first = np.ones(len(panel.values)), panel.end.copy()
        for series in np.flatnonzero(count).tolist():
            values, begin = panel.series(series), panel.begin[series]
            stored = len(values) - count[series]
            earliest = outages.earliest_onset(stored, panel.axis)
            p_values = outages.stuck_p_values(values, stored, earliest)
            self._stuck_p_values[begin : begin + len(values)] = p_values
            period = _longest_cycle(panel.axis, earliest // 2)
            first[series] = begin + outages.onset_of_drop(values[:stored], earliest, period)
        rows = spans(first, panel.end - first)
        self._rows = rows[~np.isnan(panel.values[rows])]
        # For each series, three positions in those rows: the next to judge, the first that is
        # reported, and the end. Rows before the first reported one may be the start of an outage.
        self._next, self._first_new, self._stop = (
            np.searchsorted(self._rows, position)
            for position in (first, panel.end - count, panel.end)
        )
        # The values, with NaN where a series is stuck at one value.
        self._unstuck = np.where(self._stuck_p_values < self._alpha, np.nan, panel.values)
        self._visible = self._unstuck.copy()  # the values that the forecasts may read
        self._results = np.full((len(panel.values), 4), np.nan)

    def run(self) -> np.ndarray:
        """Return the expected value, the two limits and the p-value of each row of the panel."""
        lengths = self._panel.last(forecast_steps(self._panel.axis)).lengths
        block_steps = np.full(len(lengths), _BLOCK_STEPS)
        while (left := self._stop - self._next).any():
            most = int(np.clip(_BLOCK_VALUES / lengths[left > 0].sum(), 1, _BLOCK_STEPS))
            before = self._next.copy()
            self._check_block(np.minimum(left, block_steps.clip(max=most)))
            block_steps = 2 * (self._next - before)
        return self._results

    def _check_block(self, sizes: np.ndarray) -> None:
        """Forecast the next steps of each series at once, and judge them in order.

        The forecasts assume that a drop goes on, and that no other value will be hidden. A series
        leaves the block where that turns out to be wrong.
        """
        rows, offsets = self._rows[spans(self._next, sizes)], np.cumsum(sizes) - sizes
        series = np.repeat(np.arange(len(sizes)), sizes)
        in_drop = (self._episodes.is_drop & (self._episodes.steps > 1))[series]
        self._shorten_gaps(live := np.flatnonzero(sizes))
        self._visible[rows[in_drop]] = np.nan
        assumed_hidden = np.isnan(self._visible[rows])
        panel = replace(self._panel, values=self._visible)
        forecast = _one_step(self._forecaster, panel, series, rows)
        self._visible[rows] = self._unstuck[rows]
        for step in range(sizes.max()):
            if not (live := live[step < sizes[live]]).size:
                break
            at = offsets[live] + step
            is_hidden, is_revised = self._judge(live, rows[at], forecast.take(at))
            self._next[live] += 1
            # Stored steps are only followed for as long as they are an outage.
            skips = ~is_hidden & (self._next[live] < self._first_new[live])
            self._next[live[skips]] = self._first_new[live[skips]]
            live = live[(is_hidden == assumed_hidden[at]) & ~is_revised & ~skips]

    def _shorten_gaps(self, series: np.ndarray) -> None:
        """Fill the start of a long gap with the cycles before it, so that the models see values."""
        longest = int(outages.MAX_OUTAGE_SHARE * forecast_steps(self._panel.axis))
        begins, stops = self._panel.begin[series], self._rows[self._next[series]] - longest
        for begin, stop in zip(begins, stops, strict=True):
            values = self._visible[begin:stop]
            if stop > begin and np.isnan(self._visible[stop - 1 : stop + longest]).all():
                start = np.flatnonzero(~np.isnan(values)).max(initial=0) + 1
                period = _longest_cycle(self._panel.axis, most := min(start, longest))
                cycles = values[start - most // period * period : start]
                values[start:] = np.resize(cycles, len(values) - start)

    def _judge(
        self, series: np.ndarray, rows: np.ndarray, forecast: Forecast
    ) -> tuple[np.ndarray, np.ndarray]:
        """Judge one step of some series. Return where it is hidden, and where a new level began."""
        episodes, actual, expected = self._episodes, self._panel.values[rows], forecast.median[:, 0]
        is_stuck, after_gap = np.isnan(self._unstuck[rows]), np.isnan(self._visible[rows - 1])
        in_outage = is_stuck | episodes.is_drop[series]
        limits, p_values = self._limits.judge(series, forecast, actual, after_gap, in_outage)
        goes_on = episodes.drop_goes_on(series, actual, expected, p_values)
        p_values[goes_on] = np.minimum(p_values, episodes.first_p_value[series])[goes_on]
        # An expected zero, as at night or of a slow seller, is no outage and does not end one.
        nearly_zero = np.maximum(_NEGLIGIBLE * limits[:, 1], 0.5 * self._limits.is_count[series])
        is_closed = (actual == 0) & (np.abs(expected) <= nearly_zero)
        p_values[~is_closed] = np.minimum(p_values, self._stuck_p_values[rows])[~is_closed]
        self._results[rows] = np.column_stack([expected, limits, p_values])

        is_anomaly = (p_values < self._alpha) & ~is_stuck
        episodes.steps[series[~is_anomaly & ~is_closed]] = 0
        pairs = np.array([actual, expected])
        episodes.add(
            series[is_anomaly], rows[is_anomaly], pairs[:, is_anomaly], p_values[is_anomaly]
        )
        for position in np.flatnonzero(is_anomaly & (episodes.steps[series] == 1)):
            history = self._visible[self._panel.begin[series[position]] : rows[position]]
            episodes.rise[series[position]] = outages.recent_rise(history, self._shortest_cycle)
        # The models get to see an anomaly that comes back with each cycle, so that they learn it.
        cycle_before = np.maximum(rows - self._shortest_cycle, self._panel.begin[series])
        recurs = (self._results[cycle_before, -1] < self._alpha) & (episodes.steps[series] == 1)
        is_new_level = episodes.is_new_level[series]
        is_hidden = is_stuck | ((is_anomaly | episodes.is_drop[series]) & ~recurs & ~is_new_level)
        self._visible[rows[is_hidden]] = np.nan
        first = episodes.first_row[series[is_new_level]]
        revealed = spans(first, rows[is_new_level] - first)
        self._visible[revealed] = self._unstuck[revealed]
        return is_hidden, is_new_level


def _new_steps(fitted: Fitted, data: Any, steps: int | None) -> tuple[Panel, np.ndarray]:
    """Join the data to the stored history. Also return how many last steps of each to check."""
    frame = fitted.validator.frame(data)
    if (stored := fitted.stored) is None:
        panel = fitted.validator.panel(frame)
        learnt, new = np.zeros((2, len(panel)), bool)
    else:
        joined = append(stored, fitted.validator, frame, "replace")
        panel = joined.history.panel.until(joined.touched)
        stored.refuse_unstored(joined.touched)
        learnt = (position := positions_in(stored.panel.ids, panel.ids)) >= 0
        new = learnt * steps_from(panel, stored.panel.stop[position]).clip(0)
    usual = np.minimum(panel.lengths // 2, _OLD_STEPS)
    count = np.where(learnt, new, usual) if new.any() else usual
    if steps is not None:
        count = np.minimum(check_count("steps", steps), panel.lengths - 1)
    if (learnt & (count > new)).any():
        log.warning(
            "The models have learnt from some of the steps that are checked, so they may find "
            "fewer anomalies there."
        )
    return panel.compact(), count


def _refuse_too_many(panel: Panel, count: np.ndarray) -> None:
    """Refuse a call that would take hours. Each value needs a forecast from its own history."""
    values = panel.last(count).counts()
    history = np.minimum(panel.lengths, forecast_steps(panel.axis))
    if (read := float(values @ history)) > _MAX_VALUES_READ:
        raise DataError(
            f"There are {values.sum():,.0f} steps to check, each with a forecast of its own; for "
            f"series of this length the limit is {values.sum() * _MAX_VALUES_READ / read:,.0f}. "
            f"Check fewer with {option('steps')}, or pass the series in parts."
        )


def _longest_cycle(axis: TimeAxis, most: int) -> int:
    """Return the longest cycle that is a whole number of at most so many steps, or 1."""
    return max((cycle for cycle in axis.whole_cycles if cycle <= most), default=1)


def _one_step(
    forecaster: Forecaster, panel: Panel, series: np.ndarray, rows: np.ndarray
) -> Forecast:
    """Forecast each row from a series of its own that ends before it."""
    levels = tuple(sorted({*forecaster.fitted.pipelines.task.quantile_levels, *TAIL_LEVELS}))
    before = replace(panel.take(series), end=rows).last(forecast_steps(panel.axis))
    request = Request(before.compact(), panel.known[rows, None], levels)
    with log.verbosity(0):
        return forecaster.forecast(forecaster.fitted.best, request)
