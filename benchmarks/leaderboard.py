"""Forecastle on tasks of fev-bench and GIFT-Eval, beside other systems' published scores.

There is one fit, before the first window.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import rolling, tables, tasks
from benchmarks.accuracy import CONTESTANTS
from benchmarks.results import record

RIVALS = ("Chronos-2", "TiRex", "TimesFM-2.5", "TabPFN-TS")


def report(results: pd.DataFrame, data: Path) -> None:
    """Each task's loss, as the mean over the seeds, relative to Chronos-2's."""
    published = tasks.published(data)
    own = results.pivot_table("loss", "task", "contestant")
    ratios = own.join(published[list(RIVALS)]).div(published["Chronos-2"], axis=0).loc[own.index]
    specs = pd.DataFrame(tasks.index(data)).T.loc[own.index]
    is_fev = specs["benchmark"] == tasks.FEV
    groups = {
        "fev-bench": is_fev,
        "fev-bench, reserved": is_fev & own.index.isin(tasks.names(data, "reserved")),
        "GIFT-Eval": ~is_fev,
        "without known covariates": specs["known_covariates"].map(len) == 0,
    }
    means = {
        f"{name} ({chosen.sum()})": np.exp(np.log(ratios[chosen]).mean(skipna=False))
        for name, chosen in groups.items()
    }
    table = pd.concat([pd.DataFrame(means).T, ratios]).drop(columns="Chronos-2")
    tables.markdown("Relative to Chronos-2", table.rename_axis("tasks"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds tasks/ and published.csv")
    parser.add_argument("--part", choices=["tuning", "reserved", "all"], default="tuning")
    parser.add_argument("--tasks", nargs="+", help="only these tasks")
    ours = [name for name, request in CONTESTANTS.items() if request["module"] == "forecastle"]
    parser.add_argument("--contestant", choices=ours, default=tables.OURS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options, source = parser.parse_args(), rolling.library()
    for name in options.tasks or tasks.names(options.data, options.part):
        for seed in options.seeds:
            fit = {**CONTESTANTS[options.contestant]["fit"], "random_seed": seed}
            keys = {"task": name, "contestant": options.contestant, "seed": seed}
            scores = rolling.run(source, options.data, name, fit)
            results = record("leaderboard", [keys | scores], list(keys))
    report(results, options.data)


if __name__ == "__main__":
    main()
