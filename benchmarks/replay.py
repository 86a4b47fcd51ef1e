"""Ablations: refit only the ensemble, from the backtests that ``accuracy`` has kept."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import pandas as pd

from benchmarks import panels, tables
from benchmarks.accuracy import arguments, chosen_panels
from benchmarks.measure import WORK
from benchmarks.results import Scorer, record
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor, log
from forecastle.automl import selection
from forecastle.ensemble.plan import EnsemblePlan
from forecastle.models.registry import family_of
from forecastle.resources import Deadline

# Each variant: the family of models that is left out, and the ensemble with its settings.
VARIANTS = {
    "no_statistical": ("statistical", "Weighted", {}),
    "no_regression": ("regression", "Weighted", {}),
    "no_prior": ("prior", "Weighted", {}),
    "no_tabular": ("tabular", "Weighted", {}),
    "no_deep": ("deep", "Weighted", {}),
    "no_ensemble": (None, None, {}),
    "no_calibration": (None, "Weighted", {"calibrate": False}),
    "greedy": (None, "Greedy", {}),
}


def replay(panel: panels.BenchmarkPanel, kept: Path) -> list[dict]:
    predictor = TimeSeriesPredictor.load(kept)
    history, future = panel.split()
    data, score = TimeSeriesDataFrame(history, panel.static), Scorer(panel)
    fitted, rows = predictor._fitted, []
    for name, (family, method, settings) in VARIANTS.items():
        models = {k: m for k, m in fitted.models.items() if family_of(m.candidate.kind) != family}
        plans = (EnsemblePlan("Ensemble", method, settings),) if method else ()
        with log.verbosity(0):
            # The same forecaster serves each variant, so the members forecast only once.
            variant = replace(fitted, models=models, ensemble_plans=plans)
            predictor._served.fitted = selection.select(
                variant, fitted.pipelines, fitted.folds(), Deadline()
            )
        forecast = predictor.predict(data, future.drop(columns="target")).reset_index()
        rows.append({"panel": panel.name, "contestant": f"{tables.OURS}_{name}", **score(forecast)})
    return rows


def over_seeds(panel: panels.BenchmarkPanel) -> list[dict]:
    """Each variant's mean over the seeds whose predictors were kept."""
    kept = sorted((WORK / "runs" / panel.name).glob(f"{tables.OURS}*/predictor"))
    if not kept:
        raise SystemExit(f"Run benchmarks.accuracy with {tables.OURS} on {panel.name} first.")
    rows = pd.DataFrame([row for folder in kept for row in replay(panel, folder)])
    means = rows.groupby(["panel", "contestant"], as_index=False).mean()
    return means.assign(seeds=len(kept)).to_dict("records")


def main() -> None:
    options = arguments(__doc__).parse_args()
    names = chosen_panels(options)
    rows = [row for name in names for row in over_seeds(panels.load(name, options.data))]
    results = record("accuracy", rows, ["panel", "contestant"])
    tables.report(results[results["panel"].isin(names)])


if __name__ == "__main__":
    main()
