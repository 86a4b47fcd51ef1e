"""The main measure: ordinary tasks on real data, as a ratio to the loss of the real Chronos-2.

There is one fit, before the first window. Tune on the default part, and confirm on the other.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from benchmarks import rolling, tables, tasks
from benchmarks.no_effects import without_effects
from benchmarks.results import record

_NOMINAL_COVERAGE = 0.8
_WORST_LISTED = 5
_COMPARED = ("loss", "seconds", "predict_s")


def summary(results: pd.DataFrame) -> dict[str, object]:
    figures = {
        "loss over Chronos-2's": tables.geometric_mean_with_interval(results["ratio"]),
        "coverage": results["coverage"].mean(),
        "coverage error": (results["coverage"] - _NOMINAL_COVERAGE).abs().mean(),
        "seconds": results["seconds"].sum(),
    }
    for column in _COMPARED:
        if f"other_{column}" in results:
            ratios = results[column] / results[f"other_{column}"]
            figures[f"{column} over the other commit's"] = tables.geometric_mean_with_interval(
                ratios
            )
    return figures


def report(results: pd.DataFrame, data: Path) -> None:
    results = results.set_index("task").sort_values("ratio", ascending=False)
    tables.markdown("By task", results.drop(columns=["preset", "commit"]))
    parts = {}
    for part in ("all", "tuning", "reserved"):
        if len(own := results[results.index.isin(tasks.names(data, part))]):
            parts[f"{part} ({len(own)})"] = summary(own)
    title = f"{results['preset'].iloc[0]} at {results['commit'].iloc[0]}"
    tables.markdown(title, pd.DataFrame(parts).T.rename_axis("tasks"))
    worst = results["ratio"].head(_WORST_LISTED)
    print("\nWorst:", ", ".join(f"{name} {ratio:.2f}" for name, ratio in worst.items()))


def main() -> None:
    parser = tasks.argument_parser(__doc__, "tasks/ and reference.csv")
    parser.add_argument("--tasks", nargs="+", help="only these tasks")
    parser.add_argument("--preset", default="medium_quality")
    parser.add_argument("--time-limit", type=float)
    parser.add_argument("--exclude", nargs="+", default=[], metavar="MODEL", help="leave these out")
    parser.add_argument("--holidays", action="store_true", help="give each task's country")
    parser.add_argument("--no-effects", action="store_true", help="switch the learner off")
    parser.add_argument(
        "--held-out",
        action="store_true",
        help="use the presets that benchmarks.learn_presets learnt without each task's source",
    )
    parser.add_argument("--against", metavar="COMMIT", help="run this commit too, task by task")
    parser.add_argument("--jobs", type=int, default=1, help="tasks at once; times then mean little")
    parser.add_argument("--record", action="store_true", help="keep the results in results/")
    options = parser.parse_args()

    chronos = pd.read_csv(options.data / "reference.csv", index_col="task")["chronos2"]
    fit = {"presets": options.preset, "time_limit": options.time_limit}
    label = options.preset + (" with holidays" if options.holidays else "")
    if options.time_limit:
        label += f" in {options.time_limit:.0f} s"
    if options.exclude:
        fit["excluded_model_types"] = options.exclude
        label += f" without {', '.join(options.exclude)}"
    if options.no_effects:
        fit["presets"], label = without_effects(options.preset), f"{label} without effects"
    if options.held_out:
        from benchmarks.learn_presets.writing import held_out_library  # It imports PyTorch.

        label += ", held out"
    own, other = rolling.library(), options.against and rolling.library(options.against)
    commit, specs = rolling.commit(), tasks.index(options.data)

    def measured(name: str) -> dict:
        settings = {"holidays": specs[name]["country"]} if options.holidays else {}

        def run_with(library: Path) -> dict:
            run = rolling.run(library, options.data, name, fit, settings)
            return run | {"seconds": run["fit_s"] + run["predict_s"]}

        run = run_with(held_out_library(name) if options.held_out else own)
        row = {"task": name, "preset": label, "commit": commit, "coverage": run["coverage"]}
        row |= {"ratio": run["loss"] / chronos[name]} | {key: run[key] for key in _COMPARED}
        if other:
            run = run_with(other)
            row |= {f"other_{key}": run[key] for key in _COMPARED}
        return row

    with ThreadPoolExecutor(options.jobs) as pool:
        rows = list(pool.map(measured, options.tasks or tasks.names(options.data, options.part)))
    if options.record:
        kept = [{k: v for k, v in row.items() if not k.startswith("other_")} for row in rows]
        record("wild", kept, ["preset", "task"])
    report(pd.DataFrame(rows), options.data)


if __name__ == "__main__":
    main()
