"""Sums over the first steps, or over each coarser period, with their quantiles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.clocks import DAY
from forecastle.core.forecast import Forecast, Levels, normal_scores
from forecastle.core.horizon import Horizon
from forecastle.core.nanops import nan_mean, nan_quantiles
from forecastle.core.panel import Panel
from forecastle.core.retail import is_retail
from forecastle.core.schedule import off_schedule
from forecastle.core.timeaxis import TimeAxis, as_stamps
from forecastle.errors import DataError, check_count
from forecastle.io import limits, tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.indexing import index_of
from forecastle.io.resampling import period_ticks
from forecastle.serving.paths import JointDistribution

_SAMPLES = 2000  # enough to estimate a decile within about 0.02 standard deviations


@dataclass(frozen=True, eq=False)
class Span:
    """Steps to sum, for series that end on the same date. Negative steps are in the past."""

    series: np.ndarray
    first: int
    label: Any
    shares: np.ndarray  # [step]; a week that lies in two months counts in each by its days


def spans_of(panel: Panel, horizon: Horizon, steps: int | None, freq: Any) -> list[Span]:
    """List the spans to sum: the first ``steps`` after the gap, or each period of ``freq``.

    The steps of a period that lie within the gap are forecast too.
    """
    gap, steps = horizon.gap, horizon.length if steps is None else check_count("steps", steps)
    if steps > horizon.length:
        raise ValueError(
            f"steps must be at most the prediction_length, {horizon.length}; got {steps}."
        )
    period = 1 if freq is None else TimeAxis.from_freq(freq).step_length / panel.axis.step_length
    if period < 1:
        raise ValueError(
            f'freq="{freq}" is finer than the data, whose frequency is "{panel.freq}".'
        )
    if not limits.fits_in_memory(period * len(panel)):
        raise DataError(
            f'A period of "{freq}" has {period:,.0f} steps, which for {len(panel):,} series is '
            "over the limit. Choose a shorter period."
        )
    # Series that end on the same date have the same spans.
    groups = pd.Series(np.arange(len(panel))).groupby([panel.stop, panel.anchor]).indices
    back = int(1.2 * period) + 2  # enough steps to reach the start of a period that has begun
    found = [
        span
        for series in groups.values()
        for span in _spans(panel, series, np.arange(-back, gap + steps + 1), gap, freq)
    ]
    if not found:
        raise DataError(
            f'The {steps} steps ahead do not reach the end of a period of "{freq}". Use a longer '
            "prediction_length, or pass steps alone."
        )
    return found


def _spans(
    panel: Panel, series: np.ndarray, offsets: np.ndarray, gap: int, freq: Any
) -> Iterator[Span]:
    """Yield the spans of series that end together.

    ``offsets`` count from the first step ahead, and run to one past the last step to sum.
    """
    axis, one, back = panel.axis, series[:1], -offsets[0]
    ticks, anchors = panel.ticks(one, panel.lengths[one, None] + offsets)[0], panel.anchor[one]
    if freq is None:
        yield Span(series, gap, axis.dates(ticks[back:], anchors)[gap], np.ones(offsets[-1] - gap))
        return
    starts, ends = axis.span(ticks, anchors)
    middles = axis.middle(ticks, anchors)
    if is_retail(axis.clock):  # A retail month stands for one calendar month, and is not shared.
        starts = ends = middles
    # A step is shared between periods by its days. A shorter one counts where it begins.
    days = np.maximum((ends - starts) // DAY, 1)
    step = np.arange(len(ticks)).repeat(days)
    moments = starts[step] + DAY * (np.arange(len(step)) - step.searchsorted(step))
    stamps = as_stamps(axis.timestamps(moments))
    coarse, periods, anchor = period_ticks(stamps, freq, stamps[step.searchsorted(back)])
    # The periods run from that of the first step ahead. The step after the last one shows which
    # period is not yet whole.
    earliest = periods[moments.searchsorted(middles[back + gap], "right") - 1]
    for period in np.unique(periods[(periods >= earliest) & (periods < periods[-days[-1]])]):
        shares = np.bincount(step, periods == period) / days
        first, last = np.flatnonzero(shares)[[0, -1]]
        label = coarse.dates(np.array([period]), anchor)[0]
        yield Span(series, offsets[first], label, shares[first : last + 1])


def total_table(
    joint: JointDistribution, recorded: Panel, spans: list[Span], levels: Levels, seed: int
) -> TimeSeriesDataFrame:
    """Sum each span, with the ``recorded`` values of the steps that have passed.

    Every series is sampled with the same draws, so its totals do not depend on the others.
    """
    horizon, random = joint.forecast.mean.shape[1], np.random.default_rng(seed)
    draws = random.standard_normal((horizon, _SAMPLES // 2))
    even = normal_scores([(k + 0.5) / _SAMPLES for k in range(_SAMPLES)])
    # Each step's draws are replaced by evenly spread ones of the same rank.
    scores = [even[(root @ np.hstack([draws, -draws])).argsort().argsort()] for root in joint.roots]
    totals = [_total(joint, recorded, span, scores, levels) for span in spans]
    series = np.concatenate([span.series for span in spans])
    labels = pd.Index([span.label for span in spans]).repeat([len(span.series) for span in spans])
    order = np.argsort(series, kind="stable")
    index = index_of(joint.panel.ids[series[order]], labels[order])
    return tables.forecast_table(Forecast.concatenate(totals).take(order), index)


def _total(
    joint: JointDistribution, recorded: Panel, span: Span, scores: list[np.ndarray], levels: Levels
) -> Forecast:
    """Sum one span. ``scores`` holds the draws ``[step, sample]`` for each kind of series."""
    steps = slice(max(span.first, 0), span.first + len(span.shares))
    passed, ahead = np.split(span.shares, [steps.start - span.first])
    quantiles = np.empty((len(span.series), 1, len(levels)))
    for kind, draws in enumerate(scores):
        places = np.flatnonzero(joint.kind[span.series] == kind)
        for block in joint.blocks(places, _SAMPLES // 20):
            sums = joint.marginals(span.series[block]).sums_at(draws, steps, ahead)
            quantiles[block, 0] = nan_quantiles(sums, levels)
            if kind:  # for intermittent counts, zero differs from a fraction of one
                whole = joint.counts(span.series[block])
                quantiles[block] = np.where(whole, np.rint(quantiles[block]), quantiles[block])
    mean = joint.forecast.mean[span.series, steps]
    own, actual = span.series[span.series < len(recorded)], np.zeros(len(recorded))
    scheduled = np.where(joint.off_schedule[own, steps], np.nan, joint.forecast.mean[own, steps])
    actual[own] = _actual_sum(recorded.take(own), passed, nan_mean(scheduled, 0.0))
    actual = joint.index.with_sums(actual)[span.series, None]
    return Forecast(actual + (mean @ ahead)[:, None], actual[..., None] + quantiles, levels)


def _actual_sum(panel: Panel, shares: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Sum the last steps. A missing value counts as the mean of the others, or as ``usual``."""
    if not (steps := len(shares)):
        return np.zeros(len(panel))
    values, present = panel.tail(steps), panel.trimmed().lengths * panel.has_values()
    due = (np.arange(steps) >= steps - present[:, None]) & ~off_schedule(panel, steps, 0)
    if gaps := np.count_nonzero(due & np.isnan(values)):
        log.warning(
            f"{gaps:,} values are missing in a period that has begun. "
            "Its total counts the usual value of the series for each."
        )
    return np.where(np.isnan(values), nan_mean(values, usual)[:, None] * due, values) @ shares
