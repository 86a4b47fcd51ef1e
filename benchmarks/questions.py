"""Tails, longer horizons and gaps on the ordinary tasks, and a backtest's cost."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd

from benchmarks import tables, tasks
from benchmarks.results import figures
from benchmarks.tasks import DECILES, KEYS, RollingTask, predictor_for
from forecastle import TimeSeriesDataFrame

_GAP_LENGTHS, _GAP_SPACING = (1, 2, 3, 5, 8), 30
_WINDOWS, _REFIT_EVERY = 52, 13


def tails(task: RollingTask) -> dict[str, float]:
    """The shares of the values beyond the 0.01 and the 0.99 quantile; the first without a floor."""
    predictor, parts = predictor_for(task, quantile_levels=[0.01, *DECILES, 0.99]), []
    for (past, future), truth in zip(task.windows(), task.truths, strict=True):
        history = TimeSeriesDataFrame(past, task.static)
        forecast = (predictor if predictor.is_fit else predictor.fit(history)).predict(
            history, future
        )
        parts.append(truth.join(forecast, on=KEYS).dropna(subset="target"))
    rows = pd.concat(parts)
    free = rows[rows["0.01"] != 0]
    return {
        "below": (free["target"] < free["0.01"]).mean(),
        "above": (rows["target"] > rows["0.99"]).mean(),
    }


def horizon(task: RollingTask) -> dict[str, float]:
    """The loss of a fit for half the horizon that is asked for all of it, over a full one's."""
    windows = [(TimeSeriesDataFrame(past, task.static), rest) for past, rest in task.windows()]

    def loss(fitted_for: int) -> float:
        predictor, deciles = predictor_for(task, fitted_for).fit(windows[0][0]), []
        for history, future in windows:
            forecast = predictor.predict(history, future, prediction_length=task.horizon)
            rows = pd.MultiIndex.from_frame(future[KEYS])
            deciles.append(forecast.drop(columns="mean").loc[rows].to_numpy())
        return task.score(deciles)[task.metric]

    return {"half_horizon": loss(max(task.horizon // 2, 1)) / loss(task.horizon)}


def gaps(task: RollingTask) -> dict[str, float]:
    """The error of ``impute`` over that of the better of a straight line and the last season."""
    table, random = task.table.reset_index(drop=True), np.random.default_rng(0)
    series, season = table.groupby("item_id", observed=True), task.spec["seasonality"]
    begins = np.arange(0, len(table) - _GAP_SPACING, _GAP_SPACING)
    begins += random.integers(_GAP_SPACING // 2, size=len(begins))
    hidden = table.index.isin(
        [k for b in begins for k in range(b, b + random.choice(_GAP_LENGTHS))]
    )
    hidden &= (series.cumcount() > season) & (series.cumcount(ascending=False) > 0)
    holed = table.assign(target=table["target"].mask(hidden))
    values = holed.groupby("item_id", observed=True)["target"]
    line = values.transform(lambda each: each.interpolate())
    ours = predictor_for(task).impute(TimeSeriesDataFrame(holed, task.static))["target"]
    guesses = {
        "ours": ours.reindex(pd.MultiIndex.from_frame(table[KEYS])).to_numpy(),
        "line": line,
        "season": values.shift(season).fillna(line),
    }
    errors = pd.DataFrame(guesses).sub(table["target"], axis=0).abs()[hidden].dropna().mean()
    return {"imputing_error": errors["ours"] / errors[["line", "season"]].min()}


def backtest_cost(task: RollingTask) -> float:
    """The time of a backtest over that of a fit and a forecast for each of its windows."""
    data, started = TimeSeriesDataFrame(task.table, task.static), time.perf_counter()
    predictor_for(task).backtest(data, _WINDOWS, 1, _REFIT_EVERY)
    together, started = time.perf_counter() - started, time.perf_counter()
    for back in range(_WINDOWS):
        whole = data.slice_by_timestep(None, -back or None)
        past, future = whole.get_model_inputs_for_scoring(
            task.horizon, task.spec["known_covariates"]
        )
        predictor_for(task).fit(past).predict(past, future)
    return together / (time.perf_counter() - started)


MEASURES = {each.__name__: each for each in (tails, horizon, gaps)}


def main() -> None:
    parser = tasks.argument_parser(__doc__)
    parser.add_argument("--measures", nargs="*", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--cost", metavar="TASK", help="time a backtest of this task")
    parser.add_argument("--record", action="store_true", help="keep the figures in results/")
    options = parser.parse_args()
    rows, found = {}, {}
    for name in tasks.names(options.data, options.part) if options.measures else ():
        task = RollingTask.load(options.data, name)
        rows[name] = {k: v for each in options.measures for k, v in MEASURES[each](task).items()}
    tables.markdown("By task", results := pd.DataFrame(rows).T.rename_axis("task"))
    for name, column in results.items():
        is_share = name in ("below", "above")
        found[name] = column.mean() if is_share else np.exp(np.log(column).mean())
        margin = 2 * column.sem()
        print(
            name,
            f"{found[name]:.4f} +- {margin:.4f}"
            if is_share
            else tables.geometric_mean_with_interval(column),
        )
    if options.cost:
        found["backtest_cost"] = backtest_cost(RollingTask.load(options.data, options.cost))
        print("backtest_cost", found["backtest_cost"])
    if options.record:
        figures("questions", **found)


if __name__ == "__main__":
    main()
