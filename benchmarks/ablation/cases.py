"""A wild task or a generated situation, as one fit and some forecasts that are then scored."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.situations.__main__ import draw, prepare
from benchmarks.tasks import KEYS, RollingTask, predictor_for
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor


class WildCase:
    def __init__(self, task: RollingTask) -> None:
        self.task = task
        self.windows = [
            (TimeSeriesDataFrame(history, task.static), future)
            for history, future in task.windows()
        ]

    def fit(self) -> TimeSeriesPredictor:
        return predictor_for(self.task, num_cpus=1).fit(self.windows[0][0])

    def forecast(self, predictor: TimeSeriesPredictor, window: int) -> np.ndarray:
        history, future = self.windows[window]
        forecast = predictor.predict(history, future, use_cache=False)
        return forecast.drop(columns="mean").loc[pd.MultiIndex.from_frame(future[KEYS])].to_numpy()

    def score(self, forecasts: list[np.ndarray]) -> dict[str, float]:
        return {"loss": self.task.score(forecasts)[self.task.metric]}


class SituationCase:
    def __init__(self, kind: str, seed: int) -> None:
        self._kind, self._seed, self._situation = kind, seed, draw(kind, seed)
        self.windows = [prepare(self._situation, seed)[1:]]

    def fit(self) -> TimeSeriesPredictor:
        return prepare(draw(self._kind, self._seed), self._seed)[0].fit(self.windows[0][0])

    def forecast(self, predictor: TimeSeriesPredictor, window: int) -> pd.DataFrame:
        return predictor.predict(*self.windows[window], use_cache=False).loc["case"]

    def score(self, forecasts: list[pd.DataFrame]) -> dict[str, float]:
        situation, (forecast,) = self._situation, forecasts
        return {"loss": situation.error(forecast), "right": float(situation.is_right(forecast))}
