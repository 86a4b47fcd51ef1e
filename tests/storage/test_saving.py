import errno
import importlib
import json
import os
import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gluonts.torch.distributions import QuantileOutput
from sklearn.linear_model import Ridge

from forecastle import StorageError, TimeSeriesDataFrame, TimeSeriesPredictor, losses
from forecastle.storage import migration
from forecastle.storage.folder import FORMAT_VERSION, MANIFEST, Folder
from tests.samples import CHEAP, DEEP, TABULAR, fit, seasonal, shop, start_python, table

load, DATA = TimeSeriesPredictor.load, seasonal()
HOME = Path(__file__).with_name("released")
RELEASED = sorted(path.parent for path in HOME.rglob("expected.csv"))

# The corrections that the changelog names for old saves, as the most that they move a forecast of
# these predictors, in widths of its interval. Nothing else may move.
# Formats 1 and 2 showed a median as the mean of these models. The test's Chronos is untrained.
MEAN_MOVES = {
    "Chronos": 2.7,
    "TemporalFusionTransformer": 0.6,
    "RecursiveTabular": 0.11,
    "DirectTabular": 0.06,
    "WindowNet": 0.06,
    "MedianEnsemble": 0.13,
    "PerItemGreedyEnsemble": 0.011,
}
# Formats 2 and 3 left the gaps of a history unfilled for LinearWindow.
GAP_MOVES = {
    "LinearWindow": 0.08,
    "MedianEnsemble": 0.05,
    "PerItemGreedyEnsemble": 0.003,
    "SimpleAverageEnsemble_L3": 0.007,
    "TabularEnsemble": 0.006,
    "WeightedEnsemble": 0.01,
}


def allowed_move(folder, model, column):
    of_mean = MEAN_MOVES if folder in ("v1", "v2") and column == "mean" else {}
    of_gaps = GAP_MOVES if folder in ("v2", "v3") else {}
    return max(of_mean.get(model, 0), of_gaps.get(model, 0))


@pytest.fixture
def saved(tmp_path):
    return fit(DATA, settings={"path": tmp_path / "saved"}), tmp_path / "saved"


def test_every_earlier_format_version_has_a_predictor_to_test():
    indexes = [Folder(path / "predictor").read_index(MANIFEST) for path in RELEASED]
    assert {index["format_version"] for index in indexes} >= set(range(1, FORMAT_VERSION))


@pytest.mark.parametrize("folder", RELEASED, ids=lambda path: path.name)
def test_a_released_predictor_still_gives_its_forecast(folder, tmp_path):
    holds_code = (folder / "predictor" / "user").exists()
    if holds_code and sys.version_info[:2] != (3, 11):
        pytest.skip("Pickled code runs only on the version of Python that wrote it.")
    predictor = load(shutil.copytree(folder / "predictor", tmp_path / "copy"), trusted=holds_code)
    data = TimeSeriesDataFrame.from_path(
        folder / "data.csv", static_features_path=folder / "static.csv"
    )
    history, future = data.get_model_inputs_for_scoring(4, predictor.known_covariates_names)
    expected = pd.read_csv(folder / "expected.csv", parse_dates=["timestamp"])
    assert predictor.model_names() == expected["model"].unique().tolist()
    for model, rows in expected.groupby("model"):
        forecast = predictor.predict(history, future, model).reset_index()
        wanted = rows.drop(columns="model").reset_index(drop=True)
        values = forecast.select_dtypes(float)
        width = np.ptp(wanted[values.columns.drop("mean")].to_numpy(), axis=1)
        for column in values:
            if share := allowed_move(folder.name, model, column):
                assert ((forecast[column] - wanted[column]).abs() <= share * width).all(), model
                forecast[column] = wanted[column]
        pd.testing.assert_frame_equal(forecast, wanted, rtol=1e-3)
    windows = predictor.info()["num_val_windows"]
    added = 0 if folder.name == "only_best" else 1  # it has no history to cut a window from
    assert predictor.update(data).info()["num_val_windows"] == windows + added


def test_a_predictor_of_version_1_goes_on_without_cleaning(tmp_path):
    predictor = load(shutil.copytree(HOME / "v1" / "predictor", tmp_path / "copy"))
    data = TimeSeriesDataFrame.from_path(
        HOME / "v1" / "data.csv", static_features_path=HOME / "v1" / "static.csv"
    )
    data.iloc[32, 0] = 9000
    history, future = data.get_model_inputs_for_scoring(4, predictor.known_covariates_names)
    for _ in ("as loaded", "as updated and saved"):
        assert predictor.predict(history, future, "SeasonalNaive")["mean"].max() == 9000
        assert "none: clean=False" in predictor.diagnose(history)["action"].tolist()
        predictor = load(predictor.update(history, force=True).path)


@pytest.mark.parametrize("hierarchy", [None, ["kind"]])
def test_a_fit_of_version_3_takes_out_rare_flags_and_leaves_prices_to_its_models(hierarchy):
    data, random = shop(7, 200)[["target"]], np.random.default_rng(0)
    is_cheap = np.tile(random.random(200) < 0.07, 7)  # so the aggregates have two prices too
    data["price"] = np.where(is_cheap, 7.0, 10.0)
    data["promotion"] = 1.0 * (random.random(len(data)) < 0.06)
    data["target"] *= (1 + 0.5 * is_cheap) * (1 + 0.8 * data["promotion"])
    settings = {"known_covariates_names": ["price", "promotion"], "hierarchy": hierarchy}
    fitted = fit(data, {"Naive": {}}, settings=settings).fit_result

    def sources(fitted):
        return {term.source for term in fitted.preprocessor.effect_model.terms}

    assert sources(fitted) >= {"price", "promotion"}
    assert sources(migration.upgraded_fit(replace(fitted, windows=()), 3)) == {"promotion"}


def test_a_slim_fit_of_version_3_warns_that_it_has_no_effects(saved, caplog):
    migration.upgraded_fit(saved[0].fit_result.slimmed(), 3)
    assert "without them" in caplog.text


def test_a_moved_read_only_folder_loads_whole(saved, tmp_path):
    predictor, folder = saved
    folder = folder.rename(tmp_path / "moved")
    files = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    assert not any(str(tmp_path).encode() in content for content in files.values())
    for path in [folder, *folder.rglob("*")]:
        path.chmod(0o555)
    loaded = load(folder)
    assert loaded.predict(DATA).equals(predictor.predict(DATA))
    assert loaded.leaderboard().equals(predictor.leaderboard())
    assert loaded.backtest_predictions()[0].equals(predictor.backtest_predictions()[0])
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == files


def test_time_zones_and_id_types_survive(tmp_path):
    rows = table({7: range(30), 2**60: range(30)}, pd.Timestamp("2023-03-01", tz="Europe/Berlin"))
    predictor = fit(rows, settings={"path": tmp_path})
    pd.testing.assert_frame_equal(
        load(tmp_path).backtest_targets()[0], predictor.backtest_targets()[0]
    )


def test_only_best_keeps_just_what_is_needed(tmp_path):
    predictor = fit(DATA, {**CHEAP, **TABULAR}, enable_ensemble=False)
    predictor.save(tmp_path, only_best=True)
    assert load(tmp_path).model_names() == [predictor.model_best]
    assert load(tmp_path).predict(DATA).equals(predictor.predict(DATA))
    assert len(predictor.model_names()) == 5


def test_a_folder_of_other_things_is_never_overwritten(saved, tmp_path):
    (other := tmp_path / "thesis").mkdir()
    (other / "manifest.json").write_text("{}")
    for write in (saved[0].save, lambda path: fit(DATA, settings={"path": path})):
        with pytest.raises(StorageError, match="not a saved predictor"):
            write(other)
    assert [path.read_text() for path in other.iterdir()] == ["{}"]


@pytest.mark.parametrize("writes", [0, 1, 3])
def test_a_full_disk_leaves_the_previous_save(saved, monkeypatch, writes):
    (predictor, folder), left = saved, iter(range(writes))
    other = fit(seasonal(seed=1))

    def fsync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        other.save(folder)
    assert load(folder).leaderboard().equals(predictor.leaderboard())


def test_a_kill_while_saving_leaves_the_previous_save(saved, tmp_path):
    code = """
import os
from tests.samples import fit, seasonal
predictor, replace = fit(seasonal(seed=1)), os.replace
os.replace = lambda a, b: os.kill(os.getpid(), 9) if b.name == "manifest.json" else replace(a, b)
predictor.save("saved")
"""
    process = start_python(code, tmp_path)
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    assert load(saved[1]).leaderboard().equals(saved[0].leaderboard())


def test_a_users_own_object_needs_trust(tmp_path):
    predictor = fit(DATA, {"DirectTabular": {"regressor": Ridge()}}, settings={"path": tmp_path})
    with pytest.raises(StorageError, match=r"Ridge.*trusted=True"):
        load(tmp_path)
    assert load(tmp_path, trusted=True).predict(DATA).equals(predictor.predict(DATA))


def test_built_in_losses_and_outputs_need_no_trust(tmp_path):
    models = {
        "WindowNet": {**DEEP["WindowNet"], "loss": losses.HuberQLoss(0.4, delta=2.0)},
        "DLinear": {"distr_output": QuantileOutput([0.1, 0.5, 0.9]), "max_epochs": 1},
    }
    predictor = fit(DATA, models, settings={"path": tmp_path})
    for model in models:
        assert (
            load(tmp_path).predict(DATA, model=model).equals(predictor.predict(DATA, model=model))
        )


def test_damage_to_any_file_is_caught(saved):
    for path in [saved[1] / MANIFEST, *saved[1].glob("data/*")]:
        content = path.read_bytes()
        path.write_bytes(
            content.replace(b"Naive", b"Naiwe") if path.name == MANIFEST else content[:-1]
        )
        with pytest.raises(StorageError, match="damaged"):
            load(saved[1])
        path.write_bytes(content)


@pytest.mark.parametrize(
    "node",
    [
        {"$": "text", "file": "../secret.txt"},
        {"$": "model", "name": "os.system"},
        {"$": "record", "name": "Popen", "fields": {}},
        {"$": "builtin", "call": ["loss", "__loader__", [], {}]},
    ],
)
def test_a_manifest_cannot_reach_outside_or_name_imports(saved, tmp_path, node):
    (tmp_path / "secret.txt").write_text("secret")
    folder = Folder(saved[1])
    index = folder.read_index(MANIFEST)
    index["content"]["fit"]["value"]["fields"]["notes"] = node
    folder.write_index(MANIFEST, index["content"], index["files"])
    with pytest.raises(StorageError, match=r"not part of a predictor|does not know"):
        load(saved[1], trusted=True)


def test_a_newer_format_asks_for_an_upgrade(saved):
    manifest = saved[1] / MANIFEST
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 99}))
    with pytest.raises(StorageError, match=r"version 99.*upgrade"):
        load(saved[1])


def test_a_missing_module_of_the_user_is_named_with_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "my_metrics.py").write_text("def miss(a, f):\n    return abs(a - f).mean()\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        settings = {"eval_metric": importlib.import_module("my_metrics").miss}
        fit(DATA, {"Naive": {}}, settings=settings).save(tmp_path / "saved")
    del sys.modules["my_metrics"]
    with pytest.raises(StorageError, match=r'needs the module "my_metrics".*PYTHONPATH'):
        load(tmp_path / "saved", trusted=True)
