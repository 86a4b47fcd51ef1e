"""LightGBM, or any scikit-learn regressor, behind the two calls that tabular models need."""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass
from typing import Any

import numpy as np

from forecastle.compat.boosting import by_main_name
from forecastle.core.schema import Schema
from forecastle.errors import check_choice
from forecastle.models.base import Hyperparameters, Task
from forecastle.models.trees.boosted_trees import BoostedTrees
from forecastle.resources import Deadline

REGRESSOR_DEFAULTS: dict[str, Any] = {
    "model_name": "GBM",
    "model_hyperparameters": None,
    "regressor": None,
    "update_share": 0.25,  # An update adds this share of a fit's trees.
    "max_updates": 8,  # After so many, the trees are grown afresh, or they would pile up.
}
_SCIKIT_LEARN = {
    "LR": "sklearn.linear_model:Ridge",
    "RF": "sklearn.ensemble:RandomForestRegressor",
    "XT": "sklearn.ensemble:ExtraTreesRegressor",
}
# Few rounds need large steps, and coarse bins and part of the features make each one quick.
_QUICK_TREES = {"learning_rate": 0.15, "num_leaves": 31, "feature_fraction": 0.6, "max_bin": 63}
_LEAF_SHARE, _LEAF_ROWS = 0.01, (3, 50)  # a small table must still allow some splits
_MEDIAN_OBJECTIVES = ("regression_l1", "l1", "mae", "mean_absolute_error", "huber", "fair", "mape")
_COUNT_OBJECTIVES = ("poisson", "tweedie")
_LEAST_AMOUNT = 0.01  # of the scale of a series, since the gamma loss is undefined at zero


@dataclass(frozen=True)
class TrainingTable:
    features: np.ndarray  # [row, feature]; the known, past and static covariates come first
    targets: np.ndarray  # [row]
    schema: Schema

    @property
    def categorical(self) -> list[int]:
        covariates = (*self.schema.known, *self.schema.past, *self.schema.static)
        return [k for k, feature in enumerate(covariates) if feature.categories is not None]


def uses_lightgbm(settings: Hyperparameters) -> bool:
    check_choice("model_name", settings["model_name"], ("GBM", *_SCIKIT_LEARN))
    return settings["regressor"] is None and settings["model_name"] == "GBM"


def _given_parameters(settings: Hyperparameters) -> dict[str, Any]:
    given = by_main_name(settings["model_hyperparameters"] or {})
    for name in given.keys() & {"objective", "boosting"}:  # LightGBM takes them in either case.
        given[name] = given[name].lower() if isinstance(given[name], str) else given[name]
    return given


def fits_any_level(settings: Hyperparameters) -> bool:
    """Tell whether LightGBM can fit any quantile level, since the user has fixed no objective."""
    given = _given_parameters(settings)
    free = given.get("objective", "quantile") == "quantile" and "alpha" not in given
    return uses_lightgbm(settings) and free


def fits_amounts(settings: Hyperparameters) -> bool:
    """Tell whether the objective needs targets that are never negative, and so not centred."""
    objectives = [_given_parameters(settings).get("objective")]
    if not uses_lightgbm(settings):
        from sklearn.base import BaseEstimator
        from sklearn.pipeline import Pipeline
        from sklearn.utils import get_tags

        regressor = _unfitted(settings)
        last = regressor[-1] if isinstance(regressor, Pipeline) else regressor
        if isinstance(last, BaseEstimator) and get_tags(last).target_tags.positive_only:
            return True
        objectives += [getattr(last, name, None) for name in ("objective", "loss", "criterion")]
    return any(objective in (*_COUNT_OBJECTIVES, "gamma") for objective in objectives)


def aim_of(settings: Hyperparameters, task: Task) -> float | None:
    """Return the quantile level that a single regressor estimates, or None for the mean."""
    given = _given_parameters(settings)
    if not uses_lightgbm(settings) or (fits_any_level(settings) and task.objective == "squared"):
        return None
    if (objective := given.get("objective", "quantile")) == "quantile":
        return float(given.get("alpha", 0.5))
    return 0.5 if objective in _MEDIAN_OBJECTIVES else None


def has_room(previous: list[Any], settings: Hyperparameters, task: Task) -> bool:
    """Tell whether an update may add trees to the previous ones, or has to start afresh."""
    given = _given_parameters(settings)
    # LightGBM cannot continue a random forest, which is an average and not a sum.
    if not uses_lightgbm(settings) or given.get("boosting") in ("rf", "random_forest"):
        return False
    rounds = given.get("num_iterations", settings["n_estimators"])
    added = settings["max_updates"] * settings["update_share"] * task.new_data_share
    return bool(len(previous[0]) <= (1 + added) * rounds)


def fit_regressors(
    table: TrainingTable,
    targets: list[float | None],
    settings: Hyperparameters,
    task: Task,
    deadline: Deadline,
    previous: list[Any] | None = None,
) -> list[Any]:
    """Fit one regressor per target: a quantile level, or None for the mean.

    LightGBM adds its trees to ``previous`` ones, which must pass ``has_room``.
    """
    if not len(table.targets):
        raise ValueError("No series is long enough to learn from.")
    given, labels = _given_parameters(settings), table.targets
    if fits_amounts(settings):
        labels = labels.clip(0 if given.get("objective") in _COUNT_OBJECTIVES else _LEAST_AMOUNT)
    if not uses_lightgbm(settings):
        regressor = _unfitted(settings)
        if getattr(regressor, "random_state", 0) is None:
            regressor.random_state = task.seed
        regressor.fit(np.nan_to_num(table.features), labels)
        return [regressor]
    import lightgbm

    parameters = {
        **_QUICK_TREES,
        "min_data_in_leaf": int(np.clip(_LEAF_SHARE * len(table.targets), *_LEAF_ROWS)),
        "seed": task.seed,
        "deterministic": True,
        "force_col_wise": True,
        "verbosity": -1,
        **given,
        "num_threads": task.threads,
    }
    rounds = parameters.pop("num_iterations", settings["n_estimators"])
    parameters["force_col_wise"] &= not parameters.get("force_row_wise")
    if given.get("objective") == "gamma":  # Its Newton step is huge in a leaf of tiny values.
        parameters.setdefault("max_delta_step", 1.0)
    if previous is not None:
        rounds = max(int(rounds * settings["update_share"] * task.new_data_share), 1)

    data = lightgbm.Dataset(table.features, labels, categorical_feature=table.categorical)
    fitted = []
    for number, level in enumerate(targets):
        share = deadline.share(1 / (len(targets) - number))

        def stop_in_time(progress: Any, share: Deadline = share) -> None:
            if share.passed:
                raise lightgbm.EarlyStopException(progress.iteration, [])

        objective = (
            {"objective": "l2"} if level is None else {"objective": "quantile", "alpha": level}
        )
        if previous:
            data.set_init_score(previous[number].raw_scores(table.features, task.threads))
        booster = lightgbm.train(objective | parameters, data, rounds, callbacks=[stop_in_time])
        text = booster.model_to_string()
        fitted.append(previous[number].followed_by(text) if previous else BoostedTrees(text))
    return fitted


def _unfitted(settings: Hyperparameters) -> Any:
    """Return a new scikit-learn regressor. A class is given the ``model_hyperparameters``."""
    from sklearn.base import clone

    regressor = settings["regressor"]
    if regressor is None:
        regressor = pkgutil.resolve_name(_SCIKIT_LEARN[settings["model_name"]])
    if isinstance(regressor, type):
        return regressor(**(settings["model_hyperparameters"] or {}))
    return clone(regressor, safe=False)


def predict_with(regressors: list[Any], features: np.ndarray, threads: int) -> np.ndarray:
    """Return the predictions ``[row, regressor]``. Only LightGBM is given missing values."""
    return np.column_stack(
        [
            regressor.predict(features, threads)
            if isinstance(regressor, BoostedTrees)
            else regressor.predict(np.nan_to_num(features))
            for regressor in regressors
        ]
    )
