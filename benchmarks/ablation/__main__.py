"""Switch off each part of the default in turn, and measure the loss and the time.

The run with all parts notes where each part makes any difference. Only those forecasts are repeated
without it. The effects are then learnt again, while the members and their weights stay as they were
fitted. Results are kept case by case, so a run that was stopped carries on.
"""

from __future__ import annotations

import collections
import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import joblib
import pandas as pd

from benchmarks import tables, tasks
from benchmarks.ablation.cases import SituationCase, WildCase
from benchmarks.ablation.memo import remembered_effects, remembered_forecasts
from benchmarks.ablation.parts import PARTS, Part, TransformPart
from benchmarks.measure import WORK
from benchmarks.situations.kinds import KINDS
from forecastle.automl.planner import Planner
from forecastle.automl.preparation import in_fixed_order

DEFAULT = "default"
_FIRST_SEED = 2000  # lower ones were developed on

Case = WildCase | SituationCase


@contextlib.contextmanager
def watching(parts: Sequence[Part], seconds: collections.Counter) -> Iterator[set[str]]:
    """Yield the names of the parts that have acted, and add up each transform's CPU time."""
    acted: set[str] = set()

    def watch(part: Part, original: Callable, *args):
        started = time.process_time()
        result = part.watched(partial(acted.add, part.name), original, *args)
        if isinstance(part, TransformPart):
            seconds[part.name] += time.process_time() - started
        return result

    with contextlib.ExitStack() as stack:
        for part in parts:
            stack.enter_context(part.patched(partial(watch, part)))
        yield acted


def ablate(case: Case, parts: Sequence[Part]) -> list[dict]:
    """Return the scores of the default, and of the default without each part."""
    seconds, effects, started = collections.Counter(), {}, time.process_time()
    with watching(parts, seconds) as in_fit, remembered_effects(effects):
        predictor = case.fit()
    forecasts, in_window = [], []
    for window in range(len(case.windows)):
        with watching(parts, seconds) as acted:
            forecasts.append(case.forecast(predictor, window))
        in_window.append(acted)
    default = case.score(forecasts)
    rows = [{"part": DEFAULT, **default, "seconds": time.process_time() - started}]

    fitted = predictor.fit_result
    for part in parts:
        memo, preprocessor = {} if part.changes_the_learner else effects, fitted.preprocessor
        with part.patched(part.without), remembered_effects(memo):
            if part.name in in_fit:
                history = in_fixed_order(fitted.history)
                preprocessor = preprocessor.fit(history, fitted.settings.horizon, fitted.seed)
            learnt = joblib.hash(preprocessor) != joblib.hash(fitted.preprocessor)
            windows = [k for k, acted in enumerate(in_window) if learnt or part.name in acted]
            predictor._served.fitted = replace(fitted, preprocessor=preprocessor)
            changed = list(forecasts)
            for window in windows:
                changed[window] = case.forecast(predictor, window)
        scores = case.score(changed) if windows else default
        rows.append({"part": part.name, **scores, "seconds": seconds.get(part.name)})
    return rows


def measure(name: str, load: Callable[[], Case], parts: Sequence[Part], kept: Path) -> pd.DataFrame:
    if not (path := kept / f"{name}.csv").exists():
        # A worker process would not see the patches.
        in_process = mock.patch.object(Planner, "runs_in_process", return_value=True)
        with in_process, remembered_forecasts({}):
            pd.DataFrame(ablate(load(), parts)).to_csv(path, index=False)
    return pd.read_csv(path).assign(case=name)


def report_tasks(results: pd.DataFrame, title: str) -> None:
    loss = results.pivot(index="case", columns="part", values="loss")
    seconds = results.groupby("part")["seconds"].sum(min_count=1)
    rows = {}
    for part in results["part"].unique()[1:]:
        ratios = (loss[part] / loss[DEFAULT]).dropna()
        rows[part] = {
            "acts on": int((ratios != 1).sum()),
            "loss without it": tables.geometric_mean_with_interval(ratios),
            "worst task": f"{ratios.max():.3f} {ratios.idxmax()}" if ratios.max() > 1 else "",
            "share of the time": seconds[part] / seconds[DEFAULT],
        }
    tables.markdown(f"{title} ({len(loss)})", pd.DataFrame(rows).T.rename_axis("part"))


def report_situations(results: pd.DataFrame) -> None:
    right = results.pivot(index="case", columns="part", values="right")
    change = right.sub(right[DEFAULT], axis=0)[results["part"].unique()[1:]]
    kinds = change.groupby(change.index.str.rpartition("-").get_level_values(0)).sum()
    table = pd.DataFrame(
        {
            "lost without it": (change < 0).sum(),
            "gained": (change > 0).sum(),
            "kinds lost": [", ".join(kinds.index[kinds[part] < 0]) for part in kinds],
        }
    )
    tables.markdown(f"Situations ({right[DEFAULT].sum():.0f} of {len(right)} are right)", table)


def main() -> None:
    parser = tasks.argument_parser(__doc__)
    parser.add_argument("--tasks", nargs="*", help="only these tasks")
    parser.add_argument("--parts", nargs="*", choices=[part.name for part in PARTS], metavar="PART")
    parser.add_argument("--draws", type=int, default=4, help="of each kind of situation")
    parser.add_argument(
        "--cache", type=Path, default=WORK / "ablation", help="delete it when the library changes"
    )
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    parts = [part for part in PARTS if options.parts is None or part.name in options.parts]

    def wild(name: str) -> WildCase:
        return WildCase(tasks.RollingTask.load(options.data, name))

    names = tasks.names(options.data, options.part) if options.tasks is None else options.tasks
    if results := [measure(name, partial(wild, name), parts, options.cache) for name in names]:
        report_tasks(pd.concat(results), options.part)
    results = [
        measure(f"{kind}-{seed}", partial(SituationCase, kind, seed), parts, options.cache)
        for seed in range(_FIRST_SEED, _FIRST_SEED + options.draws)
        for kind in KINDS
    ]
    if results:
        report_situations(pd.concat(results))


if __name__ == "__main__":
    main()
