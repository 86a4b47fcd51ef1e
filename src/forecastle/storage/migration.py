"""Turn a save of an earlier format version into today's types.

No other module knows an earlier form. Records are upgraded one by one as they are read, and then
the fit as a whole.
"""

from __future__ import annotations

import dataclasses
import io
import pickle
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.covariates import MAX_ONE_HOT
from forecastle.core.holidays import holiday_features
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.targets import series_ids
from forecastle.fitted import FULL, Fitted, TrainedModel
from forecastle.history.stored import History
from forecastle.io.order_lines.ledger import Ledger
from forecastle.models.base import State
from forecastle.models.candidate import Candidate
from forecastle.models.pretrained.priornet.network import Weights
from forecastle.models.registry import MODELS
from forecastle.models.traits import REGRESSION
from forecastle.settings import Settings
from forecastle.transforms.batch import given_covariates
from forecastle.transforms.effects.terms import KNOWN, Term
from forecastle.transforms.preprocessor import Preprocessor

Span = tuple[int, int]

_RECORDS = {
    "Intake": "InputValidator",
    "Donors": "Neighbours",
    "Examiner": "Preprocessor",
    "Holdout": "Fold",
}
_FIELDS: dict[str, dict[str, str | None]] = {
    "Blend": {"doubt": "disagreement_share"},
    "Holdout": {"gap": None},
    "Examiner": {"effects": None},  # they are learnt anew
    "Settings": {"true_means": None},
    "Fitted": {
        "intake": "validator",
        "open_rows": "partial_period",
        "slack": "latency_tolerance",
        "examiner": "preprocessor",
        "donors": "neighbours",
        "dependence": "copula",
    },
}
# The values of fields that earlier versions lack.
_ADDED: dict[str, dict[str, Any]] = {
    "Holdout": {"train": None},  # the window that holds it has this
    "Settings": {
        "clean": False,
        "gap": 0,
        "other_targets": (),
        "weight_column": None,
        "availability": None,
        "lifecycle": None,
        "reconciliation": "auto",  # The fit keeps the method that it chose, until an update.
    },
    "Fitted": {"preprocessor": Preprocessor(covariate_terms=())},
}
_RARE_SHARE = 0.1  # of the steps; versions 2 and 3 left a more frequent flag to the models
_NEVER = -1e4  # a bias that gives a base forecast of PriorNet no weight, and fits in float16
# A user's pickled class names the private homes of the public classes that it uses.
_MODULES = {
    "forecastle.data.forecast": "forecastle.core.forecast",
    "forecastle.data.frame": "forecastle.io.frame",
    "forecastle.data.panel": "forecastle.core.panel",
    "forecastle.data.schema": "forecastle.core.schema",
    "forecastle.data.timeaxis": "forecastle.core.timeaxis",
}


def upgraded_record(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the name and the fields that a record of any format version has today."""
    if name == "Window":
        return "Fold", vars(fields["holdout"]) | {"train": fields["train"]}
    if name in ("OpenRows", "PartialPeriod"):
        series, ids = fields["ids"].factorize()
        lines = Ledger(ids, series, fields["moments"], {"": pd.Index(fields["values"])}, series < 0)
        return "Ledger", vars(lines)
    renamed = _FIELDS.get(name, {})
    kept = {new: item for key, item in fields.items() if (new := renamed.get(key, key))}
    if name == "Fitted" and "history" in kept:
        kept["stored"] = _stored_history(kept)
    if kept.pop("whole_ids", False):
        kept["names"] = _OfNumberedItems(kept["names"])
    if "active" in kept:
        _limit_covariate_terms(kept)
    return _RECORDS.get(name, name), _ADDED.get(name, {}) | kept


def _stored_history(fields: dict[str, Any]) -> History | None:
    """Gather the fields that held the rows. Versions 2 and 3 kept only the last period's lines."""
    panel, partial, ledger = (fields.pop(k, None) for k in ("history", "partial_period", "ledger"))
    if panel is None:
        return None
    recipe = fields["validator"].recipe
    if ledger is None and partial and recipe and recipe.freq:
        labels = partial.labels(recipe.freq, panel.last_times().max())
        ledger = partial.from_period(labels.min(), labels)
    last_period = partial if fields["validator"].resamples else None
    return History(panel, last_period=last_period, ledger=ledger)


def _limit_covariate_terms(fields: dict[str, Any]) -> None:
    """Replace a preprocessor's two switches by the terms that it may learn.

    Models from before version 4 have learnt most covariates' effects themselves, so taking those
    out would count them twice. Version 4 marked such a fit when it saved it again.
    """
    is_active, only_flags = fields.pop("active"), fields.pop("rare_flags_only", False)
    if only_flags or not is_active:
        terms = fields["effect_model"].terms if only_flags else ()
        fields["covariate_terms"] = tuple(
            term
            for term in terms
            if term.shape == "equals" and term.is_immediate_covariate and not term.modifier
        )


def upgraded_fit(fitted: Fitted, version: int) -> Fitted:
    """Return a fit whose records are upgraded, with all else that its format version lacks."""
    if version < 4:
        fitted = _from_version_3(fitted)
    return _from_version_4(fitted) if version < 5 else fitted


def _from_version_4(fitted: Fitted) -> Fitted:
    validator = replace(fitted.validator, aligns_ends=bool(fitted.settings.hierarchy))
    models = {name: _with_upgraded_states(model) for name, model in fitted.models.items()}
    fitted = replace(fitted, validator=validator, models=models)
    if fitted.settings.hierarchy and fitted.reconciliation is None:
        fitted = replace(fitted, reconciliation="mintrace_ols")  # the default without validation
    if (stored := fitted.stored) is not None:
        # Holidays were counted from a week's date, also in a week that ends on it.
        panel = validator.with_holidays(stored.panel.compact())
        fitted = replace(fitted, stored=replace(stored, panel=panel))
    if (targets := validator.targets) is not None:
        validator = replace(validator, targets=replace(targets, names=tuple(targets.names)))
        fitted = replace(_with_series_ids(fitted, targets.names), validator=validator)
    return fitted


class _OfNumberedItems(tuple[Any, ...]):
    """The names of several targets, whose items had whole numbers as ids."""


def _with_series_ids(value: Any, names: tuple[Any, ...]) -> Any:
    """Split each id "item/target" of version 4 into its parts, wherever a fit holds it."""
    if isinstance(value, pd.Index) and value.inferred_type == "string":
        longest_first = sorted(names, key=lambda name: -len(str(name)))
        found = [
            next((n for n in longest_first if label.endswith(f"/{n}")), None) for label in value
        ]
        if None in found:
            return value
        kind = int if isinstance(names, _OfNumberedItems) else str
        items = [kind(label.removesuffix(f"/{n}")) for label, n in zip(value, found, strict=True)]
        return series_ids(items, found).rename(value.name)
    if dataclasses.is_dataclass(value) and not isinstance(value, type | Candidate | Settings):
        return replace(
            value,
            **{
                f.name: _with_series_ids(getattr(value, f.name), names)
                for f in dataclasses.fields(value)
            },
        )
    if type(value) is dict:
        return {key: _with_series_ids(item, names) for key, item in value.items()}
    return tuple(_with_series_ids(item, names) for item in value) if type(value) is tuple else value


def _from_version_3(fitted: Fitted) -> Fitted:
    """Upgrade to version 4, which stores what earlier fits told from names, such as "_FULL"."""
    originals = {name + FULL: name for name in fitted.entries if name + FULL in fitted.entries}
    ensembles = {
        name: replace(ensemble, cv_score=ensemble.score)
        for name, ensemble in fitted.ensembles.items()
    }
    models = {name: _with_former_defaults(model) for name, model in fitted.models.items()}
    fitted = replace(fitted, originals=originals, ensembles=ensembles, models=models)
    if fitted.validator.holidays is not None:
        fitted = _with_holidays_marked(fitted)
    if fitted.preprocessor.covariate_terms is None:
        fitted = replace(fitted, preprocessor=_with_effects(fitted))
    return fitted if fitted.settings.hierarchy is None else _without_stored_aggregates(fitted)


def _with_effects(fitted: Fitted) -> Preprocessor:
    """Learn the events and rare flags, which versions 2 and 3 looked for at each forecast."""
    if fitted.history is None:
        log.warning(
            "An earlier release saved this predictor with only_best=True, so it has no history "
            "from which to learn calendar events and rare flags, and forecasts without them. "
            "Load the full save and save that with only_best=True, or fit again."
        )
        return replace(fitted.preprocessor, covariate_terms=())
    # An aggregate holds the mean of its series' flags, so the flags are found without aggregates.
    limited = replace(fitted.preprocessor, covariate_terms=_rare_flags(fitted.history))
    return limited.fit(
        fitted.pipelines.problem.expand(fitted.history), fitted.settings.horizon, fitted.seed
    )


def _rare_flags(panel: Panel) -> tuple[Term, ...]:
    """Return a term for each rare category, rare zero of a number, and rare one of a flag."""
    terms = []
    columns = panel.known[panel.rows()].T
    for feature, column in zip(given_covariates(panel.schema), columns, strict=False):
        states, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        is_rare = counts <= _RARE_SHARE * counts.sum()
        if not 0 < len(feature.categories or ()) <= MAX_ONE_HOT and set(states) != {0, 1}:
            is_rare &= (states == 0) & (feature.categories is None)
        terms += [Term(KNOWN, feature.name, "equals", float(state)) for state in states[is_rare]]
    return tuple(terms)


def _with_former_defaults(model: TrainedModel) -> TrainedModel:
    """Write the defaults that have changed since version 3 into a model's hyperparameters.

    The first PriorNet had a regression before it, and AutoARIMA never took the season out.
    """
    candidate, settings = model.candidate, dict(model.candidate.hyperparameters)
    if candidate.kind is MODELS["PriorNet"] and "regression" in model.state:
        settings["covariate_regressor"] = REGRESSION
    if candidate.kind is MODELS["AutoARIMA"]:
        settings["decompose"] = False
    return replace(model, candidate=replace(candidate, hyperparameters=settings))


def _with_upgraded_states(model: TrainedModel) -> TrainedModel:
    candidate = model.candidate

    def upgraded(state: State) -> State:
        if candidate.common.covariate_regressor == REGRESSION:
            return {**state, "model": _upgraded_state(candidate, state["model"])}
        return _upgraded_state(candidate, state)

    window_state = model.window_state and upgraded(model.window_state)
    if issubclass(candidate.kind, MODELS["PriorNet"]):  # its weights were not trained for these
        unread = dict.fromkeys(("read_effects", "read_related_series"), False)
        settings = {**candidate.hyperparameters, **unread}
        model = replace(model, candidate=replace(candidate, hyperparameters=settings))
    return replace(model, state=upgraded(model.state), window_state=window_state)


def _upgraded_state(candidate: Candidate, state: State) -> State:
    """Add what a model's state lacks. A user's subclass of a built-in model has its state too."""

    if issubclass(candidate.kind, (MODELS["DirectTabular"], MODELS["WindowNet"])):
        key = "plan" if "plan" in state else "features"
        plan = {"look_back": 0, **state[key]}
        plan.pop("season", None)  # it follows from the periods
        return {**state, key: plan}
    if issubclass(candidate.kind, (MODELS["LinearWindow"], MODELS["ShallowWindow"])):
        layout = {"trend_spans": (), **state["layout"]}
        layout.pop("fills_gaps", None)
        return {**state, "layout": layout}
    if not issubclass(candidate.kind, MODELS["PriorNet"]):
        return state
    weights, extras = state["weights"], state.get("extras")
    reads_known = bool(extras or candidate.hyperparameters.get("read_known_covariates", True))
    if "sharpness.weight" not in weights:
        weights, reads_known = _padded_priornet(weights), False
    # The second PriorNet lacks today's inputs for three guides.
    weights = _inserted(weights, (437, 240), (147, 45), (65, 30), (73 + 17, 12))
    return {"weights": weights, "extras": extras, "reads_known": reads_known, "related": None}


def _inserted(weights: Weights, window: Span, steps: Span, forecasts: Span, slopes: Span) -> dict:
    """Return PriorNet's weights with further inputs, which change none of its outputs.

    Each span is a position among the present inputs of its kind, and the number that go there.
    """
    padded = dict(weights)

    def insert(name: str, axis: int, span: Span, value: float = 0) -> None:
        padded[name] = np.insert(padded[name], [span[0]] * span[1], value, axis)

    insert("window_in.weight", 1, window)
    insert("step_in.weight", 1, steps)  # a fine-tuned network's own inputs come last
    for name, value in ("head.weight", 0.0), ("head.bias", _NEVER):
        insert(name, 0, slopes)  # they follow the base forecasts
        insert(name, 0, forecasts, value)
    return padded


def _padded_priornet(weights: Weights) -> Weights:
    """Return the first PriorNet in the shape of the second, computing the same function.

    It read only the summaries, which still come first among the inputs, and had no attention. All
    that was added gets zero weights. The numbers are the sizes of the two networks.
    """
    padded = _inserted(weights, (316, 121), (102, 45), (63, 10), (63 + 9, 16))
    width = len(weights["step_in.bias"])
    for name, shape in {
        "reader.0.inner": (width, width),
        "reader.0.outer": (width, width),
        "sharpness": (140, width),
        "readings_in": (width, 36),
    }.items():
        padded[f"{name}.weight"] = np.zeros(shape, np.float16)
        padded[f"{name}.bias"] = np.zeros(shape[0], np.float16)
    return padded


def _with_holidays_marked(fitted: Fitted) -> Fitted:
    old, derived = fitted.validator.schema, holiday_features(fitted.validator.holidays)
    schema = replace(old, known=old.known[: -len(derived)] + derived)

    def marked(panel: Panel) -> Panel:
        return replace(panel, schema=schema)

    windows = tuple(
        replace(w, train=marked(w.train), history=marked(w.history), full=marked(w.full))
        for w in fitted.windows
    )
    stored = fitted.stored and replace(fitted.stored, panel=marked(fitted.stored.panel))
    return replace(
        fitted, validator=replace(fitted.validator, schema=schema), stored=stored, windows=windows
    )


def _without_stored_aggregates(fitted: Fitted) -> Fitted:
    """Remove the aggregates from the windows, and the series whose own cutoffs cannot add up."""
    windows, rows = [], {}  # ``rows`` has the positions to keep in each window's forecasts.
    for number, old in enumerate(fitted.windows):
        history, full = old.history, old.full
        aligned = (history.stop == history.stop.min()) & (full.stop == full.stop.max())
        if not len(new := old.take(aligned & history.ids.isin(fitted.stored_history().panel.ids))):
            continue
        order = positions_in(history.ids, fitted.pipelines.problem.expand(new.full).ids)
        if order.min() >= 0:
            windows.append(replace(new, train=new.history))
            rows[number] = order
    return replace(fitted, windows=tuple(windows)).with_validated(
        lambda entry: replace(
            entry, forecasts=tuple(entry.forecasts[k].take(rows[k]) for k in rows)
        )
    )


def unpickled(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("forecastle.models.") and name in MODELS:
            return MODELS[name]
        return super().find_class(_MODULES.get(module, module), name)
