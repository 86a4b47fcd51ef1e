"""A one-step regressor that MLForecast feeds with its own forecasts."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from forecastle import space
from forecastle.core.forecast import Forecast
from forecastle.core.nanops import fill_both_ways, nan_mean
from forecastle.core.panel import Panel, sample_series
from forecastle.models.base import Cost
from forecastle.models.trees.base import TREE_TRAITS, TreeModel
from forecastle.models.trees.regressors import REGRESSOR_DEFAULTS, predict_with
from forecastle.models.windows import calendar, residuals
from forecastle.models.windows.sampling import Windows
from forecastle.models.windows.scaler import FLAT_SPREAD
from forecastle.resources import Deadline


@dataclass(frozen=True)
class _LagPlan:
    """The lags and cycles that were chosen at the first fit. The field names are saved."""

    season: int
    lags: list[int]
    cycles: list[str]


class RecursiveTabular(TreeModel):
    """Forecasts a step, appends it to the history, and repeats. Held-out errors give quantiles."""

    defaults: ClassVar = {
        **REGRESSOR_DEFAULTS,
        "n_estimators": 100,
        "lags": None,
        "lag_transforms": None,
        "target_transforms": None,
        "seasonal_period": None,
        "max_num_samples": 50_000,
        "max_num_items": 20_000,
        "scale_length": 100,  # A series is scaled by its last so many steps, to follow its growth.
        "transform_length": 400,  # The transforms may read so many steps beyond the longest lag.
    }
    _traits = replace(
        TREE_TRAITS,
        priority=3,
        libraries=("lightgbm", "mlforecast"),
        search_space={"n_estimators": space.Int(50, 600, default=100, log=True)},
    )

    _saved: ClassVar = {"plan": _LagPlan, "offsets": None}
    _regressors_key = "regressors"
    _plan: _LagPlan

    def cost(self, panel: Panel) -> Cost:
        rows = min(int(panel.lengths.sum()), self.hyperparameters["max_num_samples"])
        trees, horizon = self.hyperparameters["n_estimators"], self.task.horizon
        per_step, per_leaf, per_row, per_tree, per_held_step = 4e-3, 5e-8, 2.5e-7, 1.5e-3, 0.02
        predict = horizon * (per_step + len(panel) * trees * per_leaf)
        fit = trees * (rows * per_row + per_tree) + horizon * per_held_step
        return Cost(fit, predict, startup=1.8, update_share=0.4, least_share=0.5)

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        usual = float(np.median(panel.lengths))
        season = self._season_length(panel) if 3 * self._season_length(panel) <= usual else 1
        cycles = [round(cycle) for cycle in panel.axis.cycles if cycle < usual / 2]
        near = [lag + shift for lag in (season, 2 * season, *cycles) for shift in (-1, 0, 1, 2)]
        if (lags := self.hyperparameters["lags"]) is None or not len(lags):
            lags = [lag for lag in (*range(1, 8), *near) if 0 < lag < max(usual / 1.5, 2)]
        lags = sorted({*map(int, lags), 1, season})
        self._plan = _LagPlan(season, lags, calendar.useful_cycles(panel))
        self._fit_point_forecast(panel, deadline)

    def _errors(self, held: Windows) -> np.ndarray:
        series = held.panel.take(held.series)
        point, scale = self._point(series.cut(series.lengths - held.origin), held.future())
        return (held.targets() - point) / scale

    def _train(self, panel: Panel, deadline: Deadline, warm: bool) -> None:
        settings, reach = self.hyperparameters, self._plan.lags[-1]
        most = min(settings["max_num_items"] or len(panel), settings["max_num_samples"] // 10)
        panel = panel.take(sample_series(len(panel), most, self.task.seed))
        length = reach + min(settings["max_num_samples"] // len(panel), int(panel.lengths.max()))
        forecaster, rows = self._preprocessed(self._frame(panel, length)[0])
        features, base = self._relative(rows[forecaster.ts.features_order_])
        # Filled gaps and the padding before a series' start serve as inputs, never as targets.
        steps = panel.lengths[:, None] + np.arange(-length, 0)
        differenced = length - len(rows) // len(panel)  # the steps that MLForecast has dropped
        real = (
            ~np.isnan(panel.tail(length))
            & (steps >= differenced + np.minimum(self._plan.season, panel.lengths[:, None] // 2))
            & (np.arange(length) >= reach)
        ).ravel()[rows.index]
        learner = self._learner
        previous = self._regressors if warm and learner.has_room(self._regressors) else None
        labels = rows["y"].to_numpy() - base
        self._regressors = learner.fit(
            features[real], labels[real], panel.schema, [learner.aim], deadline, previous
        )

    def _preprocessed(self, frame: pd.DataFrame) -> tuple[Any, pd.DataFrame]:
        """Return a forecaster that holds the history, and the history's table of features."""
        from mlforecast import MLForecast
        from mlforecast.lag_transforms import RollingMean

        reach = self._plan.lags[-1]
        means: list[Any] = [
            RollingMean(size, min_samples=1)
            for size in sorted({min(3, reach), self._plan.season, reach})
        ]
        transforms = copy.deepcopy(self.hyperparameters["lag_transforms"]) or {1: means}
        forecaster = MLForecast(
            models={},
            freq=1,
            lags=self._plan.lags,
            lag_transforms=transforms,
            target_transforms=copy.deepcopy(self.hyperparameters["target_transforms"]),
        )
        with warnings.catch_warnings(action="ignore"):
            return forecaster, forecaster.preprocess(frame, static_features=[], dropna=False)

    def _relative(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return the features less the level, and the value that the forecast change adds to."""
        lags, season = self._plan.lags, self._plan.season
        base = frame[f"lag{season}"].to_numpy()
        features = frame.to_numpy(np.float64, copy=True)
        if self._learner.fits_amounts:
            return features.astype(np.float32), 0 * base
        features[:, ["lag" in name for name in frame.columns]] -= frame[["lag1"]].to_numpy()
        seasonal = [lag for lag in lags if lag + season in lags]
        growth = [frame[f"lag{lag}"] - frame[f"lag{lag + season}"] for lag in seasonal[:4]]
        return np.column_stack([features, *growth]).clip(-1e30, 1e30).astype(np.float32), base

    def _frame(self, panel: Panel, length: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """Return the last steps as a scaled table for MLForecast, with its centre and scale."""
        season = self._plan.season
        recent = panel.tail(self._count("scale_length") + season)
        centre = nan_mean(recent, 0.0)[:, None]
        scale = nan_mean(np.abs(recent[:, season:] - recent[:, :-season]), 0.0)[:, None]
        scale = np.where(scale > 0, scale, nan_mean(np.abs(recent - centre), 0.0)[:, None])
        scale = np.where(scale > 0, scale, np.maximum(FLAT_SPREAD * np.abs(centre), 1e-12))
        if self.hyperparameters["target_transforms"] or self._learner.fits_amounts:
            # A logarithm, like an objective for amounts, needs the values to keep their sign.
            centre, scale = 0 * centre, np.abs(centre) + scale
        values = np.nan_to_num((fill_both_ways(panel.tail(length)) - centre) / scale)
        frame = self._inputs(panel, np.arange(-length, 0), panel.tail(length, panel.known))
        return frame.assign(y=values.ravel()), centre, scale

    def _inputs(self, panel: Panel, offsets: np.ndarray, known: np.ndarray) -> pd.DataFrame:
        """Return the calendar and the covariates, of which the past ones lag by a horizon."""
        series = np.arange(len(panel))
        steps = panel.lengths[:, None] + offsets
        blocks = [
            known,
            panel.gather(panel.past, series, steps - self.task.horizon),
            np.broadcast_to(panel.static[:, None], (*steps.shape, panel.static.shape[1])),
            calendar.phases(panel, series, steps, self._plan.cycles),
        ]
        matrix = np.concatenate(blocks, axis=-1).reshape(steps.size, -1)
        frame = pd.DataFrame(matrix, columns=[f"x{k}" for k in range(matrix.shape[1])])
        return frame.assign(unique_id=series.repeat(len(offsets)), ds=np.tile(offsets, len(panel)))

    def _point(self, panel: Panel, future: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the point forecast ``[series, horizon]``, and the scale of each series."""
        settings, horizon = self.hyperparameters, self.task.horizon
        transforms = settings["lag_transforms"] or settings["target_transforms"]
        more = self._count("transform_length") if transforms else 0
        frame, centre, scale = self._frame(panel, self._plan.lags[-1] + 1 + more)
        ahead = self._inputs(panel, np.arange(horizon), future)
        forecaster = self._preprocessed(frame)[0]
        forecaster.models_ = {"point": SimpleNamespace(predict=self._next_step)}
        with warnings.catch_warnings(action="ignore"):
            result = forecaster.predict(horizon, X_df=ahead if ahead.shape[1] > 2 else None)
        return centre + scale * result["point"].to_numpy().reshape(len(panel), horizon), scale

    def _next_step(self, frame: pd.DataFrame) -> np.ndarray:
        """Forecast one step for MLForecast, as the change from one season earlier."""
        features, base = self._relative(frame)
        return base + predict_with(self._regressors, features, self.task.threads)[:, 0]

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        point, scale = self._point(panel, future)
        quantiles = point[..., None] + scale[..., None] * self._offsets
        kind = residuals.point_of(self._learner.aim)
        return Forecast(point, quantiles, self.task.quantile_levels, kind)
