"""Hyperparameters of AutoGluon and of the wrapped libraries that are renamed or ignored here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from forecastle import log
from forecastle.compat import boosting

# Each of our names, with the names that others have for the same setting.
_SYNONYMS = {
    "batch_norm": "batch_normalization",
    "lags": "trailing_lags lags_seq",
    "max_epochs": "epochs",
    "lr": "learning_rate",
    "num_samples": "num_parallel_samples",
    "seasonal_period": "season_length",
    "device": "device_map",
    "fine_tune_mode": "finetune_mode",
    "fine_tune_lora_config": "lora_config",
    "fine_tune_lr": "learning_rate",
    "fine_tune_steps": "num_steps",
}
# Each reason, with the names that are ignored for it.
_IGNORED = {
    "no Lightning or transformers Trainer is used": "trainer_kwargs fine_tune_trainer_kwargs "
    "callbacks keep_lightning_logs keep_transformers_logs",
    "each window is scaled by its own values": "target_scaler covariate_scaler mean_scaling",
    "num_cpus sets the cores": "n_jobs data_loader_num_workers num_threads",
    "the quantiles are computed without sampling": "num_samples",
    "the quantiles come from the model's own method": "prediction_intervals",
    "seasonal_period sets the cycle": "num_default_time_features",
    "windows are drawn at random from the whole panel": "fine_tune_shuffle_buffer_size "
    "train_sampler validation_sampler",
    "every category gets an embedding": "max_cat_cardinality",
    "the bins are learnt from the data": "negative_data",
    "networks run in float32": "torch_dtype dtype",
    "trees are not stopped early": "validation_fraction",
    "the regressor is fitted directly": "tabular_fit_kwargs",
    "StatsForecast's optimiser has its own limit": "maxiter",
    "networks run in PyTorch": "optimization_strategy",
    "time_limit is shared out by each model's cost": "ag_args_fit",
    "the predictor's own arguments set it": "freq prediction_length limit_prediction_length "
    "quantiles",
    "the features are counted in the data": "num_feat_dynamic_real num_feat_static_real "
    "num_feat_static_cat cardinality static_dims dynamic_dims past_dynamic_dims "
    "static_cardinalities dynamic_cardinalities past_dynamic_cardinalities",
    "calendar features are built in, and date_features adds others": "time_features "
    "date_features_as_dummies",
    "gaps are filled with the value before them": "imputation_method",
    "the table of features is not shown": "lag_transforms_namer drop_auxiliary_columns",
}
_REGRESSORS = ("GBM", "LR", "RF", *boosting.OTHER_LIBRARIES)
ABSENT_MODELS = ("Toto", "Toto2")


def translated(
    owner: str, settings: Mapping[str, Any], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the settings under our names, and note each one that is ignored or replaced.

    ``owner`` names the model in the notes. A name among its ``defaults`` always keeps its meaning.
    """
    renamed = _by_word({ours: theirs for ours, theirs in _SYNONYMS.items() if ours in defaults})
    reasons = _by_word(_IGNORED)
    settings, result = dict(settings), {}
    trainer = settings.get("trainer_kwargs") or {}
    if "max_epochs" in defaults and "max_epochs" in trainer:  # GluonTS has no other place for it.
        result["max_epochs"] = trainer["max_epochs"]
        if len(trainer) == 1:
            del settings["trainer_kwargs"]
    for name, value in settings.items():
        model_name = value.get("model_name") if isinstance(value, Mapping) else value
        if name in reasons and name not in defaults:
            log.note(f'{owner} ignores "{name}": {reasons[name]}.')
        elif name == "covariate_regressor" and model_name in _REGRESSORS:
            log.note(f'{owner} uses the learnt effects in place of "{model_name}".')
            result[name] = "events"
        else:
            result[name if name in defaults else renamed.get(name, name)] = value
    return _with_lightgbm(owner, result) if "regressor" in defaults else result


def _by_word(table: Mapping[str, str]) -> dict[str, str]:
    """Map each word of a table's values to its key."""
    return {word: key for key, words in table.items() for word in words.split()}


def _with_lightgbm(owner: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Let LightGBM stand in for the other boosting libraries, and check its settings."""
    library = str(settings.get("model_name", "GBM"))
    given = settings.get("model_hyperparameters")
    if library in boosting.OTHER_LIBRARIES:
        log.note(f'{owner} uses LightGBM in place of "{library}".')
        settings["model_name"] = "GBM"
    if (regressor := settings.get("regressor")) is None:
        if settings.get("model_name", "GBM") == "GBM" and isinstance(given, Mapping):
            settings["model_hyperparameters"] = boosting.for_lightgbm(owner, library, given)
    elif given and not isinstance(regressor, type):
        log.note(f'{owner} ignores "model_hyperparameters": set them on the regressor.', warn=True)
    return settings
