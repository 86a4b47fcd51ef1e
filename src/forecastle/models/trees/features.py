"""One row of features for each pair of a forecast origin and a step ahead."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.nanops import by_phase, nan_mean, zero_share
from forecastle.core.panel import Panel
from forecastle.core.schema import Feature
from forecastle.errors import check_count
from forecastle.models.base import Hyperparameters
from forecastle.models.windows import calendar
from forecastle.models.windows.baseline_forecast import BaselineForecast
from forecastle.models.windows.plan import WindowPlan
from forecastle.models.windows.sampling import Windows
from forecastle.models.windows.scaler import WindowScaler

_SEASONS_SHOWN = 2


@dataclass(frozen=True, kw_only=True)
class FeatureSet(WindowPlan):
    """The features of the direct tree models, which are chosen at the first fit."""

    lags: list[int]
    known_steps: int = 60  # A known covariate is compared with its mean over so many steps.
    past_steps: int = 12  # Likewise for a past covariate.
    noise_power: float = 0.7  # The target's unit is the spread at 0, and the noise at 1.

    @classmethod
    def plan(
        cls, panel: Panel, context: int, settings: Hyperparameters, fits_quantiles: bool
    ) -> FeatureSet:
        plan = cls.of(panel, context, settings, fits_quantiles, lags=[])
        periods = plan.periods
        if settings["seasonal_lags"]:
            periods = sorted({check_count("A seasonal lag", k) for k in settings["seasonal_lags"]})
            context = max(context, _SEASONS_SHOWN * periods[-1])
        if (lags := settings["lags"]) is None:
            lags = [lag for lag in (*range(1, 7), *periods) if lag <= context]
        if not lags or min(lags) < 1:
            raise ValueError(f"lags must be positive whole numbers, got {lags!r}.")
        lags = sorted(set(map(int, lags)))
        return replace(plan, context=max(context, *lags), periods=periods, lags=lags)

    def build(self, windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, WindowScaler]:
        """Return the features ``[window, k, feature]`` of ``steps [window, k]``, and the scaler.

        The scaler is that of the target. The order of the groups is part of a saved model.
        """
        panel = windows.panel
        raw = windows.before(panel.values, self.context)
        scaler = self.scaler(windows, raw)
        baseline = BaselineForecast(
            scaler.inward(raw).astype(np.float32), self.periods, windows.horizon
        )
        unit = np.maximum(baseline.noise, 0.01) ** self.noise_power
        zero = -scaler.centre / scaler.spread
        adjusted = (baseline.adjusted - baseline.level) / unit
        # Each is [window, k, feature], or [window, feature] if it is the same for every step.
        groups = [
            _at(windows.future(), steps),
            windows.before(panel.past, 1)[:, 0],
            windows.static(),
            _baseline_features(baseline, steps, zero, unit),
            calendar.phases(panel, windows.series, windows.origin[:, None] + steps, self.cycles),
            *(_cycle_features(adjusted, period, steps) for period in self.periods),
            _known_changes(windows, steps, min(self.context, self.known_steps)),
            adjusted[:, [-lag for lag in self.lags]],
            (baseline.levels[:, :-1] - baseline.level) / unit,
            baseline.noise,
            baseline.smoothing_level,
            zero,
            baseline.slope / unit,
            _summaries(adjusted, raw, self.season_of(panel)),
            *([scaler.size] if self.magnitude else []),
            _past_changes(windows, min(self.context, self.past_steps)),
        ]
        blocks = [group if group.ndim == 3 else group[:, None] for group in groups]
        table = np.concatenate(
            [np.broadcast_to(block, (*steps.shape, block.shape[-1])) for block in blocks],
            axis=-1,
            dtype=np.float32,
        )
        centre = scaler.centre + scaler.spread * _at(baseline.forecast, steps)
        return table, WindowScaler(centre, scaler.spread * unit, scaler.knee)


def _at(per_step: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return per_step[np.arange(len(steps))[:, None], steps]


def _baseline_features(
    baseline: BaselineForecast, steps: np.ndarray, zero: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Return the step, and the season, value and trend of the forecast that the trees correct."""
    base = _at(baseline.forecast, steps)
    parts = (_at(baseline.season, steps), base, zero - base, baseline.slope * (steps + 1))
    return np.stack([steps, *(part / unit for part in parts)], axis=-1)


def _cycle_features(adjusted: np.ndarray, period: int, steps: np.ndarray) -> np.ndarray:
    """Return the values of the step's phase in the last cycles, and their mean."""
    folded = by_phase(adjusted, period)
    recent = folded[..., -2:] - nan_mean(folded[..., -2:], axis=1)[:, None]
    shown = [folded[..., -_SEASONS_SHOWN:], recent[..., -1:], nan_mean(folded)[..., None]]
    return _at(np.concatenate(shown, axis=-1), steps % period)


def _known_changes(windows: Windows, steps: np.ndarray, context: int) -> np.ndarray:
    """Compare each numeric known covariate with its usual value and with the step before."""
    numeric = _numeric(windows.panel.schema.known)
    before = windows.before(windows.panel.known, context)[..., numeric]
    future = windows.future()[..., numeric]
    ahead = _at(future, steps)
    previous = _at(np.hstack([before[:, -1:], future]), steps)
    usual = nan_mean(before, axis=1)[:, None]
    size = nan_mean(np.abs(before), axis=1)[:, None]
    return np.dstack([ahead - usual, ahead - previous]) / np.tile(size + 1e-12, 2)


def _past_changes(windows: Windows, context: int) -> np.ndarray:
    """Compare the latest value of each numeric past covariate with its usual one."""
    numeric = _numeric(windows.panel.schema.past)
    before = windows.before(windows.panel.past, context)[..., numeric]
    return before[:, -1] - nan_mean(before, axis=1)


def _numeric(features: Sequence[Feature]) -> list[int]:
    return [k for k, feature in enumerate(features) if feature.categories is None]


def _summaries(context: np.ndarray, raw: np.ndarray, season: int) -> np.ndarray:
    """Return level, trend and noise over several spans."""
    length = context.shape[1]
    spans = sorted({min(span, length) for span in (3, 6, 2 * season, length // 2 + 1, length)})
    changes = np.diff(context, axis=1, prepend=np.nan)
    lag = min(season, length - 1)
    growth = context[:, lag:] - context[:, : length - lag]
    return np.column_stack(
        [
            *(nan_mean(context[:, -span:]) for span in spans),
            *(nan_mean(growth[:, -span:]) for span in (3, 12, length)),
            nan_mean(np.abs(changes)),
            nan_mean(np.abs(changes[:, -6:])),
            np.fmin.reduce(context, axis=1),
            np.fmax.reduce(context, axis=1),
            zero_share(raw),
            (~np.isnan(raw)).sum(axis=1),
        ]
    )
