"""Rolling tasks, read from a folder and scored by the rules of fev-bench or of GIFT-Eval."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

DECILES = np.arange(1, 10) / 10
KEYS = ["item_id", "timestamp"]
FEV, GIFT = "fev-bench", "gift-eval"


def names(data: Path, part: str = "all") -> list[str]:
    """Every third task, by name, is "reserved": it confirms a choice, and never guides one."""
    every = sorted(index(data))
    reserved = every[2::3]
    tuning = [name for name in every if name not in reserved]
    return {"all": every, "reserved": reserved, "tuning": tuning}[part]


def argument_parser(description: str | None, holds: str = "tasks/") -> argparse.ArgumentParser:
    """Return a parser with ``--data`` and ``--part``, which choose the tasks."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help=f"holds {holds}")
    parser.add_argument("--part", choices=["tuning", "reserved", "all"], default="tuning")
    return parser


def predictor_for(task: RollingTask, horizon: int | None = None, **settings: Any) -> Any:
    """Return a silent predictor with the task's horizon, covariates and metric."""
    from forecastle import TimeSeriesPredictor

    return TimeSeriesPredictor(
        prediction_length=horizon or task.horizon,
        known_covariates_names=task.spec["known_covariates"],
        eval_metric=task.metric,
        eval_metric_seasonal_period=task.spec["seasonality"],
        verbosity=0,
        **settings,
    )


def index(data: Path) -> dict:
    return json.loads((data / "tasks" / "index.json").read_text())


@dataclass(frozen=True)
class RollingTask:
    """Series whose last steps are forecast in several windows, oldest first."""

    name: str
    spec: dict
    table: pd.DataFrame  # sorted by series and time
    static: pd.DataFrame | None

    @classmethod
    def load(cls, data: Path, name: str) -> RollingTask:
        spec, folder = index(data)[name], data / "tasks"
        table = pd.read_parquet(folder / spec.get("file", f"{name}.parquet"))
        static = folder / f"{name}.static.parquet"
        return cls(name, spec, table, pd.read_parquet(static) if static.exists() else None)

    @property
    def horizon(self) -> int:
        return self.spec["prediction_length"]

    @property
    def metric(self) -> str:
        """The one that the benchmark's leaderboard ranks probabilistic forecasts by."""
        return "WQL" if self.spec["benchmark"] == GIFT else "SQL"

    @cached_property
    def _groups(self) -> pd.api.typing.DataFrameGroupBy:
        return self.table.groupby("item_id", sort=False, observed=True)

    def _masks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows before and inside each window, of the series that have begun by then."""
        left = self._groups.cumcount(ascending=False).to_numpy()
        length = self._groups["timestamp"].transform("size").to_numpy()
        for number in reversed(range(self.spec["num_windows"])):
            after = number * self.spec["window_step"]
            before = left >= after + self.horizon
            yield before, ~before & (left >= after) & (length > after + self.horizon)

    def windows(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """The history and the future known covariates: all that a contestant may see."""
        for before, inside in self._masks():
            yield self.table[before], self.table.loc[inside, KEYS + self.spec["known_covariates"]]

    @cached_property
    def truths(self) -> list[pd.DataFrame]:
        """Each window's values, with the seasonal naive error of the history before them."""
        changes = {
            lag: self._groups["target"].diff(lag).abs() for lag in (1, self.spec["seasonality"])
        }
        truths, series = [], self._groups.ngroup()
        for before, inside in self._masks():
            errors = {lag: each[before].groupby(series[before]) for lag, each in changes.items()}
            scale = errors[self.spec["seasonality"]].mean()
            if self.spec["benchmark"] == GIFT:
                scale = scale.where(errors[1].size() >= self.spec["seasonality"], errors[1].mean())
            truth = self.table.loc[inside, [*KEYS, "target"]]
            variable = truth["item_id"].astype(str).str.rpartition("::")[2]
            truths.append(
                truth.assign(
                    scale=series[inside].map(scale),
                    variable=variable if self.spec["multivariate"] else "",
                )
            )
        return truths

    def score(self, forecasts: Sequence[np.ndarray]) -> dict[str, float]:
        """For each window's deciles as ``[row, level]``, in the order of its future rows."""
        cells = pd.concat(
            _cells(truth, deciles).assign(window=number)
            for number, (truth, deciles) in enumerate(zip(self.truths, forecasts, strict=True))
        )
        if self.spec["benchmark"] == GIFT:
            means, least_size = cells.drop(columns="variable").mean().to_frame().T, 0
        else:  # fev scores each variable of each window, and then takes the mean
            means, least_size = cells.groupby(["window", "variable"]).mean(), 1
        means["WQL"] = means["loss"] / means["size"].clip(lower=least_size)
        scores = means[["SQL", "MASE", "WQL"]].mean().to_dict()
        return {**scores, "coverage": float(cells["inside"].mean())}


def _cells(truth: pd.DataFrame, deciles: np.ndarray) -> pd.DataFrame:
    """A step without a forecast, outside its series' schedule, is scored as a forecast of zero."""
    deciles = np.where(np.isnan(deciles).all(axis=1, keepdims=True), 0, deciles)
    if deciles.shape != (len(truth), len(DECILES)) or not np.isfinite(deciles).all():
        raise ValueError("Every step of a window needs nine finite deciles, or none.")
    actual = truth["target"].to_numpy(float)
    scale = truth["scale"].where(truth["scale"] > 0).to_numpy(float)
    error = actual[:, None] - deciles
    loss = 2 * (error * (DECILES - (error < 0))).mean(1)
    inside = np.where(np.isnan(actual), np.nan, (error[:, 0] >= 0) & (error[:, -1] <= 0))
    scaled = {"SQL": loss / scale, "MASE": np.abs(error[:, 4]) / scale}
    others = {"loss": loss, "size": np.abs(actual), "inside": inside}
    return pd.DataFrame({**scaled, **others, "variable": truth["variable"].to_numpy()})


def published(data: Path) -> pd.DataFrame:
    """Other systems' scores as ``[task, model]``, each task by its own leaderboard's metric."""
    rows, specs = pd.read_csv(data / "published.csv"), index(data)
    is_fev = rows["task"].map(lambda name: specs[name]["benchmark"] == FEV)
    spellings = {"chronos-2": "Chronos-2", "tabpfn_ts": "TabPFN-TS"}
    rows = rows.assign(score=rows["SQL"].where(is_fev, rows["WQL"])).replace({"model": spellings})
    return rows.pivot_table("score", "task", "model")
