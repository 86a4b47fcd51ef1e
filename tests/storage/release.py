"""Write the test predictor of a new format version: ``python -m tests.storage.release``."""

import tempfile
from pathlib import Path

import pandas as pd

from forecastle.models.prior import model as prior
from forecastle.storage.folder import FORMAT_VERSION
from forecastle.training import backtester
from pretraining.train import Recipe, Run
from tests.conftest import InlineExecutor
from tests.samples import KNOWN, fit, shop, write_chronos_checkpoints


def main():
    backtester.ProcessExecutor = InlineExecutor  # a worker would load the shipped weights
    folder = Path(__file__).with_name("released") / f"v{FORMAT_VERSION}"
    folder.mkdir(parents=True)  # refuses to replace a version that exists
    data = shop(3, 40).round(2)
    data.iloc[[20, 70], 0] = 900, -999
    history, future = data.get_model_inputs_for_scoring(4, KNOWN)
    brief = {"max_epochs": 1, "num_batches_per_epoch": 5, "context_length": 8}
    with tempfile.TemporaryDirectory() as weights:
        # A tiny network keeps the folder small, and stands for the weights of an earlier release.
        Run(
            Recipe(
                rounds=2,
                groups=10,
                batch_size=32,
                encoder_width=8,
                decoder_width=8,
                learning_rate=0.02,
            ),
            Path(weights, "prior"),
            "cpu",
        ).finish()
        prior.WEIGHTS_FILE = Path(weights, "prior", "weights.safetensors")
        write_chronos_checkpoints(Path(weights))
        models = {
            **{name: {} for name in ("SeasonalNaive", "PanelETS", "PanelTheta", "Theta")},
            **{name: {"n_estimators": 3} for name in ("DirectTabular", "RecursiveTabular")},
            **{name: {} for name in ("PanelRegression", "LinearWindow")},
            "PriorNet": [{}, {"fine_tune": True}],
            "WindowNet": {"max_steps": 20, "hidden_size": 8},
            "TFT": {**brief, "hidden_dim": 4, "variable_dim": 4, "num_heads": 1},
            "Chronos": {"model_path": f"{weights}/Chronos"},
        }
        ensembles = {
            "Weighted": {"calibrate": True},
            "PerItemGreedy": {},
            "Median": {},
            "Tabular": {},
        }
        settings = {"known_covariates_names": KNOWN, "quantile_levels": [0.1, 0.5, 0.9]}
        predictor = fit(
            history,
            models,
            4,
            settings,
            ensemble_hyperparameters=[ensembles, {"SimpleAverage": {}}],
            num_val_windows=(1, 1),
        )
    predictor.save(folder / "predictor")
    data.to_csv(folder / "data.csv")
    data.static_features.to_csv(folder / "static.csv")
    forecasts = {
        name: predictor.predict(history, future, name).to_data_frame()
        for name in predictor.model_names()
    }
    pd.concat(forecasts, names=["model"]).to_csv(folder / "expected.csv", float_format="%.6f")


if __name__ == "__main__":
    main()
