"""Replay real tasks through ``update``, and count the updates that are refused.

Each update brings the rows from one window's origin to the next. It is tried as it is, and with
each of several mistakes. The checks do not depend on the models, so only the naive one is fitted.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks import tables, tasks
from benchmarks.results import record
from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor


def mistakes(rows: pd.DataFrame, random: np.random.Generator) -> Iterator[tuple[str, pd.DataFrame]]:
    if (rows["target"].fillna(0) != 0).any():  # zeros are the same in any unit
        yield "times 1,000", rows.assign(target=1000 * rows["target"])
        yield "times 100", rows.assign(target=100 * rows["target"])
        yield "over 1,000", rows.assign(target=rows["target"] / 1000)
    for name, sign in (("one date years ahead", 1), ("one date years back", -1)):
        moved, years = rows.copy(), sign * int(random.integers(2, 10))
        date = moved["timestamp"].iloc[row := random.integers(len(rows))]
        # Whole weeks keep a date on the grid, so that the refusal is not for the frequency.
        is_monthly = (rows["timestamp"].dt.day == 1).all()
        shift = pd.DateOffset(years=years) if is_monthly else pd.Timedelta(weeks=52 * years)
        moved.iloc[row, moved.columns.get_loc("timestamp")] = date + shift
        yield name, moved


def replay(task: tasks.RollingTask) -> list[dict]:
    histories = [*(history for history, _ in task.windows()), task.table]
    predictor = TimeSeriesPredictor(
        prediction_length=task.horizon,
        known_covariates_names=task.spec["known_covariates"],
        verbosity=0,
        num_cpus=1,
    ).fit(TimeSeriesDataFrame(histories[0], task.static), hyperparameters={"Naive": {}})
    random, results = np.random.default_rng(0), []
    for earlier, later in itertools.pairwise(histories):
        rows = later.drop(earlier.index)
        for name, tried in [("as they are", rows), *mistakes(rows, random)]:
            try:
                predictor.update(TimeSeriesDataFrame(tried, task.static), dry_run=True)
            except DataError as error:
                if name == "as they are":
                    print(f"{task.name}: {error}")
                results.append({"task": task.name, "rows": name, "refused": 1})
            else:
                results.append({"task": task.name, "rows": name, "refused": 0})
        predictor.update(TimeSeriesDataFrame(rows, task.static), force=True)
    return results


def main() -> None:
    parser = tasks.argument_parser(__doc__)
    parser.add_argument("--record", action="store_true", help="keep the results in results/")
    options = parser.parse_args()
    names = tasks.names(options.data, options.part)
    results = pd.DataFrame(
        row for name in names for row in replay(tasks.RollingTask.load(options.data, name))
    )
    counts = results.groupby(["rows", "task"])["refused"].agg(updates="size", refused="sum")
    if options.record:
        record("implausible", counts.reset_index().to_dict("records"), ["rows", "task"])
    summary = counts.groupby("rows").sum()
    draws = np.random.default_rng(0).multinomial(len(names), [1 / len(names)] * len(names), 2000)
    by_task = counts.unstack("rows", fill_value=0)
    shares = (draws @ by_task["refused"].to_numpy()) / (draws @ by_task["updates"].to_numpy())
    summary["share"] = summary["refused"] / summary["updates"]
    summary["lower"], summary["upper"] = np.quantile(shares, [0.025, 0.975], axis=0)
    tables.markdown("Refused updates, with a 95% interval over the tasks", summary)
    missed = counts[counts["refused"] < counts["updates"]].drop("as they are")
    tables.markdown("Mistakes that were let through", missed)


if __name__ == "__main__":
    main()
