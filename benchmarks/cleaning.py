"""What cleaning costs on clean panels, what it saves on spoilt ones, and how long it takes."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import panels, tables
from benchmarks.accuracy import arguments, chosen_panels
from benchmarks.results import figures, record
from benchmarks.suite import prepare, synthetic, timed
from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.transforms.preprocessor import Preprocessor

_SPOILT_SHARE = 0.01


def spoilt(panel: panels.BenchmarkPanel, seed: int) -> panels.BenchmarkPanel:
    """A hundredth of the history: times ten, a tenth, or 5 to 10 standard deviations too high."""
    random, (history, _) = np.random.default_rng(seed), panel.split()
    rows = history.sample(frac=_SPOILT_SHARE, random_state=random)
    deviation = rows["item_id"].map(history.groupby("item_id")["target"].std()).astype(float)
    raised = rows["target"] + deviation * random.uniform(5, 10, len(rows))
    table = panel.table.astype({"target": float})
    forms = [rows["target"] * 10, rows["target"] / 10, raised]
    table.loc[rows.index, "target"] = np.choose(random.integers(3, size=len(rows)), forms)
    return replace(panel, table=table)


def loss(panel: panels.BenchmarkPanel, preset: str, seed: int, clean: str | bool) -> float:
    predictor, train, test = prepare(panel, clean=clean, num_cpus=1)
    return -predictor.fit(train, presets=preset, random_seed=seed).evaluate(test)["WQL"]


def accuracy(names: list[str], data: Path | None, preset: str, seeds: list[int]) -> None:
    for panel in (panels.load(name, data) for name in names):
        for seed in seeds:
            keys = {"preset": preset, "panel": panel.name, "seed": seed}
            losses = {
                "raw": loss(panel, preset, seed, False),
                "cleaned": loss(panel, preset, seed, "auto"),
                "spoilt": loss(spoilt(panel, seed), preset, seed, "auto"),
            }
            results = record("cleaning", [keys | losses], list(keys))
    means = results[results["preset"] == preset].groupby("panel")[list(losses)].mean()
    ratios = pd.DataFrame(
        {
            "cleaning": means["cleaned"] / means["raw"],
            "outliers": means["spoilt"] / means["cleaned"],
        }
    )
    ratios.loc["geometric mean"] = tables.geometric_mean(ratios)
    tables.markdown(f"WQL of {preset}, as ratios", ratios)


class _NoTransforms(Preprocessor):
    constraints = ()

    def adjustments(self, effects: bool = True) -> tuple[()]:
        return ()


def speed() -> None:
    """Both start from the same table, read every series, and use one core."""
    table = synthetic(100_000, 100)
    table.loc[np.random.default_rng(0).choice(len(table), len(table) // 1000), "target"] *= 10
    for freq in ("h", "D", "W", "MS"):
        stamps = pd.date_range("2010-01-01", periods=100, freq=freq)
        data = TimeSeriesDataFrame(table.assign(timestamp=np.tile(stamps, 100_000)))
        predictor = TimeSeriesPredictor(prediction_length=7, verbosity=0, num_cpus=1)
        diagnosing = timed(predictor.diagnose, data)[1]
        predictor.fit(data, hyperparameters={"PanelETS": {}}, skip_model_selection=True)
        # PanelETS fits each series as it forecasts. Without a preprocessor, nothing else is run.
        predictor._served.fitted = replace(predictor._fitted, preprocessor=_NoTransforms())
        smoothing = timed(predictor.predict, data, use_cache=False)[1]
        figures(f"cleaning_{freq}", diagnose_s=diagnosing, PanelETS_s=smoothing)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--preset", default="medium_quality")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument(
        "--speed", action="store_true", help="measure the time, and not the accuracy"
    )
    options = parser.parse_args()
    if options.speed:
        speed()
    else:
        accuracy(chosen_panels(options), options.data, options.preset, options.seeds)


if __name__ == "__main__":
    main()
