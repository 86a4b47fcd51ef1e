"""Learn the presets and their priors from many tasks, and judge them on sources that were left out.

The first run fits every configuration on every task, which takes about three hours on one core.
"""

from __future__ import annotations

import argparse
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import tasks
from benchmarks.learn_presets import writing
from benchmarks.learn_presets.configurations import Collected, cached, panel_as_task, shortened
from benchmarks.learn_presets.experience import FAMILIES, NAMES, Experience, slack_of
from benchmarks.learn_presets.learning import CORE, choose_members, learn_priors
from benchmarks.measure import WORK
from benchmarks.presets import over_the_default
from benchmarks.selection import SEED, score_on_test
from forecastle.automl.priors import Priors
from forecastle.ensemble.fitting import fit_ensemble
from forecastle.resources import Deadline

# The wild tasks have at most 100 series, and few of them are short. These panels fill that gap.
PANELS = (
    *("m1_quarterly", "m1_monthly", "m3_yearly", "m3_monthly", "m4_yearly", "m4_hourly"),
    *("tourism_quarterly", "tourism_monthly", "car_parts", "orange_juice"),
    *("nn5_daily", "nn5_weekly"),
)
_FOLDS = 5
_WILD = "wild tasks"


def _load_all(folder: Path) -> list[tasks.RollingTask]:
    """Load a folder's tasks, but not those of GIFT-Eval, which are left to check the presets on."""
    loaded = (tasks.RollingTask.load(folder, name) for name in tasks.names(folder))
    return [task for task in loaded if task.spec["benchmark"] != tasks.GIFT]


def source_of(task: tasks.RollingTask) -> str:
    """Name a task's data source. Those of fev-bench are told by the first word of the name."""
    return task.spec.get("dataset", task.name.partition("_")[0])


def judged(
    task: tasks.RollingTask, collected: Collected, priors: Priors, members: dict[str, list[str]]
) -> list[dict]:
    """Fit each preset's real ensemble on the cached validation, and score it on the test."""
    experience = Experience.of([collected])
    shape = experience.properties[0]
    validation = replace(
        collected.validation,
        priors={name: priors.weight(f, shape) for name, f in zip(NAMES, FAMILIES, strict=True)},
        shrinkage_odds=priors.shrinkage_odds(shape),
    )
    presets = {
        "instant": (["SeasonalNaive", "PriorNet"], []),
        **{preset: (CORE, optional) for preset, optional in members.items()},
        "best_quality with Chronos-2": ([*CORE, "Chronos2"], members["best_quality"]),
    }
    rows = []
    for preset, (required, optional) in presets.items():
        used = experience.used(priors, required, optional, slack_of(preset.split()[0]))
        names = np.array(NAMES)[used[0]].tolist()
        ensemble = fit_ensemble("Weighted", {}, validation.only(names), Deadline(), SEED)[0]
        loss = score_on_test(task, ensemble, collected.test, validation.bounds)[task.metric]
        seconds = sum(collected.seconds[name] for name in names)
        rows.append({"task": task.name, "preset": preset, "loss": loss, "seconds": seconds})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds tasks/")
    parser.add_argument("--leaderboard", type=Path, required=True, help="holds tasks/ too")
    parser.add_argument("--panels", type=Path, required=True, help="holds the other panels")
    parser.add_argument("--cache", type=Path, default=WORK / "configurations")
    parser.add_argument("--write", action="store_true", help="replace the presets")
    options = parser.parse_args()

    groups = {
        "competition panels": [panel_as_task(name, options.panels) for name in PANELS],
        "fev-bench tasks": _load_all(options.leaderboard),
        _WILD: _load_all(options.data),
    }
    group_of = {task.name: title for title, group in groups.items() for task in group}
    every = [shortened(task) for group in groups.values() for task in group]
    # Chronos-2 may have seen the data of public benchmarks in its pretraining.
    collected = [
        cached(task, options.cache, ["Chronos2"] * (group_of[task.name] != _WILD)) for task in every
    ]
    experience = Experience.of(collected)

    folds = np.unique(list(map(source_of, every)), return_inverse=True)[1] % _FOLDS
    rows, learnt = [], []
    for fold in range(_FOLDS):
        others = experience.take(folds != fold)
        priors = learn_priors(others)
        members = choose_members(others, priors)
        print(f"Without the sources of fold {fold + 1}: {members}", flush=True)
        left_out = np.flatnonzero(folds == fold)
        names = [every[number].name for number in left_out]
        learnt.append({"tasks": names, "members": members, "priors": asdict(priors)})
        for number in left_out:
            rows += judged(every[number], collected[number], priors, members)
    results = pd.DataFrame(rows)
    for title in groups:
        over_the_default(results[results["task"].map(group_of) == title], title)

    if options.write:
        priors = learn_priors(experience)
        writing.write_folds(learnt)
        writing.write_priors(priors)
        writing.write_presets(choose_members(experience, priors))


if __name__ == "__main__":
    main()
