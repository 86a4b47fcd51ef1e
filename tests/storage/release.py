"""Save predictors with a release, for later ones to open: ``python -m tests.storage.release NAME``.

Run it in a checkout of that release. NAME becomes a folder in ``released/``, and is its commit.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.automl import backtester
from forecastle.models.pretrained.priornet import model as prior
from pretraining.train import Recipe, Run
from tests.conftest import InlineExecutor
from tests.samples import CHEAP, KNOWN, fit, shop

HORIZON = 4
SETTINGS = {"known_covariates_names": KNOWN, "quantile_levels": [0.1, 0.5, 0.9]}
# Classes that no module holds are saved as code, with the paths of what they import.
OWN_CODE = """
import numpy as np
from forecastle import TimeSeriesDataFrame
from forecastle.metrics import TimeSeriesScorer
from forecastle.models import Cost, Deadline, Forecast, Model, Panel, Task

class Drift(Model):
    def fit(self, panel, deadline):
        assert isinstance(panel, Panel) and isinstance(deadline, Deadline)
        self.slope = float(np.nanmean(panel.lagged_changes(1)))

    def cost(self, panel):
        return Cost(fit=0.1)

    def predict(self, panel, future):
        assert isinstance(self.task, Task)
        mean = panel.tail(1) + self.slope * np.arange(1, self.task.horizon + 1)
        return Forecast.normal(mean, np.ones_like(mean), self.task.quantile_levels)

class Miss(TimeSeriesScorer):
    def compute_metric(self, data_future, predictions, target="target", **others):
        assert isinstance(data_future, TimeSeriesDataFrame)
        return float((data_future[target] - predictions["mean"]).abs().mean())
"""


def default(history):
    earlier = history.slice_by_timestep(None, -2)
    return fit(earlier, None, HORIZON, SETTINGS).update(history)


def hierarchy(history):
    settings = {**SETTINGS, "hierarchy": ["kind"]}
    return fit(history, CHEAP, HORIZON, settings, num_val_windows=2)


def common_hyperparameters(history):
    models = {
        "DirectTabular": {"n_estimators": 3, "differences": [7, 1], "date_features": ["day"]},
        "LinearWindow": {"covariate_regressor": "PanelRegression"},
        "ShallowWindow": {"num_steps": 5, "hidden_size": 4, "disable_past_covariates": True},
    }
    ensembles = {"LinearStacker": {}, "PerQuantileTabular": {}}
    return fit(
        history, models, HORIZON, SETTINGS, ensemble_hyperparameters=ensembles, refit_full=True
    )


def own_code(history):
    names = {"__name__": "script"}
    exec(compile(OWN_CODE, "script.py", "exec"), names)
    settings = {**SETTINGS, "eval_metric": names["Miss"]()}
    return fit(history, {names["Drift"]: {}, "Naive": {}}, HORIZON, settings)


def several_targets(history):
    settings = {**SETTINGS, "target": ["target", "visits"]}
    return fit(history, {"SeasonalNaive": {}, "LinearWindow": {}}, HORIZON, settings)


def retail_settings(history):
    lifecycle = pd.DataFrame(
        [
            {"item_id": "s0", "end": "2023-02-18"},
            {"item_id": "s9", "launch": "2023-02-19", "predecessor": "s0", "share": 0.5},
        ]
    )
    settings = {
        "quantile_levels": SETTINGS["quantile_levels"],
        "gap": 1,
        "holidays": "US",
        "weight_column": "area",
        "availability": "in_stock",
        "lifecycle": lifecycle,
    }
    return fit(history, CHEAP, HORIZON, settings)


def order_lines(history):
    """Two lines make each day's total."""
    lines = history.reset_index()[["item_id", "timestamp", "target"]]
    lines = pd.concat([lines, lines]).assign(target=lambda table: table["target"] / 2)
    totals = TimeSeriesDataFrame.from_transactions(lines, "D", id_column="item_id", target="target")
    return fit(totals, CHEAP, HORIZON, {"quantile_levels": SETTINGS["quantile_levels"]})


def european_file(history):
    """Its recipe has a separator, a decimal comma and dates that begin with the day."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "export.csv")
        history[["target"]].to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y")
        return fit(path, CHEAP, HORIZON, {"quantile_levels": SETTINGS["quantile_levels"]})


def only_best(history):
    with tempfile.TemporaryDirectory() as folder:
        fit(history, CHEAP, HORIZON, SETTINGS).save(folder, only_best=True)
        return TimeSeriesPredictor.load(folder)


def write(predictor, data, folder):
    history, future = data.get_model_inputs_for_scoring(HORIZON, KNOWN)
    predictor.save(folder / "predictor")
    data.to_csv(folder / "data.csv")
    data.static_features.to_csv(folder / "static.csv")
    forecasts = {
        name: predictor.predict(history, future, name).to_data_frame()
        for name in predictor.model_names()
    }
    pd.concat(forecasts, names=["model"]).to_csv(folder / "expected.csv", float_format="%.6f")


def main():
    backtester.ProcessExecutor = InlineExecutor  # a worker would load the shipped weights
    folder = Path(__file__).with_name("released") / sys.argv[1]
    folder.mkdir()  # refuses to replace a release that exists
    data = shop(7, 50).round(2)
    data["in_stock"] = data["visits"] > 13
    data = data.drop(data.loc[["s6"]].index[:40])  # too young for the first window
    with tempfile.TemporaryDirectory() as weights:
        # A tiny network keeps the folder small, and stands for the weights of an earlier release.
        sizes = {"batch_parts": 2, "encoder_width": 8, "decoder_width": 8}
        Run(
            Recipe("random", rounds=2, groups=10, learning_rate=0.02, **sizes), Path(weights), "cpu"
        ).finish()
        prior.WEIGHTS_FILE = Path(weights, "weights.safetensors")
        fittings = (default, hierarchy, common_hyperparameters, own_code, several_targets)
        for fitting in (*fittings, retail_settings, order_lines, european_file, only_best):
            predictor = fitting(data.slice_by_timestep(None, -HORIZON))
            write(predictor, data, folder / fitting.__name__)


if __name__ == "__main__":
    main()
