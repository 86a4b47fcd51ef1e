"""Forecastle on tasks of fev-bench and GIFT-Eval, beside other systems' published scores.

There is one fit, before the first window.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from benchmarks import rolling, tables, tasks
from benchmarks.accuracy import CONTESTANTS
from benchmarks.no_effects import without_effects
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
        f"{name} ({chosen.sum()})": ratios[chosen].apply(tables.geometric_mean_with_interval)
        for name, chosen in groups.items()
    }
    for table in (ratios, pd.DataFrame(means).T):
        relative = table.drop(columns="Chronos-2").rename_axis("tasks")
        tables.markdown("Relative to Chronos-2", relative)


def main() -> None:
    parser = tasks.argument_parser(__doc__, "tasks/ and published.csv")
    parser.add_argument("--tasks", nargs="+", help="only these tasks")
    ours = [name for name, request in CONTESTANTS.items() if request["module"] == "forecastle"]
    parser.add_argument("--contestant", choices=ours, default=tables.OURS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--no-effects", action="store_true", help="switch the learner off")
    options, source = parser.parse_args(), rolling.library()
    label, fit = options.contestant, CONTESTANTS[options.contestant]["fit"]
    if options.no_effects:
        label, fit = f"{label} without effects", {**fit, "presets": without_effects(fit["presets"])}
    for name in options.tasks or tasks.names(options.data, options.part):
        for seed in options.seeds:
            keys = {"task": name, "contestant": label, "seed": seed}
            scores = rolling.run(source, options.data, name, {**fit, "random_seed": seed})
            results = record("leaderboard", [keys | scores], list(keys))
    report(results, options.data)


if __name__ == "__main__":
    main()
