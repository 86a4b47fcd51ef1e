"""Keep a record of the forecasts that were issued, and score them as actual values arrive."""

from forecastle.monitoring.forecast_log import ForecastLog

__all__ = ["ForecastLog"]
