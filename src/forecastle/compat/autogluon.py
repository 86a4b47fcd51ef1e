"""Hyperparameters of AutoGluon that have another name here, or no meaning."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from forecastle import log

_RENAMED = {
    "batch_normalization": "batch_norm",
    "trailing_lags": "lags",
    "epochs": "max_epochs",
    "learning_rate": "lr",
    "num_parallel_samples": "num_samples",
}
_OTHER_TREES = ("XGB", "CAT")
_REGRESSORS = ("GBM", "LR", "RF", *_OTHER_TREES)
_NO_TRAINER = "no Lightning or transformers Trainer is used"
_SCALED = "each window is scaled by its own values"
_EXACT = "the quantiles are computed without sampling"
_WITHOUT_MEANING = {
    **dict.fromkeys(("trainer_kwargs", "fine_tune_trainer_kwargs", "callbacks"), _NO_TRAINER),
    **dict.fromkeys(("keep_lightning_logs", "keep_transformers_logs"), _NO_TRAINER),
    **dict.fromkeys(("target_scaler", "covariate_scaler", "mean_scaling"), _SCALED),
    **dict.fromkeys(("n_jobs", "data_loader_num_workers"), "num_cpus sets the cores"),
    "num_samples": _EXACT,
    "num_default_time_features": "seasonal_period sets the cycle",
    "fine_tune_shuffle_buffer_size": "windows are drawn at random from the whole panel",
    "max_cat_cardinality": "every category gets an embedding",
    "negative_data": "the bins are learnt from the data",
    "torch_dtype": "networks run in float32",
    "validation_fraction": "trees are not stopped early",
    "tabular_fit_kwargs": "the regressor is fitted directly",
    "maxiter": "StatsForecast's optimiser has its own limit",
    "optimization_strategy": "networks run in PyTorch",
    "ag_args_fit": "time_limit is shared out by each model's cost",
}
ABSENT_MODELS = ("Toto", "Toto2")


def translated(owner: str, settings: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """A name among the owner's ``own`` hyperparameters always keeps its meaning."""
    result: dict[str, Any] = {}
    for name, value in settings.items():
        if name in _WITHOUT_MEANING and name not in own:
            log.note(f'{owner} ignores "{name}": {_WITHOUT_MEANING[name]}.')
        elif name == "model_name" and value in _OTHER_TREES:
            log.note(f'{owner} uses LightGBM in place of "{value}".')
            result[name] = "GBM"
        elif name == "covariate_regressor" and _regressor_name(value) in _REGRESSORS:
            log.note(f'{owner} uses the learnt effects in place of "{_regressor_name(value)}".')
            result[name] = "events"
        else:
            result[_RENAMED[name] if _RENAMED.get(name) in own else name] = value
    return result


def _regressor_name(given: Any) -> Any:
    return given.get("model_name") if isinstance(given, Mapping) else given
