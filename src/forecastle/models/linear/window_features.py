"""Summaries of a long window: recent means, seasonal profiles and covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecastle.core.clocks import DAY
from forecastle.core.covariates import Moments, one_hot
from forecastle.core.forecast import Forecast
from forecastle.core.nanops import forward_fill, nan_mean, shifted
from forecastle.core.panel import Panel
from forecastle.core.running_sums import RunningSums
from forecastle.models.windows.scaler import FLAT_SPREAD

# The numbers of cycles that the profiles average, for the shorter and for the longer cycle.
_PROFILE_CYCLES = ((1, 3, 7, 28), (1, 4))
_MAX_CATEGORIES = 8  # each adds several columns to every solve
_CLIP = 30.0  # features are clipped at this many local scales
_CYCLES_FOR_LAGS = 1.6  # so that some windows have a whole cycle behind them
_CONTEXT_HORIZONS, _MIN_CONTEXT, MAX_CONTEXT = 6, 32, 8192  # the longest bounds the time
_SPANS = 14  # the number of spans for recent means; each is at most twice the one before
_NEAR_CYCLES, _NEAR_STEPS = 4, 16  # enough changes for the recent noise
_MIN_SCALE = 0.01  # the floor on the scale as a share of the spread, for a constant window
_USUAL_CYCLES = 7  # a week of days, for the usual value of a phase
_CYCLES_READ = 3  # from an origin, features reach back a cycle plus 3 steps or an eighth of one
_RECENCY = 1.5  # above 1, recent origins are drawn more often
_FLAG_DEVIATION = 0.5  # the standard deviation of a flag that is on half of the time
_MAX_SCORE = 6  # standard deviations; a covariate that has hardly varied must not explode


@dataclass(frozen=True)
class Layout:
    """The features of a window, which are chosen at the first fit."""

    context: int
    spans: list[int]
    periods: list[int]
    season: int  # the first period, or 1 if that is a year of many steps
    trend_spans: Sequence[int]  # the spans over which trends are measured

    @classmethod
    def plan(cls, panel: Panel, horizon: int, context: int | None) -> Layout:
        usual = float(np.median(panel.lengths))
        # A year of days is cut to whole weeks, which keeps the weekday.
        periods = [
            364 if c == 365.25 else round(c)
            for c in panel.axis.cycles[-2:]
            if _CYCLES_FOR_LAGS * c <= usual
        ]
        short, long = (counts[-1] for counts in _PROFILE_CYCLES)
        cycles = max(short * min(periods, default=1), long * max(periods, default=1))
        wanted = max(cycles, _CONTEXT_HORIZONS * horizon, _MIN_CONTEXT)
        context = context or int(np.clip(usual, 2, min(wanted, MAX_CONTEXT)))
        spans = np.unique(np.geomspace(1, context, _SPANS).round().astype(int))
        seasonal = periods and (panel.axis.season_length > 1 or panel.axis.step_length < DAY)
        season = periods[0] if seasonal else 1
        trend_spans = {max(context // parts // season, 1) * season for parts in (2, 6)}
        return cls(context, spans.tolist(), periods, season, sorted(trend_spans))

    @property
    def cycle(self) -> int:
        """The number of steps over which a window is centred."""
        return self.season if self.season > 1 else 4

    @property
    def reach(self) -> int:
        """The number of steps before an origin that its features depend on."""
        return self.context + max(self.periods, default=1)


class WindowReader:
    """Reads windows from the last ``length`` steps of each series, in units of its spread.

    An origin is the position of the first step that is forecast; the series' end is 0. Values are
    standardised over the last ``memory`` steps, or else over the context. A reader with a
    ``future`` of some steps forecasts, and so reads only from the end.
    """

    def __init__(
        self, panel: Panel, future: np.ndarray, length: int, layout: Layout, memory: int = 0
    ) -> None:
        self.panel, memory = panel, max(memory, layout.context)
        values = panel.tail(length)
        self._layout = layout
        self._ahead = future.shape[1]
        recent = values[:, -memory:]
        self.mean = nan_mean(recent, nan_mean(values, 0.0))[:, None]
        spread = nan_mean(np.abs(recent - self.mean), 0.0)[:, None]
        flat_spread = np.where(self.mean == 0, 1, FLAT_SPREAD * np.abs(self.mean))
        self.spread = np.where(spread > 0, spread, flat_spread)
        values = (values - self.mean) / self.spread
        self.target = self._filled = RunningSums(values)
        if np.isnan(values).any():
            self._filled = RunningSums(_gaps_filled(values, layout.season))
        self._changes = RunningSums(
            np.abs(values[:, layout.season :] - values[:, : -layout.season])
        )
        self._profiles = [
            list(map(RunningSums, _cycle_means(values, period, counts, at_end=self._ahead > 0)))
            for period, counts in zip(layout.periods, _PROFILE_CYCLES, strict=False)
        ]
        known = np.hstack([panel.tail(length, panel.known), future])
        self._covariates = [
            (RunningSums(column), RunningSums(*_cycle_means(column, layout.cycle, [_USUAL_CYCLES])))
            for column in _standard_columns(panel, known, length, memory)
        ]

    @property
    def usable_origins(self) -> np.ndarray:
        """The number of origins ``[series, 1]`` that have enough history to train on."""
        lengths = self.panel.lengths[:, None]
        return np.maximum(lengths - np.minimum(lengths, self._layout.context) // 4 - 1, 1)

    def draw_origins(self, step: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """For ``step [series, row]``, draw origins from which that step lies inside the series."""
        room = np.maximum(self.usable_origins - step, 0)
        return -1 - step - (random.random(step.shape) ** _RECENCY * room).astype(int)

    def read(
        self, origin: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the features ``[series, row, feature]``, with their centre and scale.

        ``origin`` and ``step`` broadcast against ``[series, row]``.
        """
        layout, target = self._layout, self._filled
        centre = target.mean(origin - layout.cycle, origin)
        centre = np.where(np.isnan(centre), target.mean(origin - layout.context, origin), centre)
        near, far = (
            self._changes.mean(origin - n, origin)
            for n in (max(_NEAR_CYCLES * layout.cycle, _NEAR_STEPS), layout.context)
        )
        far = np.nan_to_num(far, nan=1.0)
        scale = (np.where(np.isnan(near), far, near) + far) / 2 + _MIN_SCALE
        levels = target.mean(origin - np.array(layout.spans)[:, None, None], origin) - centre
        columns = [*levels, *self._seasonal(origin, step, centre), *self._driven(origin, step)]
        for span in layout.trend_spans:
            middle = origin - span
            rise = target.mean(middle, origin) - target.mean(middle - span, middle)
            columns.append(rise * (step + 1) / span)
        shape = np.broadcast_shapes(scale.shape, step.shape)
        features = np.ones((len(columns) + 1, *shape), np.float32)
        for feature, column in zip(features, columns, strict=False):
            feature[...] = column / scale
        features.clip(-_CLIP, _CLIP, out=features)
        features[np.isnan(features)] = 0
        return np.moveaxis(features, 0, -1), centre, scale

    def unscaled(self, forecast: Forecast, centre: np.ndarray, scale: np.ndarray) -> Forecast:
        """Turn a forecast in the units that ``read`` gave into those of the series."""
        return forecast.rescale(self.mean + self.spread * centre, self.spread * scale)

    def covariates_at(self, positions: np.ndarray) -> list[np.ndarray]:
        return [covariate.at(positions - self._ahead) for covariate, _ in self._covariates]

    def _seasonal(
        self, origin: np.ndarray, step: np.ndarray, centre: np.ndarray
    ) -> list[np.ndarray]:
        """Read each seasonal profile at the phases of the step and the origin, minus its level."""
        columns = []
        for period, profiles in zip(self._layout.periods, self._profiles, strict=True):
            spot = _latest_of_phase(origin, step, period)
            reach = max(period // 24, 1)
            for profile in profiles:
                level = profile.mean(origin - period, origin)
                around = profile.mean(spot - reach, np.minimum(spot + reach + 1, origin))
                columns += [profile.at(spot) - level, around - level]
                columns += [
                    profile.mean(origin - period - n, origin - period) - level
                    for n in (1, 3 * reach)
                ]
            columns.append(level - centre)  # that of the last profile, which spans the most cycles
        return columns

    def _driven(self, origin: np.ndarray, step: np.ndarray) -> list[np.ndarray]:
        """Read each covariate at the step, and at the times of the target's own features."""
        cycle = self._layout.cycle
        origin = origin - self._ahead
        columns = []
        now = origin + step
        spot = _latest_of_phase(origin, step, cycle)
        for covariate, profile in self._covariates:
            usual = covariate.mean(origin - cycle, origin)
            readings = [
                covariate.at(now),
                covariate.at(now - 1),
                covariate.mean(now - cycle + 1, now + 1),
                covariate.at(spot),
                profile.at(spot),
                covariate.at(origin - 1),
                covariate.mean(origin - _USUAL_CYCLES * cycle, origin),
            ]
            for period in self._layout.periods[1:]:
                readings.append(covariate.at(_latest_of_phase(origin, step, period)))
            columns += [reading - usual for reading in readings]
        return columns


def _latest_of_phase(origin: np.ndarray, step: np.ndarray, period: int) -> np.ndarray:
    """Return the last position before the origin that has the same phase as the step."""
    return origin + step % period - period


def _gaps_filled(values: np.ndarray, season: int) -> np.ndarray:
    """Fill each gap with its phase's earlier mean, plus the latest departure from such a mean."""
    if season == 1:
        return forward_fill(values)
    usual = shifted(_cycle_means(values, season, [_USUAL_CYCLES])[0], season)
    return np.where(np.isnan(values), usual + forward_fill(values - usual), values)


def _cycle_means(
    values: np.ndarray, period: int, counts: Sequence[int], at_end: bool = False
) -> list[np.ndarray]:
    """Return, for each count, the mean of each step's phase over that many latest cycles.

    ``at_end`` leaves out the steps that no window at the end of the series reads.
    """
    series, length = values.shape
    cycles = np.full((series, period + length + -length % period), np.nan)
    cycles[:, -length:] = values
    cycles = cycles.reshape(series, -1, period)
    observed = ~np.isnan(cycles)
    observed = observed[:1] if (observed == observed[0]).all() else observed
    total = np.where(observed, cycles, 0).cumsum(1)
    seen = observed.cumsum(1)
    last = np.arange(1, cycles.shape[1])[-_CYCLES_READ if at_end else 0 :]
    means = []
    for first in (np.maximum(last - count, 0) for count in counts):
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = (total[:, last] - total[:, first]) / (seen[:, last] - seen[:, first])
        means.append(mean.reshape(series, -1)[:, -length:])
    return means


def _standard_columns(panel: Panel, known: np.ndarray, length: int, memory: int) -> np.ndarray:
    """Standardise each number by its recent values, and turn each category into indicators."""
    encoded = one_hot(known, panel.schema.known, _MAX_CATEGORIES, first=1)
    columns = np.moveaxis(encoded.values, 2, 0)  # [column, series, time + horizon]
    moments = Moments.of(columns[..., :length][..., -memory:], _FLAG_DEVIATION)
    scores = moments.scores(columns, _MAX_SCORE)
    return np.where(encoded.is_indicator[:, None, None], columns / _FLAG_DEVIATION, scores)
