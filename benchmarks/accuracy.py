"""Forecastle, the paper's baselines and AutoGluon on the same panels. Finished runs are reused."""

from __future__ import annotations

import argparse
from pathlib import Path

import pandas as pd

from benchmarks import panels, tables
from benchmarks.measure import WORK, run_contestant
from benchmarks.results import Scorer, record


def ours(**fit: object) -> dict:
    return {"module": "forecastle", "fit": fit}


def peer(**fit: object) -> dict:
    return {"module": "autogluon.timeseries", "fit": fit}


def alone(model: str, time_limit: float | None = None) -> dict:
    return ours(hyperparameters={model: {}}, skip_model_selection=True, time_limit=time_limit)


CONTESTANTS = {
    tables.PEER: peer(
        presets="high_quality", time_limit=120, excluded_model_types=["Chronos2", "Toto2"]
    ),
    tables.OURS: {**ours(presets="high_quality", time_limit=60), "keep": True},
    "high_quality_15s": ours(presets="high_quality", time_limit=15),
    "best_quality": ours(presets="best_quality", time_limit=600),
    "medium_quality": ours(presets="medium_quality"),
    "fast_training": ours(presets="fast_training"),
    "instant": ours(presets="instant"),
    "PriorNet": alone("PriorNet"),
    **{name: alone(name, 20) for name in ("WindowNet", "DeepAR", "TFT")},
    **{name: alone(name) for name in tables.STATISTICAL},
}


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="a folder of Parquet panels with an index.json")
    parser.add_argument("--panels", nargs="+", help="only these panels")
    parser.add_argument("--paper", action="store_true", help="the paper's 29 panels, downloaded")
    return parser


def chosen_panels(options: argparse.Namespace) -> list[str]:
    if options.paper:
        return [panels.PAPER_PREFIX + name for name in panels.PAPER_PANELS]
    return options.panels or [
        *panels.COMPETITION_PANELS,
        *(panels.FOLDER_PANELS if options.data else ()),
    ]


def run(panel: panels.BenchmarkPanel, contestant: str, request: dict, cap: float) -> dict:
    output = WORK / "runs" / panel.name / contestant
    result = run_contestant(panel.export(WORK / "panels" / panel.name), output, request, cap)
    row = {key: value for key, value in result.items() if key != "request"}
    if result["error"] is None:
        row |= Scorer(panel)(pd.read_parquet(output / "forecast.parquet"))
        row["seconds"] = row["fit_s"] + row["predict_s"]
    return {"panel": panel.name, "contestant": contestant, **row}


def over_seeds(panel: panels.BenchmarkPanel, contestant: str, seeds: list[int], cap: float) -> dict:
    """The mean of a run with each seed. A rival runs once."""
    request = CONTESTANTS[contestant]
    if contestant in tables.RIVALS:
        return run(panel, contestant, request, cap)
    rows = [
        run(
            panel,
            f"{contestant}-{number}" if number else contestant,
            {**request, "fit": {**request["fit"], "random_seed": seed}},
            cap,
        )
        for number, seed in enumerate(seeds)
    ]
    means = pd.DataFrame(rows).mean(numeric_only=True, skipna=False)
    spread = pd.DataFrame(rows).get("WQL", pd.Series())
    return {**rows[0], **means, "seeds": len(seeds), "WQL_range": spread.max() - spread.min()}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--contestants", nargs="+", choices=CONTESTANTS, default=list(CONTESTANTS))
    parser.add_argument("--cap", type=float, default=600, help="seconds after which a run fails")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    for name in chosen_panels(options):
        panel = panels.load(name, options.data)
        rows = [over_seeds(panel, each, options.seeds, options.cap) for each in options.contestants]
        results = record("accuracy", rows, ["panel", "contestant"])
    tables.report(results[results["panel"].isin(chosen_panels(options))])


if __name__ == "__main__":
    main()
