"""Score forecasts without the library's own metrics, and keep results in ``results/``."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.panels import BenchmarkPanel

RESULTS = Path(__file__).parent / "results"
LEVELS = np.round(np.arange(1, 10) / 10, 1)


class Scorer:
    def __init__(self, panel: BenchmarkPanel) -> None:
        history, future = panel.split()
        self._index = pd.MultiIndex.from_frame(future[["item_id", "timestamp"]])
        self._actual = future["target"].to_numpy(float)
        changes = history.groupby("item_id")["target"].diff(panel.season_length).abs()
        scale = changes.groupby(history["item_id"]).mean()
        self._scale = scale.where(scale > 0).reindex(future["item_id"]).to_numpy()

    def __call__(self, forecast: pd.DataFrame) -> dict[str, float]:
        rows = forecast.set_index(["item_id", "timestamp"]).loc[self._index]
        return self.of_quantiles(rows[[str(level) for level in LEVELS]].to_numpy())

    def of_quantiles(self, quantiles: np.ndarray) -> dict[str, float]:
        """For ``[test row, level]``. MASE is of the median, and leaves out flat series."""
        seen = ~np.isnan(self._actual)
        actual, scale = self._actual[seen], self._scale[seen]
        error = actual[:, None] - quantiles[seen]
        return {
            "WQL": 2 * (error * (LEVELS - (error < 0))).mean() / np.abs(actual).mean(),
            "MASE": np.nanmean(np.abs(error[:, 4]) / scale),
            "cover80": ((error[:, 0] >= 0) & (error[:, -1] <= 0)).mean(),
        }


def record(name: str, rows: list[dict], keys: list[str]) -> pd.DataFrame:
    """Put rows into a result file, in place of those with the same keys."""
    path, table = RESULTS / f"{name}.csv", pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.4g}".format), flush=True)
    if path.exists():
        table = pd.concat([pd.read_csv(path), table]).drop_duplicates(keys, keep="last")
    RESULTS.mkdir(exist_ok=True)
    table.sort_values(keys).to_csv(path, index=False, float_format="%.5g")
    return table


def figures(benchmark: str, **values: float) -> None:
    rows = [{"benchmark": benchmark, "figure": k, "value": float(v)} for k, v in values.items()]
    record("figures", rows, ["benchmark", "figure"])
