"""Measure ``detect_anomalies`` on ordinary tasks, as they are and with faults added to them.

The predictor is fitted on all but the last steps of a task's first series. Those steps are then
checked once as they are, and once for each fault.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import tables, tasks
from benchmarks.results import figures
from benchmarks.tasks import KEYS, RollingTask, predictor_for
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor

CHECKED_SERIES = 8
CHECKED_STEPS = 100  # of each series, and at most a third of it
SPIKE_SIZE = 6  # standard deviations of the series' one-step errors
SPIKE_SPACING = 20  # steps
# The kind and the steps of each outage. None takes more than half of the checked steps.
OUTAGES = (("zeros", 6), ("zeros", 24), ("stuck", 12), ("halved", 12))


def split(task: RollingTask) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the rows that are fitted and the rows that are checked."""
    table = task.table[task.table["item_id"].isin(task.table["item_id"].unique()[:CHECKED_SERIES])]
    series = table.groupby("item_id", observed=True)["target"]
    checked_steps = (series.transform("size") // 3).clip(upper=CHECKED_STEPS)
    is_new = series.cumcount(ascending=False) < checked_steps
    return table[~is_new], table[is_new].reset_index(drop=True)


def with_outages(new: pd.DataFrame, kind: str, steps: int) -> tuple[pd.Series, np.ndarray]:
    """Add an outage to each series at a random place. Return the values and the next rows."""
    values, random, next_rows = new["target"].astype(float), np.random.default_rng(steps), []
    for rows in new.groupby("item_id", observed=True).indices.values():
        if len(rows) < 3:
            continue
        length = min(steps, len(rows) // 2)
        first = rows[random.integers(1, len(rows) - length)]
        inside = values.iloc[first : first + length]
        faulty = {"zeros": 0.0, "stuck": values.iloc[first - 1], "halved": inside / 2}[kind]
        values.iloc[first : first + length] = inside.mask(inside.notna(), faulty)
        next_rows.append(first + length)
    return values, np.array(next_rows, int)


def shares(task: RollingTask, predictor: TimeSeriesPredictor) -> dict[str, float]:
    """Return the shares that are flagged of untouched steps, of spikes and of outages.

    A step of an outage counts if the outage changed its value, however small the change is.
    """
    new = split(task)[1]

    def checked(values: pd.Series) -> pd.DataFrame:
        rows = TimeSeriesDataFrame(new.assign(target=values), task.static)
        found = predictor.detect_anomalies(rows, level=0.99).astype({"anomaly": float})
        return found.set_index(KEYS).reindex(pd.MultiIndex.from_frame(new[KEYS]))

    untouched = checked(new["target"])
    errors = (untouched["target"] - untouched["expected"]).groupby(level=0).transform("std")
    steps_left = new.groupby("item_id", observed=True).cumcount(ascending=False)
    spiked = ((steps_left % SPIKE_SPACING == 5) & new["target"].notna()).to_numpy()
    spikes = checked(new["target"] + spiked * SPIKE_SIZE * errors.to_numpy())
    flags = {"untouched": [untouched["anomaly"]], "spikes": [spikes["anomaly"][spiked]]}
    for kind, steps in OUTAGES:
        values, next_rows = with_outages(new, kind, steps)
        flagged = checked(values)["anomaly"]
        flags.setdefault(kind, []).append(flagged[(values != new["target"]).to_numpy()])
        flags.setdefault("first_healthy", []).append(flagged.iloc[next_rows])
    return {name: pd.concat(parts).mean() for name, parts in flags.items()}


def summary(results: pd.DataFrame) -> pd.DataFrame:
    """Return each share's mean over the tasks, with a 95% interval from resampling the tasks."""
    rows = {}
    for name, column in results.items():
        resampled = stats.bootstrap([column.dropna()], np.mean, method="percentile", random_state=0)
        rows[name] = (column.mean(), *resampled.confidence_interval)
    return pd.DataFrame(rows, index=["mean", "low", "high"]).T.rename_axis("flagged")


def main() -> None:
    parser = tasks.argument_parser(__doc__)
    parser.add_argument("--record", action="store_true", help="keep the figures in results/")
    options = parser.parse_args()
    rows = {}
    for name in tasks.names(options.data, options.part):
        task = RollingTask.load(options.data, name)
        history = TimeSeriesDataFrame(split(task)[0], task.static)
        rows[name] = shares(task, predictor_for(task, num_cpus=1).fit(history))
        print(name, *(f"{share:.4f}" for share in rows[name].values()), flush=True)
    tables.markdown("By task", results := pd.DataFrame(rows).T.rename_axis("task"))
    tables.markdown("All of these tasks", summary(results), digits=4)
    if options.part == "all":
        reserved = results.loc[tasks.names(options.data, "reserved")]
        tables.markdown("The reserved tasks", summary(reserved), digits=4)
    if options.record:
        figures("anomalies", **results.mean())


if __name__ == "__main__":
    main()
