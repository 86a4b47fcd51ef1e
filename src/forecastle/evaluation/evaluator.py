"""Score raw model output exactly as the user would receive it."""

from __future__ import annotations

from dataclasses import dataclass

from forecastle.core.forecast import MEDIAN, Forecast, Levels
from forecastle.metrics.array_metric import is_scaled
from forecastle.metrics.scorer import TimeSeriesScorer

_OBJECTIVES = {
    "mean_absolute_error": "absolute",
    "mean_squared_error": "squared",
    "root_mean_squared_error": "squared",
    "mean_absolute_percentage_error": "mape",
    "symmetric_mean_absolute_percentage_error": "smape",
}


@dataclass(frozen=True)
class Evaluator:
    """The metric, and the form in which forecasts leave the predictor."""

    metric: TimeSeriesScorer
    levels: Levels
    shows_median: bool = False  # whether the column "mean" holds the median

    @property
    def objective(self) -> str:
        """The training loss that matches the metric."""
        if self.metric.needs_quantile:
            return "quantile"
        usual = "absolute" if self.metric.optimized_by_median else "squared"
        return _OBJECTIVES.get(self.metric.equivalent_tabular_regression_metric or "", usual)

    @property
    def scale_free(self) -> bool:
        """Whether small series count as much as large ones."""
        return is_scaled(self.metric) or self.objective in ("mape", "smape")

    def present(self, forecast: Forecast) -> Forecast:
        if self.shows_median:
            forecast = Forecast(forecast.median, forecast.quantiles, forecast.levels, MEDIAN)
        return forecast.at_levels(self.levels)
