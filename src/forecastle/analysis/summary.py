"""What a fit found, as plain dicts."""

from __future__ import annotations

from typing import Any

import pandas as pd

import forecastle
from forecastle.analysis.leaderboard import ensemble_weights, hyperparameters, leaderboard
from forecastle.fitted import Fitted, TrainedModel
from forecastle.serving.forecaster import Forecaster
from forecastle.settings import Settings

# The keys of ``fit_summary`` that give one fact of ``info`` for every model
_MODEL_FACTS = {
    "model_types": "model_type",
    "model_performance": "val_score",
    "model_fit_times": "fit_time",
    "model_pred_times": "predict_time",
    "model_hyperparams": "hyperparameters",
}


def info(fitted: Fitted) -> dict[str, Any]:
    """Return the settings of a fit, the columns that it uses, and the details of each model."""
    schema, settings = fitted.validator.schema, fitted.settings
    return {
        "version": forecastle.__version__,
        "target": schema.target,
        "prediction_length": settings.length,
        "freq": fitted.validator.freq,
        "eval_metric": settings.metric.name,
        "quantile_levels": list(settings.levels),
        "bounds": fitted.bounds,
        "known_covariates": schema.names("known"),
        "past_covariates": schema.names("past"),
        "static_features": schema.names("static"),
        "num_val_windows": len(fitted.windows),
        "random_seed": fitted.seed,
        "time_limit": fitted.time_limit,
        "time_fit_training": fitted.seconds,
        "best_model": fitted.best,
        "best_model_score_val": fitted.entries[fitted.best].score,
        "num_models_trained": len(fitted.entries),
        "model_info": {name: _model_info(fitted, name) for name in fitted.entries},
    }


def _model_info(fitted: Fitted, name: str) -> dict[str, Any]:
    entry = fitted.entries[name]
    facts: dict[str, Any] = {
        "name": name,
        "val_score": entry.score,
        "fit_time": entry.fit_seconds,
        "hyperparameters": hyperparameters(fitted, name),
    }
    if isinstance(entry, TrainedModel):
        kind = entry.candidate.kind.__name__
        return facts | {"model_type": kind, "predict_time": entry.predict_seconds}
    return facts | {
        "model_type": "Ensemble",
        "model_weights": entry.ensemble.blend.shares,
        "calibrated": bool(entry.ensemble.calibration),
        "cv_score": entry.cv_score,
    }


def fit_summary(forecaster: Forecaster) -> dict[str, Any]:
    """Return the scores and times of the models, the failures, the notes and the leaderboard."""
    fitted = forecaster.fitted
    models, problems = info(fitted)["model_info"], fitted.problems.items()
    return {
        "model_best": fitted.best,
        **{
            key: {name: model.get(fact) for name, model in models.items()}
            for key, fact in _MODEL_FACTS.items()
        },
        "ensemble_weights": ensemble_weights(fitted),
        "failed_models": {
            name: problem.reason for name, problem in problems if not problem.skipped
        },
        "skipped_models": {name: problem.reason for name, problem in problems if problem.skipped},
        "fallbacks": {name: m.fallbacks for name, m in fitted.models.items() if m.fallbacks},
        "unused_covariates": fitted.unused_covariates(fitted.best),
        "reconciliation": fitted.reconciliation,
        "notes": list(fitted.notes),
        "leaderboard": leaderboard(forecaster, None),
    }


def overview(settings: Settings, fitted: Fitted | None) -> dict[str, object]:
    """Return the few facts that a predictor's ``repr`` shows."""
    facts: dict[str, object] = {
        "target": settings.target if fitted is None else fitted.validator.schema.target,
        "prediction_length": settings.length,
        "freq": settings.freq if fitted is None else fitted.validator.freq,
        "eval_metric": settings.metric.name,
    }
    if fitted is None:
        return {**facts, "is_fit": False}
    score = fitted.entries[fitted.best].score
    rounded = None if score is None else float(f"{score:.4g}")
    return {**facts, "models": len(fitted.entries), "model_best": fitted.best, "score_val": rounded}


def as_html(settings: Settings, forecaster: Forecaster | None) -> str:
    """Show a predictor in a notebook: its main facts, and the leaderboard once it is fitted."""
    tables = [pd.DataFrame([overview(settings, forecaster.fitted if forecaster else None)])]
    if forecaster:
        tables.append(leaderboard(forecaster, None))
    return "<p><strong>TimeSeriesPredictor</strong></p>" + "".join(map(table_html, tables))


def table_html(table: pd.DataFrame) -> str:
    """Render a table for a notebook, with its text escaped and its numbers rounded."""
    return str(table.to_html(index=False, max_rows=20, na_rep="", float_format="{:.4g}".format))
