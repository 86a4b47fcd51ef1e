"""Whether means, totals and the levels of a hierarchy are sound, with the default preset."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import panels
from benchmarks.accuracy import arguments, chosen_panels
from benchmarks.results import LEVELS, figures, record
from benchmarks.suite import prepare
from benchmarks.tasks import RollingTask
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.core.series_index import SeriesIndex

_COLUMNS = [str(level) for level in LEVELS]


def _scores(actual: pd.Series, deciles: pd.DataFrame) -> tuple[float, float]:
    """The WQL, and the 80% interval's coverage."""
    actual = actual.dropna()
    error = actual.to_numpy()[:, None] - deciles.loc[actual.index].to_numpy()
    loss = 2 * (error * (LEVELS - (error < 0))).mean() / actual.abs().mean()
    return loss, ((error[:, 0] >= 0) & (error[:, -1] <= 0)).mean()


def totals(name: str, data: Path | None, seed: int) -> dict:
    """Sums over the horizon, beside summed quantiles and paths whose steps are shuffled apart."""
    panel = panels.load(name, data)
    predictor, train, test = prepare(panel)
    known = test[panel.known_covariates] if panel.known_covariates else None
    forecast = predictor.fit(train, random_seed=seed).predict(train, known)
    steps = test["target"].loc[forecast.index]
    actual = steps.groupby(level=0).sum(min_count=panel.horizon)
    paths = predictor.sample_paths(train, known, 400)
    apart = pd.DataFrame(np.random.default_rng(0).permuted(paths, axis=1), paths.index)
    rivals = {
        "total": predictor.predict_total(train, known)[_COLUMNS].droplevel(1),
        "summed": forecast[_COLUMNS].groupby(level=0).sum(),
        "independent": apart.groupby(level=0).sum().quantile(LEVELS, axis=1).T,
    }
    row = {"panel": name, "seed": seed}
    row["step_WQL"], row["step_coverage"] = _scores(steps, forecast[_COLUMNS])
    for label, deciles in rivals.items():
        row[f"{label}_WQL"], row[f"{label}_coverage"] = _scores(actual, deciles)
    year = train["target"].groupby(level=0).tail(panel.season_length).groupby(level=0).mean()
    seen = steps.notna()
    row["mean_over_actual"] = forecast["mean"][seen].sum() / steps.sum()
    row["last_season_over_actual"] = (year * seen.groupby(level=0).sum()).sum() / steps.sum()
    return row


def hierarchy(data: Path, windows: int = 4) -> None:
    """The upper levels have few series, so each of the last windows gets a fit of its own."""
    panel, inside = panels.load("tourism_hierarchical", data), []
    predictor, _, whole = prepare(panel, hierarchy=[["state", "region"], ["purpose"]])
    for back in range(windows):
        test = whole.slice_by_timestep(None, -back * panel.horizon or None)
        train = test.slice_by_timestep(None, -panel.horizon)
        deciles = predictor.fit(train).predict(train)[["0.1", "0.9"]].to_numpy()
        fitted = predictor._fitted
        tree = SeriesIndex.of(full := fitted.validator.panel(test), fitted.settings.hierarchy)
        actual = tree.expand(full).tail(panel.horizon).ravel()
        held = (deciles[:, 0] <= actual) & (actual <= deciles[:, 1])
        inside.append(pd.Series(held).groupby(np.repeat(tree.level, panel.horizon)).mean())
    sizes, coverage = pd.Series(tree.level).value_counts(), pd.concat(inside, axis=1).mean(axis=1)
    figures("level_coverage", **{f"{sizes[k]}_series": each for k, each in coverage.items()})


def daily_means(folder: Path, name: str = "hierarchical_sales_1D") -> None:
    task, sums = RollingTask.load(folder, name), np.zeros(3)
    predictor = TimeSeriesPredictor(prediction_length=task.horizon, verbosity=0)
    for (history, _), truth in zip(task.windows(), task.truths, strict=True):
        frame = TimeSeriesDataFrame(history[["item_id", "timestamp", "target"]], task.static)
        if not predictor.is_fit:
            predictor.fit(frame)
        actual = truth.set_index(["item_id", "timestamp"])["target"].dropna()
        year = frame["target"].groupby(level=0).tail(365).groupby(level=0).mean()
        mean = predictor.predict(frame)["mean"].loc[actual.index]
        sums += mean.sum(), year.loc[actual.index.get_level_values(0)].sum(), actual.sum()
    figures(name, mean_over_actual=sums[0] / sums[2], last_year_over_actual=sums[1] / sums[2])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", type=Path, help="the folder of the fev-bench tasks")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    for name in chosen_panels(options):
        rows = [totals(name, options.data, seed) for seed in options.seeds]
        results = record("sums", rows, ["panel", "seed"])
    means = results.groupby("panel").mean()
    print((means.filter(like="coverage") - 0.8).abs().mean())
    print(np.exp(np.log(means.filter(like="WQL").rdiv(means["total_WQL"], axis=0)).mean()))
    if options.data:
        hierarchy(options.data)
    if options.tasks:
        daily_means(options.tasks)


if __name__ == "__main__":
    main()
