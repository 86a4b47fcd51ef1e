"""What a fit found, as plain dicts."""

from __future__ import annotations

from typing import Any

import pandas as pd

import forecastle
from forecastle.analysis.leaderboard import ensemble_weights, hyperparameters, leaderboard
from forecastle.fitted import Fitted
from forecastle.serving.forecaster import Forecaster
from forecastle.settings import Settings


def info(fitted: Fitted) -> dict[str, Any]:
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
    shared = {
        "name": name,
        "val_score": entry.score,
        "fit_time": entry.fit_seconds,
        "hyperparameters": hyperparameters(fitted, name),
    }
    if name in fitted.ensembles:
        ensemble = fitted.ensembles[name].ensemble
        details = {
            "model_weights": ensemble.blend.shares,
            "calibrated": bool(ensemble.calibration),
            "cv_score": fitted.ensembles[name].cv_score,
        }
        return {**shared, "model_type": "Ensemble", **details}
    model = fitted.models[name]
    kind = model.candidate.kind.__name__
    return {**shared, "model_type": kind, "predict_time": model.predict_seconds}


def fit_summary(forecaster: Forecaster) -> dict[str, Any]:
    fitted = forecaster.fitted
    models, problems = info(fitted)["model_info"], fitted.problems.items()
    return {
        "model_best": fitted.best,
        "model_types": {name: model["model_type"] for name, model in models.items()},
        "model_performance": {name: model["val_score"] for name, model in models.items()},
        "model_fit_times": {name: model["fit_time"] for name, model in models.items()},
        "model_pred_times": {name: model.get("predict_time") for name, model in models.items()},
        "model_hyperparams": {name: model["hyperparameters"] for name, model in models.items()},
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
    """The few facts by which a predictor is recognised."""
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
    facts = overview(settings, None if forecaster is None else forecaster.fitted)
    tables = [pd.DataFrame([facts])]
    if forecaster is not None:
        tables.append(leaderboard(forecaster, None))
    return "<p><strong>TimeSeriesPredictor</strong></p>" + "".join(map(table_html, tables))


def table_html(table: pd.DataFrame) -> str:
    """Render a table for a notebook, with its text escaped and its numbers rounded."""
    return str(table.to_html(index=False, max_rows=20, na_rep="", float_format="{:.4g}".format))
