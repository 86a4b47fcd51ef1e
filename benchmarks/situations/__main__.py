"""How often each kind of situation is forecast rightly, with the learner of effects and without."""

from __future__ import annotations

import argparse
import zlib

import numpy as np
import pandas as pd

from benchmarks.no_effects import without_effects
from benchmarks.results import record
from benchmarks.situations.kinds import KINDS
from benchmarks.situations.situation import Situation
from forecastle import TimeSeriesPredictor

_MASKING = ["placeholder", "outlier", "episode", "surprise"]
_NEIGHBOURS = 4


def draw(kind: str, seed: int) -> Situation:
    return KINDS[kind](np.random.default_rng([zlib.crc32(kind.encode()), seed]))


def prepare(
    case: Situation, seed: int
) -> tuple[TimeSeriesPredictor, pd.DataFrame, pd.DataFrame | None]:
    """Return a predictor, the history and the future. Odd seeds add a panel of ordinary series."""
    parts = [
        case.table("case"),
        *(case.neighbour(f"other{k}") for k in range(seed % 2 * _NEIGHBOURS)),
    ]
    table = pd.concat(parts)
    past = table["timestamp"] < case.stamps[case.length]
    predictor = TimeSeriesPredictor(
        prediction_length=case.horizon,
        known_covariates_names=list(case.covariates),
        holidays=case.holidays,
        verbosity=0,
        num_cpus=1,
    )
    return predictor, table[past], table[~past].drop(columns="target") if case.covariates else None


def trial(kind: str, seed: int, **fit: object) -> dict[str, float]:
    case = draw(kind, seed)
    predictor, history, future = prepare(case, seed)
    forecast = predictor.fit(history, **fit).predict(history, future).loc["case"]
    found = predictor.diagnose(history).query("item_id == 'case' and kind in @_MASKING")
    touched = not found["timestamp"].isin(case.stamps[case.faults]).all()
    return {"right": case.is_right(forecast), "error": case.error(forecast), "touched": touched}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="medium_quality")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--draws", type=int, default=20, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=2000, help="lower ones were developed on")
    options = parser.parse_args()
    variants = {"": options.preset, "_without": without_effects(options.preset)}
    for kind in options.kinds:
        seeds = range(options.first_seed, options.first_seed + options.draws)
        row = {"preset": options.preset, "kind": kind, "draws": options.draws}
        for suffix, presets in variants.items():
            trials = pd.DataFrame([trial(kind, seed, presets=presets) for seed in seeds])
            row |= trials.mean().add_suffix(suffix).to_dict()
        record("situations", [row], ["preset", "kind"])


if __name__ == "__main__":
    main()
