"""What earlier format versions called things, and where their code lay."""

from __future__ import annotations

import io
import pickle
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from forecastle.core.holdout import Holdout
from forecastle.core.holidays import holiday_features
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.evaluation.splits import Window
from forecastle.fitted import FULL, Fitted, TrainedModel
from forecastle.models.registry import MODELS
from forecastle.models.traits import REGRESSION

_RECORDS = {
    "Intake": "InputValidator",
    "OpenRows": "PartialPeriod",
    "Donors": "Neighbours",
    "Examiner": "Preprocessor",
}
_FIELDS: dict[str, dict[str, str | None]] = {
    "Blend": {"doubt": "disagreement_share"},
    "OpenRows": {"reach": None},
    "Examiner": {"effects": None},  # they are learnt anew
    "Fitted": {
        "intake": "validator",
        "open_rows": "partial_period",
        "slack": "latency_tolerance",
        "examiner": "preprocessor",
        "donors": "neighbours",
        "dependence": "copula",
    },
}
# A user's pickled class names the private homes of the public classes that it uses.
_MODULES = {
    "forecastle.data.forecast": "forecastle.core.forecast",
    "forecastle.data.frame": "forecastle.io.frame",
    "forecastle.data.panel": "forecastle.core.panel",
    "forecastle.data.schema": "forecastle.core.schema",
    "forecastle.data.timeaxis": "forecastle.core.timeaxis",
}


def upgraded_record(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A record of any format version, under today's names."""
    renamed = _FIELDS.get(name, {})
    kept = {new: item for key, item in fields.items() if (new := renamed.get(key, key))}
    return _RECORDS.get(name, name), kept


def upgraded_fit(fitted: Fitted, version: int) -> Fitted:
    """Before version 4, a fit knew by their names what it now keeps as data."""
    if version >= 4:
        return fitted
    originals = {name + FULL: name for name in fitted.entries if name + FULL in fitted.entries}
    ensembles = {
        name: replace(each, cv_score=each.score) for name, each in fitted.ensembles.items()
    }
    models = {name: _with_former_defaults(each) for name, each in fitted.models.items()}
    fitted = replace(fitted, originals=originals, ensembles=ensembles, models=models)
    if fitted.validator.holidays is not None:
        fitted = _with_holidays_marked(fitted)
    if fitted.history is not None:
        horizon, panel = fitted.settings.horizon, fitted.expand(fitted.history)
        fitted = replace(fitted, preprocessor=fitted.preprocessor.fit(panel, horizon, fitted.seed))
    return fitted if fitted.settings.hierarchy is None else _without_stored_aggregates(fitted)


def _with_former_defaults(model: TrainedModel) -> TrainedModel:
    """A regression went before the first PriorNet, and AutoARIMA never took the season out."""
    candidate, settings = model.candidate, dict(model.candidate.hyperparameters)
    if candidate.kind is MODELS["PriorNet"] and "regression" in model.state:
        settings["covariate_regressor"] = REGRESSION
    if candidate.kind is MODELS["AutoARIMA"]:
        settings["decompose"] = False
    return replace(model, candidate=replace(candidate, hyperparameters=settings))


def _with_holidays_marked(fitted: Fitted) -> Fitted:
    old, derived = fitted.validator.schema, holiday_features(fitted.validator.holidays)
    schema = replace(old, known=old.known[: -len(derived)] + derived)

    def marked(panel: Panel) -> Panel:
        return replace(panel, schema=schema)

    windows = tuple(
        Window(
            marked(w.train),
            Holdout(marked(w.holdout.history), marked(w.holdout.full), w.holdout.horizon),
        )
        for w in fitted.windows
    )
    history = fitted.history and marked(fitted.history)
    return replace(
        fitted, validator=replace(fitted.validator, schema=schema), history=history, windows=windows
    )


def _without_stored_aggregates(fitted: Fitted) -> Fitted:
    """Windows held the aggregates too, and series with their own cutoffs, which cannot add up."""
    windows, rows = [], {}
    for number, window in enumerate(fitted.windows):
        old, own = window.holdout, fitted.stored_history().ids
        aligned = (old.history.stop == old.history.stop.min()) & (
            old.full.stop == old.full.stop.max()
        )
        holdout = old.take(aligned & old.history.ids.isin(own))
        if (
            len(holdout)
            and min(order := positions_in(old.history.ids, fitted.expand(holdout.full).ids)) >= 0
        ):
            windows.append(Window(holdout.history, holdout))
            rows[number] = order

    def reordered(entries: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: replace(entry, forecasts=tuple(entry.forecasts[k].take(rows[k]) for k in rows))
            if entry.forecasts
            else entry
            for name, entry in entries.items()
        }

    return replace(
        fitted,
        windows=tuple(windows),
        models=reordered(fitted.models),
        ensembles=reordered(fitted.ensembles),
    )


def unpickled(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("forecastle.models.") and name in MODELS:
            return MODELS[name]
        return super().find_class(_MODULES.get(module, module), name)
