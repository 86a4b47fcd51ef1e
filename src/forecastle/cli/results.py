"""The table that a command writes: each step or sums of steps, with the parts of each id."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from forecastle.core.timeaxis import parse_freq
from forecastle.io.columns import ITEM_ID
from forecastle.predictor import TimeSeriesPredictor


@dataclass(frozen=True)
class Wanted:
    steps: int | None = None
    freq: str | None = None

    @classmethod
    def checked(cls, total: str | None, horizon: int) -> Wanted:
        if total is None:
            return cls()
        if not total.isdigit():
            return cls(freq=parse_freq(total).freqstr)
        if not 1 <= int(total) <= horizon:
            raise ValueError(f"A total takes from 1 to {horizon} steps, the horizon; got {total}.")
        return cls(steps=int(total))

    def table(
        self,
        predictor: TimeSeriesPredictor,
        data: Any,
        future: Any,
        model: str | None = None,
        **asked: Any,
    ) -> pd.DataFrame:
        if self == Wanted():
            forecast = predictor.predict(data, future, model, **asked)
        else:
            forecast = predictor.predict_total(
                data, future, self.steps, self.freq, model=model, **asked
            )
        table, fitted = forecast.reset_index(), predictor.fit_result
        for position, name in enumerate(fitted.validator.id_parts if fitted else (), 1):
            parts = pd.DataFrame(forecast.static_features)[name].astype(object).fillna("")
            label = name if name not in table.columns else f"{name}_"
            table.insert(position, label, table[ITEM_ID].map(parts))
        return table
