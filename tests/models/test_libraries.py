"""Settings that reach LightGBM, GluonTS, PyTorch and Chronos, and what could go wrong there."""

import inspect
import pkgutil
from contextlib import nullcontext

import numpy as np
import pytest

from forecastle import FitError, TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import DEEP, TABULAR, assert_sound, fit, seasonal, table

BRIEF = {"max_epochs": 1, "num_batches_per_epoch": 2, "num_samples": 20}


def forecast(models, data=None):
    data = seasonal() if data is None else data
    return fit(data, models, settings={"bounds": None}, num_val_windows=0).predict(data)


def trees(**settings):
    return forecast(
        {"DirectTabular": {**TABULAR["DirectTabular"], "model_hyperparameters": settings}}
    )


def test_an_alias_of_lightgbm_does_what_its_main_name_does():
    assert trees(eta=0.5).equals(trees(learning_rate=0.5))
    assert not trees(eta=0.5).equals(trees())


def test_a_users_objective_leaves_an_interval():
    result = trees(objective="l2")
    assert (result["0.9"] > result["0.1"]).all()


@pytest.mark.parametrize("model", ["DLinear", "DeepAR"])
@pytest.mark.parametrize(
    ("output", "arguments"),
    [("ImplicitQuantileNetwork", ()), ("ISQF", (3, [0.1, 0.5, 0.9])), ("PiecewiseLinear", (5,))],
)
def test_outputs_that_sample_in_their_own_way(model, output, arguments):
    from gluonts.torch import distributions

    output = getattr(distributions, f"{output}Output")(*arguments)
    result = forecast({model: {**BRIEF, "distr_output": output}}, seasonal(2))
    assert_sound(result)
    assert (result["0.9"] > result["0.1"]).all()


def test_a_negative_binomial_learns_from_very_rare_counts():
    from gluonts.torch.distributions import NegativeBinomialOutput

    data = TimeSeriesDataFrame(table({"rare": np.arange(900) % 400 == 0}))
    settings = {**BRIEF, "distr_output": NegativeBinomialOutput()}
    assert_sound(forecast({"DeepAR": settings}, data))


def test_a_float64_default_of_torch_is_neither_felt_nor_changed():
    import torch

    predictor = fit(seasonal(), DEEP, num_val_windows=0)
    before = predictor.predict(seasonal())
    predictor.unpersist()
    torch.set_default_dtype(torch.float64)
    try:
        assert predictor.predict(seasonal()).equals(before)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", ["DirectTabular", "RecursiveTabular"])
@pytest.mark.parametrize("objective", ["poisson", "Tweedie"])
def test_an_objective_for_counts_learns_their_rate(name, objective):
    rate = np.resize([2, 2, 2, 2, 2, 12, 6], 147)
    data = table(dict(enumerate(np.random.default_rng(0).poisson(rate[:-7], (8, 140)))))
    models = {
        name: {"model_hyperparameters": {"objective": objective}, "covariate_regressor": None}
    }
    means = forecast(models, data)["mean"].groupby(level=1).mean()
    np.testing.assert_allclose(means, rate[-7:], rtol=0.3)


@pytest.mark.parametrize("name", ["DirectTabular", "RecursiveTabular"])
def test_the_gamma_objective_learns_positive_amounts_and_survives_a_zero(name):
    means = np.resize([2, 2, 2, 2, 2, 12, 6], 147)
    values = np.random.default_rng(0).gamma(10, means[:-7] / 10, (8, 140))
    values[:, 50] = 0
    settings = {"model_hyperparameters": {"objective": "gamma"}, "covariate_regressor": None}
    result = forecast({name: settings}, table(dict(enumerate(values))))
    np.testing.assert_allclose(result["mean"].groupby(level=1).mean(), means[-7:], rtol=0.3)


@pytest.mark.parametrize("settings", [{"model_name": "XGB"}, {"model_name": "CAT"}])
def test_lightgbm_stands_in_for_the_other_trees(settings):
    assert forecast({"DirectTabular": {**TABULAR["DirectTabular"], **settings}}).equals(trees())


@pytest.mark.parametrize(
    ("library", "theirs", "ours"),
    [
        ("XGB", {"objective": "reg:absoluteerror"}, {"objective": "l1"}),
        ("XGB", {"alpha": 9, "gamma": 0.1}, {"lambda_l1": 9, "min_gain_to_split": 0.1}),
        ("XGB", {"subsample": 0.5, "max_leaves": 0}, {"bagging": 0.5, "bagging_freq": 1}),
        ("CAT", {"depth": 2, "boosting_type": "Plain", "verbose": False}, {"max_depth": 2}),
        ("CAT", {"loss_function": "Quantile:alpha=0.7"}, {"objective": "quantile", "alpha": 0.7}),
        ("GBM", {"objective": None, "early_stopping_rounds": 3, "importance_type": "gain"}, {}),
    ],
)
def test_the_settings_of_each_boosting_library_keep_their_meaning(library, theirs, ours):
    settings = {**TABULAR["DirectTabular"], "model_name": library, "model_hyperparameters": theirs}
    assert forecast({"DirectTabular": settings}).equals(trees(**ours))


def test_an_unknown_setting_is_refused_for_lightgbm_and_named_for_the_others(caplog):
    with pytest.raises(ValueError, match=r'"lerning_rate"\. Did you mean "learning_rate"'):
        trees(lerning_rate=0.1)
    settings = {"model_name": "XGB", "model_hyperparameters": {"tree_method": "hist"}}
    fit(seasonal(2), {"DirectTabular": TABULAR["DirectTabular"] | settings}, verbosity=1)
    assert 'ignores "tree_method"' in caplog.text


@pytest.mark.parametrize("given", [{"boosting": "rf"}, {"boosting_type": "random_forest"}])
def test_a_random_forest_of_lightgbm_is_grown_afresh_in_an_update(given):
    past, whole = seasonal(3).train_test_split(7)
    models = {"DirectTabular": {**TABULAR["DirectTabular"], "model_hyperparameters": given}}
    predictor = fit(past, models).update(whole)
    assert predictor.fit_result.models["DirectTabular"].refitted
    assert_sound(predictor.predict())


def test_regressors_that_need_positive_targets_get_them():
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import GammaRegressor, PoissonRegressor
    from sklearn.pipeline import make_pipeline

    data = table(dict(enumerate(np.random.default_rng(0).poisson(2, (3, 70)))))
    boosted = HistGradientBoostingRegressor(loss="gamma", max_iter=5)
    for regressor in (GammaRegressor, make_pipeline(PoissonRegressor()), boosted):
        result = forecast({"DirectTabular": {"regressor": regressor}}, data)
        assert result["mean"].mean() == pytest.approx(2, rel=0.25)


def test_the_target_transforms_of_mlforecast_are_applied_and_undone():
    from mlforecast.target_transforms import Differences

    steps = np.arange(87)
    curve = 100 + steps**2 / 10 + 5 * (steps % 7)
    plain = {"n_estimators": 5, "lags": np.array([1, 2]), "covariate_regressor": None}
    differenced = plain | {"target_transforms": [Differences([1, 7])]}
    without, with_them = (
        np.abs(forecast({"RecursiveTabular": each}, table({"a": curve[:80]}))["0.5"] - curve[80:])
        for each in (plain, differenced)
    )
    assert with_them.max() < 0.01 < 1 < without.max()


def test_the_names_of_statsforecast_reach_its_models():
    from statsforecast import models

    data = seasonal(1, 90, period=5)
    settings = {"season_length": [5, 10], "trend_forecaster": models.Naive()}
    predictor = fit(data, {"MSTL": {**settings, "alias": "Mine"}}, settings={"clean": False})
    theirs = models.MSTL(**settings).forecast(data["target"].to_numpy(), 7)["mean"]
    np.testing.assert_allclose(predictor.predict(model="Mine")["mean"], theirs)


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [("AutoTheta", "model", "OTX"), ("AutoETS", "model", "XYZ"), ("DLinear", "scaling", "stdd")],
)
def test_a_misspelt_value_is_named_and_brings_no_silent_fallback(model, name, value):
    with pytest.raises(FitError, match=f"{name}.*{value}"):
        forecast({model: {name: value}})


def test_a_subclass_of_a_statsforecast_model_is_a_member():
    from statsforecast.models import Naive

    class Doubled(Naive):
        def forecast(self, y, h, **options):
            return super().forecast(2 * y, h, **options)

    data = seasonal(1)
    predictor = fit(data, {Doubled(alias="Twice"): {"covariate_regressor": None}})
    np.testing.assert_allclose(
        predictor.predict(model="Twice")["mean"], 2 * data["target"].iloc[-1]
    )


def test_the_names_of_a_gluonts_estimator_reach_the_network():
    settings = {"trainer_kwargs": {"max_epochs": 1}, "num_batches_per_epoch": 2, "freq": "D"}
    settings |= {"lags_seq": [1, 5], "num_parallel_samples": 5, "cardinality": None}
    fitted = fit(seasonal(2), {"DeepAR": settings}, num_val_windows=0).fit_result
    plan = fitted.models["DeepAR"].state["plan"]
    assert (plan["lags"], plan["steps"]) == ([1, 5], 2)


def test_a_model_object_of_statsforecast_is_a_member_with_or_without_intervals(tmp_path):
    from statsforecast.models import SeasonalNaive, WindowAverage

    data, plain = seasonal(2), {"covariate_regressor": None}
    fit(data, {SeasonalNaive(7): plain, WindowAverage(3): plain}).save(tmp_path)
    predictor = TimeSeriesPredictor.load(tmp_path, trusted=True)
    seasons, window = (predictor.predict(model=n) for n in ("SeasonalNaive", "WindowAverage"))
    np.testing.assert_allclose(seasons["mean"], data.slice_by_timestep(-7, None)["target"])
    np.testing.assert_allclose(window["mean"]["s0"], data["target"]["s0"][-3:].mean())
    assert (window["0.9"] > window["0.1"]).all()


def test_auto_arima_takes_a_long_season_out_and_says_so(caplog):
    past, future = seasonal(1, 1500, 48, freq="30min").train_test_split(48)
    predictor = fit(past, {"AutoARIMA": {}}, 48, {"verbosity": 2}, num_val_windows=0)
    with caplog.at_level("INFO", "forecastle"):
        assert -predictor.evaluate(future)["WQL"] < 0.02
    assert "by STL, and reads the last 672 steps" in caplog.text


@pytest.mark.parametrize("name", ["TemporalFusionTransformer", "PatchTST"])
def test_no_float64_is_made_since_mps_has_none(name):
    import torch
    from torch.overrides import TorchFunctionMode

    from forecastle.models.base import Task
    from forecastle.models.registry import MODELS
    from forecastle.resources import Deadline

    kinds = set()

    class Watched(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **(options or {}))
            kinds.add(getattr(result, "dtype", None))
            return result

    settings = BRIEF | ({"scaling": "std"} if name == "PatchTST" else {})
    model, panel = (
        MODELS[name](Task(7, (0.1, 0.5, 0.9)), **settings),
        fit(seasonal())._fitted.history,
    )
    with Watched():
        model.fit(panel, Deadline())
    assert torch.float32 in kinds
    assert torch.float64 not in kinds


@pytest.mark.parametrize("name", ["DeepAR", "PatchTST", "TiDE", "DLinear", "SimpleFeedForward"])
def test_nothing_is_sampled_on_mps_since_older_pytorch_lacks_students_t_there(name, monkeypatch):
    from forecastle.models.base import Task
    from forecastle.models.neural import network_model
    from forecastle.models.registry import MODELS

    model, devices = MODELS[name](Task(7, (0.5,), device="mps")), []
    monkeypatch.setattr(network_model, "torch_session", lambda task: nullcontext(task.device))
    monkeypatch.setattr(network_model.Windows, "at_end", lambda *_: None)
    monkeypatch.setattr(model, "_forecast_in_batches", lambda _, device: devices.append(device))
    model.predict(None, None)
    assert devices == ["cpu"]


def test_load_puts_a_predictor_on_another_device_or_says_that_there_is_none(tmp_path, monkeypatch):
    import torch

    fit(seasonal()).save(tmp_path)
    assert TimeSeriesPredictor.load(tmp_path, device="cpu").get_params()["device"] == "cpu"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match="no such device"):
        TimeSeriesPredictor.load(tmp_path, device="cuda")


def test_a_forked_child_that_cannot_start_cuda_uses_the_cpu_or_says_why(monkeypatch):
    import torch

    from forecastle import resources

    def fail():
        raise RuntimeError("Cannot re-initialize CUDA in forked subprocess.")

    monkeypatch.setattr(resources._Fork, "stranded", True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "init", lambda: None)
    assert resources.resolve_device("auto") == "cuda"
    monkeypatch.setattr(torch.cuda, "init", fail)
    assert resources.resolve_device("auto") == "cpu"
    with pytest.raises(ValueError, match="after the fork"):
        resources.resolve_device("cuda")


def test_stat_ensemble_keeps_the_seasonal_search_that_its_saves_were_fitted_with():
    from forecastle.models.base import Task
    from forecastle.models.registry import MODELS

    panel = fit(seasonal(1, 300))._fitted.history
    arima = MODELS["StatEnsemble"](Task(7, (0.5,)))._estimator(panel, 7)[1]
    assert (type(arima).__name__, arima.season_length) == ("AutoARIMA", 7)


def test_auto_arima_decides_for_all_series_whether_to_take_the_season_out():
    """The series are forecast in parts, which depend on the number of cores and on timing."""
    from forecastle.models.base import Task
    from forecastle.models.registry import MODELS

    panel = fit(seasonal(3, 100))._fitted.history.last(np.array([20, 100, 20]))
    quick = {"max_p": 0, "max_q": 0, "max_P": 0, "max_Q": 0}
    usual, never = (
        MODELS["AutoARIMA"](Task(7, (0.5,)), decompose=decompose, **quick)
        .predict(panel, np.empty((3, 7, 0)))
        .mean
        for decompose in (True, False)
    )
    assert np.isfinite(usual).all()
    np.testing.assert_array_equal(usual, never)


def test_each_architecture_setting_is_an_argument_of_its_gluonts_network():
    """A network gets only the arguments that it takes, so a renamed one would be lost silently."""
    from forecastle.models.neural.gluonts_base import TRAINING_DEFAULTS, GluonTSModel

    translated = {"lags", "hidden_dim", "variable_dim", "seasonality", "num_bins"}
    for kind in GluonTSModel.__subclasses__():
        taken = inspect.signature(pkgutil.resolve_name(kind._network_class)).parameters
        assert set(kind.defaults) - set(TRAINING_DEFAULTS) - translated <= set(taken)
