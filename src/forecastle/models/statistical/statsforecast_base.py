"""Run a model of StatsForecast on each series, in several processes if that is faster."""

from __future__ import annotations

import contextlib
import copy
import time
import warnings
from typing import Any, ClassVar

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import forward_fill
from forecastle.core.panel import Panel
from forecastle.models.base import Cost
from forecastle.models.baselines.naive import LocalModel
from forecastle.models.traits import EVENTS, Traits

_MIN_POOL_SECONDS = 4.0  # of remaining work; starting the processes takes about two seconds
_PROBED_SERIES = 8  # The number of series that are timed to estimate the remaining work.
_CHUNKS_PER_JOB = 8  # Series differ in cost, and small chunks even that out.


class StatsForecastModel(LocalModel):
    """The base class of the models that fit a StatsForecast estimator to each series.

    Hyperparameters other than the shared ones go to the StatsForecast class unchanged. One whose
    default is None is passed on only if it is given.
    """

    _traits = Traits(
        priority=4,
        libraries=("statsforecast.models",),
        loops_over_series=True,
        covariate_regressor=EVENTS,
    )
    _not_passed_on: ClassVar[tuple[str, ...]] = tuple(LocalModel.defaults)
    _seconds_per_value: ClassVar[tuple[float, float]] = (3e-5, 3e-5)  # without and with seasons
    _seconds_per_search: ClassVar[float] = 0.0  # of one series, however short it is

    def cost(self, panel: Panel) -> Cost:
        overhead = 30  # The fixed work for a series takes as long as so many of its values.
        values = float((self._recent(panel).lengths + overhead).sum())
        seconds = self._rate(panel) * values + self._seconds_per_search * len(panel)
        return Cost(predict=seconds, startup=1.5)

    def _rate(self, panel: Panel) -> float:
        return self._seconds_per_value[self._season_length(panel) > 1]

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        panel = self._recent(panel)
        # The estimators are chosen for the whole panel, so that it does not matter how the series
        # are shared out. Bad hyperparameters also fail here, and not once for each series.
        estimators = self._estimator(panel, 1), self._estimator(panel, self._season_length(panel))
        probe = np.zeros(len(panel), bool)
        probe[:: max(len(panel) // _PROBED_SERIES, 2)] = True
        forecast = Forecast.missing(len(panel), self.task.horizon, self.task.quantile_levels)
        started = time.perf_counter()
        forecast.put(probe, self._predict_serially(panel.take(probe), *estimators))
        rest = np.flatnonzero(~probe)
        remaining_seconds = (time.perf_counter() - started) * len(rest) / probe.sum()

        jobs = self.task.threads
        if isinstance(most := self.hyperparameters["n_jobs"], int) and 0 < most < jobs:
            jobs = most
        if jobs == 1 or remaining_seconds < _MIN_POOL_SECONDS:
            forecast.put(rest, self._predict_serially(panel.take(rest), *estimators))
            return forecast
        from joblib import Parallel, delayed, parallel_config

        chunks = np.array_split(rest, min(_CHUNKS_PER_JOB * jobs, len(rest)))
        with parallel_config("loky", n_jobs=jobs, inner_max_num_threads=1):
            parts = Parallel(max_nbytes=None, idle_worker_timeout=10)(
                delayed(self._predict_serially)(panel.take(chunk).compact(), *estimators)
                for chunk in chunks
            )
        forecast.put(rest, Forecast.concatenate(parts))
        return forecast

    def _predict_serially(self, panel: Panel, plain: Any, seasonal: Any) -> Forecast:
        """Forecast each series, with the ``plain`` estimator if it is shorter than two seasons."""
        forecast = Forecast.missing(len(panel), self.task.horizon, self.task.quantile_levels)
        period = self._season_length(panel)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            for number in range(len(panel)):
                values = _without_gaps(panel.series(number), period)
                if len(values) > 2 and np.ptp(values) == 0:
                    forecast.mean[number] = forecast.quantiles[number] = values[0]
                    continue
                estimator = copy.deepcopy(seasonal if len(values) >= 2 * period else plain)
                # The library raises many kinds of error. A series left as NaN gets the fallback.
                with contextlib.suppress(Exception):
                    forecast.put(slice(number, number + 1), self._forecast(estimator, values))
        return forecast

    def obstacle_to_running(self) -> str | None:
        """Try each word or real number that the user has set, and raise an error if one fails.

        StatsForecast reads most settings only as it fits a series, and an error there would only
        bring in the fallback.
        """
        for name, value in self._arguments.items():
            if isinstance(value, str | float) and value != self.defaults[name]:
                easy = np.random.default_rng(0).normal(np.tile([20, 30, 40, 30], 12))
                try:
                    with warnings.catch_warnings(action="ignore"):
                        self._library_class()(season_length=4, **{name: value}).forecast(easy, 1)
                except Exception as error:  # The library raises many kinds.
                    raise ValueError(
                        f"StatsForecast refuses {name}={value!r}: {error!r}"
                    ) from error
        return None

    @property
    def _arguments(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in self.hyperparameters.items()
            if name not in self._not_passed_on and not (value is self.defaults[name] is None)
        }

    def _library_class(self) -> Any:
        """Return the class of StatsForecast that is named like this model or a parent of it."""
        from statsforecast import models

        names = (kind.__name__ for kind in type(self).__mro__)
        return next(getattr(models, name) for name in names if name in models.__all__)

    def _estimator(self, panel: Panel, period: int) -> Any:
        return self._library_class()(season_length=period, **self._arguments)

    def _forecast(self, estimator: Any, values: np.ndarray) -> Forecast:
        """Forecast one series. The arrays of the result have no axis for the series."""
        levels = self.task.quantile_levels
        widths = [round(abs(200 * level - 100), 6) for level in levels]
        asked = sorted(set(widths) - {0}) or None
        result = estimator.forecast(y=values, h=self.task.horizon, level=asked)
        quantiles = [
            result[f"{'lo' if level < 0.5 else 'hi'}-{width}" if width else "mean"]
            for level, width in zip(levels, widths, strict=True)
        ]
        return Forecast(result["mean"], np.column_stack(quantiles), levels)


def _without_gaps(values: np.ndarray, period: int) -> np.ndarray:
    """Fill a gap with the value one season earlier, or failing that with the one before it."""
    if not np.isnan(values).any():
        return values.copy()
    cycles = np.pad(values, (0, -len(values) % period), constant_values=np.nan).reshape(-1, period)
    filled = forward_fill(forward_fill(cycles.T).T.ravel()[: len(values)])
    return filled[np.isnan(filled).sum() :]
