"""Turn one-step forecasts into limits and p-values, corrected by each series' own errors."""

from __future__ import annotations

import numpy as np

from forecastle.core.forecast import Forecast, Levels, interpolate_levels, normal_score_of
from forecastle.core.nanops import is_whole
from forecastle.core.panel import Panel

TAIL_LEVELS = (0.005, 0.025, 0.975, 0.995)  # These are forecast beside the predictor's own levels.
# The next four were chosen on the tuning tasks of benchmarks.anomalies.
_OBSERVED_WEIGHT = 0.75  # of the observed errors against the forecast's width, on a log scale
_OUTER_Z_SCORE = 2.8  # of the outer levels; it is 2.58 for normal errors, whose tails are thinner
_PRIOR_STEPS = 10  # the number of observed errors that the forecasts' own widths count for
_MAX_Z_SCORE = 4  # a larger error counts as this one, so that a spike does not hide the next
_MEMORY_STEPS = 100  # as many as the benchmark checks; older errors fade away
# A median below this share of the upper limit marks a slow seller, whose usual value is zero.
_SLOW_SELLER_SHARE = 0.1


class Limits:
    """The limits of a panel's series, which learn from each step that is judged.

    The models' intervals are calibrated over all series and the whole horizon, so the tails of
    one step of one series are often too wide or too narrow.
    """

    def __init__(self, panel: Panel, stored: np.ndarray, level: float) -> None:
        """``stored [series]`` counts the steps before those that are checked."""
        self._level = level
        self.is_count, self._large_sale = np.zeros(len(panel), bool), np.zeros(len(panel))
        # Fading sums of the steps, the forecast deviations, the expected sizes and squared errors.
        self._sums = np.zeros((4, len(panel)))
        for series, steps in enumerate(stored):
            values = panel.series(series)
            self.is_count[series] = is_whole(values).item()
            after_zero = values[:steps][1:][values[:steps][:-1] == 0]
            if (after_zero > 0).any():
                large = np.nanquantile(after_zero, TAIL_LEVELS[-1], method="higher")
                self._large_sale[series] = large

    def judge(
        self,
        series: np.ndarray,
        forecast: Forecast,
        actual: np.ndarray,
        after_gap: np.ndarray,
        in_outage: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits ``[series, 2]`` and the p-values of the next step of some series."""
        quantiles, median = forecast.quantiles[:, 0], forecast.median[:, 0]
        outer = quantiles[:, [forecast.levels.index(TAIL_LEVELS[k]) for k in (0, -1)]]
        reach = np.abs(outer - median[:, None]) + 0.5 * self.is_count[series, None]
        deviation = reach / _OUTER_Z_SCORE  # [series, below or above]
        stretch = self._stretch(series, deviation, median)
        # The errors of single steps say nothing about how far a series may drift during a gap.
        stretch[after_gap] = stretch[after_gap].clip(min=1)
        # The models spread a slow seller's sales too thinly, so its past sales set the limit.
        is_positive = outer[:, 0] >= 0
        is_slow = is_positive & (median < _SLOW_SELLER_SHARE * outer[:, 1])
        room = (self._large_sale[series] - median)[is_slow] / (outer[:, 1] - median)[is_slow]
        stretch[is_slow] = np.column_stack([np.ones(len(room)), room.clip(min=1)])

        is_above = (actual > median).astype(int)
        learns = ~in_outage & ~is_slow & (outer[:, 0] < outer[:, 1])
        own_side = deviation[np.arange(len(series)), is_above]
        error = np.minimum(np.abs(actual - median), _MAX_Z_SCORE * own_side)
        terms = np.array([np.ones(len(series)), own_side, np.abs(median), error**2])
        kept = self._sums[:, series[learns]] * (1 - 1 / _MEMORY_STEPS)
        self._sums[:, series[learns]] = kept + terms[:, learns]

        offsets = quantiles - median[:, None]
        quantiles = median[:, None] + offsets * np.where(offsets < 0, *stretch.T[..., None])
        quantiles[is_positive] = quantiles[is_positive].clip(min=0)
        return _limits_and_p_values(
            quantiles, forecast.levels, actual, self.is_count[series], self._level
        )

    def _stretch(self, series: np.ndarray, deviation: np.ndarray, median: np.ndarray) -> np.ndarray:
        """Return the factors ``[series, 2]`` for the forecast's lower and upper half."""
        steps, deviations, sizes, squares = self._sums[:, series, None]
        size = np.abs(median[:, None])
        usual_deviation = (deviations + deviation) / (steps + 1)
        observed = np.sqrt((squares + _PRIOR_STEPS * usual_deviation**2) / (steps + _PRIOR_STEPS))
        with np.errstate(all="ignore"):
            # Errors grow with the expected value, as in a promotion or at the peak of a season.
            observed *= np.fmax(size * (steps + 1) / (sizes + size), 1)
            return np.where(deviation > 0, observed / deviation, 1) ** _OBSERVED_WEIGHT


def _limits_and_p_values(
    quantiles: np.ndarray, levels: Levels, actual: np.ndarray, is_count: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits and the two-sided p-values, from ``quantiles [series, level]``.

    In a series of counts, a whole number stands for all values that round to it.
    """
    from scipy.special import ndtr

    median, tail = quantiles[:, levels.index(0.5)], (1 - level) / 2
    slack = 0.5 * is_count + 1e-9 * np.abs(median)
    lower, upper = interpolate_levels(quantiles, levels, (tail, 1 - tail)).T
    lower, upper = lower - slack, upper + slack
    limits = np.where(is_count, [np.ceil(lower), np.floor(upper)], [lower, upper]).T
    value = actual - np.clip(actual - median, -slack, slack)
    # Among equal quantiles, a value lies at the one that is nearest to the middle.
    below = np.where(value > median, value > quantiles.T, value >= quantiles.T).sum(0)
    score = normal_score_of(value, quantiles, levels, below)
    return limits + 0.0, np.where(value == median, 1.0, 2 * ndtr(-np.abs(score)))
