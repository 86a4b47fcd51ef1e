"""Seasonal lag features: the values at each forecast step's phase in earlier cycles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import nan_mean
from forecastle.core.running_sums import RunningSums

_COMPARED_STEPS = np.array([0, 1, 2, 4, 7, 11, 16, 23]) / 24  # of a cycle, before the origin


@dataclass(frozen=True)
class SeasonalLags:
    """The values at the same phase of the latest cycles. NaN marks what the history lacks."""

    base_forecasts: np.ndarray  # [base forecast, series, step]
    bounds: np.ndarray  # [4, series, step]: the least, the greatest, the phase before and after
    scatter: np.ndarray  # [series, step], of the phase about its cycle's level
    seen: np.ndarray  # [series, step], the share of the cycles in which the phase is observed
    cycle_levels: np.ndarray  # [series, cycle]
    mismatches: np.ndarray  # [series, 2 * cycle], between the latest steps and each cycle's

    @classmethod
    def of(
        cls, history: RunningSums, period: np.ndarray, lead: np.ndarray, cycles: int
    ) -> SeasonalLags:
        """Read the lags for ``period [series, 1]``, 0 if there is none, and ``lead`` from 1."""
        period = np.where(period > 0, period, 1e6)  # so far back that nothing is found
        back = np.arange(cycles + 1)[:, None, None]
        edges = -np.rint(back * period).astype(int)  # [cycle + 1, series, 1]
        spots = lead - 1 - np.rint((np.ceil(lead / period) + back[:-1]) * period).astype(int)
        values, levels = history.at(spots), history.block_means(edges)

        narrow, wide = (np.maximum(period // n, k).astype(int) for n, k in ((48, 1), (12, 2)))
        near, around = (history.mean(spots[0] - r, spots[0] + r + 1) for r in (narrow, wide))
        origins = history.mean(edges - np.maximum(period // 16, 1).astype(int), edges)
        now, then = origins[0], origins[1:]

        compared = np.maximum((_COMPARED_STEPS * period).astype(int), np.arange(8))
        earlier = history.at(edges - 1 - compared)
        differences = earlier[0] - earlier[1:]
        distance = nan_mean(np.abs(differences))
        shape_distance = nan_mean(np.abs(differences - nan_mean(differences)[..., None]))
        likeness = np.where(np.isnan(distance), 1e-9, (distance + 1e-3) ** -3.0)[
            ..., None
        ] * ~np.isnan(values)

        departures = values - levels
        usual, missing = nan_mean(departures, axis=0), np.isnan(values)
        with np.errstate(invalid="ignore"):
            alike = (np.where(missing, 0, values) * likeness).sum(0) / likeness.sum(0)
        summaries = [
            nan_mean(values, axis=0),
            _median(values),
            alike,
            near,
            around,
            levels[0] + usual,
            levels[0] + _median(departures),
            now + values[0] - then[0],
            now + near - then[0],
            now + nan_mean(values - then, axis=0),
        ]
        bounds = [np.fmin.reduce(values), np.fmax.reduce(values)]
        bounds += [history.at(spots[0] + shift) for shift in (-1, 1)]
        return cls(
            np.concatenate([values, summaries], dtype=np.float32),
            np.stack(bounds),
            nan_mean(np.abs(departures - usual), axis=0),
            1 - missing.mean(0, dtype=np.float32),
            levels[..., 0].T,
            np.concatenate([distance, shape_distance]).T,
        )


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median along the first axis, skipping NaN."""
    ordered, count = np.sort(values, axis=0), (~np.isnan(values)).sum(0, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2])
    return np.take_along_axis(ordered, middle, 0).mean(0)
