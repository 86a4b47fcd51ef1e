"""LightGBM, or any scikit-learn regressor, behind the two calls that tabular models need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from forecastle.core.schema import Schema
from forecastle.errors import check_choice
from forecastle.models.base import Task
from forecastle.resources import Deadline

REGRESSOR_DEFAULTS: dict[str, Any] = {
    "model_name": "GBM",
    "model_hyperparameters": None,
    "regressor": None,
}
_SCIKIT_LEARN = {
    "LR": ("linear_model", "Ridge"),
    "RF": ("ensemble", "RandomForestRegressor"),
    "XT": ("ensemble", "ExtraTreesRegressor"),
}
_UPDATE_SHARE = 0.25  # of a fit's rounds, which are added to the trees that are there
_UPDATES_KEPT = 8  # a saved predictor grows with each
# Few rounds need large steps, and coarse bins and part of the features make each one quick.
_QUICK_TREES = {"learning_rate": 0.15, "num_leaves": 31, "feature_fraction": 0.6, "max_bin": 63}
_LEAF_SHARE, _LEAF_ROWS = 0.01, (3, 50)  # a small table must still allow some splits
# LightGBM prefers a parameter's main name, so a default of ours would silence a user's alias.
_ALIASES = {
    "learning_rate": "shrinkage_rate eta",
    "num_leaves": "num_leaf max_leaves max_leaf max_leaf_nodes",
    "min_data_in_leaf": "min_data_per_leaf min_data min_child_samples min_samples_leaf",
    "feature_fraction": "sub_feature colsample_bytree",
    "max_bin": "max_bins",
    "seed": "random_seed random_state",
    "verbosity": "verbose",
    "objective": "objective_type app application loss",
    "num_threads": "num_thread nthread nthreads n_jobs",
    "num_iterations": "num_iteration n_iter num_tree num_trees num_round num_rounds nrounds "
    "num_boost_round n_estimators max_iter",
}
_MEDIAN_OBJECTIVES = ("regression_l1", "l1", "mae", "mean_absolute_error", "huber", "fair", "mape")
_COUNT_OBJECTIVES = ("poisson", "tweedie")


@dataclass(frozen=True)
class Table:
    features: np.ndarray  # [row, feature]; the known, past and static covariates come first
    targets: np.ndarray  # [row]
    schema: Schema

    @property
    def categorical(self) -> list[int]:
        covariates = (*self.schema.known, *self.schema.past, *self.schema.static)
        return [k for k, feature in enumerate(covariates) if feature.categories is not None]


def uses_lightgbm(settings: Mapping[str, Any]) -> bool:
    check_choice("model_name", settings["model_name"], ("GBM", *_SCIKIT_LEARN))
    return settings["regressor"] is None and settings["model_name"] == "GBM"


def _given_parameters(settings: Mapping[str, Any]) -> dict[str, Any]:
    main = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}
    return {main.get(k, k): v for k, v in (settings["model_hyperparameters"] or {}).items()}


def fits_any_level(settings: Mapping[str, Any]) -> bool:
    """Tell whether LightGBM can fit any quantile level, since the user has fixed no objective."""
    given = _given_parameters(settings)
    free = given.get("objective", "quantile") == "quantile" and "alpha" not in given
    return uses_lightgbm(settings) and free


def fits_amounts(settings: Mapping[str, Any]) -> bool:
    """Tell whether the objective needs targets that are never negative, and so not centred."""
    return _given_parameters(settings).get("objective") in _COUNT_OBJECTIVES


def aim_of(settings: Mapping[str, Any], task: Task) -> float | None:
    """Return the quantile level that a single regressor estimates, or None for the mean."""
    given = _given_parameters(settings)
    if not uses_lightgbm(settings) or (fits_any_level(settings) and task.objective == "squared"):
        return None
    if (objective := given.get("objective", "quantile")) == "quantile":
        return float(given.get("alpha", 0.5))
    return 0.5 if objective in _MEDIAN_OBJECTIVES else None


def has_room(previous: list[Any], settings: Mapping[str, Any], task: Task) -> bool:
    """Tell whether an update may add trees. They pile up, so at times they are grown afresh."""
    if not uses_lightgbm(settings):
        return False
    rounds = _given_parameters(settings).get("num_iterations", settings["n_estimators"])
    added = _UPDATES_KEPT * _UPDATE_SHARE * task.novelty
    return bool(previous[0].current_iteration() <= (1 + added) * rounds)


def fit_regressors(
    table: Table,
    targets: list[float | None],
    settings: Mapping[str, Any],
    task: Task,
    deadline: Deadline,
    previous: list[Any] | None = None,
) -> list[Any]:
    """Fit one regressor per target: a quantile level, or None for the mean.

    LightGBM adds its trees to ``previous`` ones, which must pass ``has_room``.
    """
    if not len(table.targets):
        raise ValueError("No series is long enough to learn from.")
    if not uses_lightgbm(settings):
        return [_fit_scikit_learn(table, settings, task)]
    import lightgbm

    parameters = {
        **_QUICK_TREES,
        "min_data_in_leaf": int(np.clip(_LEAF_SHARE * len(table.targets), *_LEAF_ROWS)),
        "seed": task.seed,
        "deterministic": True,
        "force_col_wise": True,
        "verbosity": -1,
        **_given_parameters(settings),
        "num_threads": task.threads,
    }
    rounds = parameters.pop("num_iterations", settings["n_estimators"])
    parameters["force_col_wise"] &= not parameters.get("force_row_wise")
    if previous is not None:
        rounds = max(int(rounds * _UPDATE_SHARE * task.novelty), 1)

    def dataset() -> Any:
        return lightgbm.Dataset(
            table.features,
            table.targets.clip(0) if fits_amounts(settings) else table.targets,
            categorical_feature=table.categorical,
            free_raw_data=False,
        )

    shared, boosters = dataset(), []
    for number, level in enumerate(targets):
        own = deadline.share(1 / (len(targets) - number))

        def stop_in_time(progress: Any, own: Deadline = own) -> None:
            if own.passed:
                raise lightgbm.EarlyStopException(progress.iteration, [])

        objective = (
            {"objective": "l2"} if level is None else {"objective": "quantile", "alpha": level}
        )
        boosters.append(
            lightgbm.train(
                objective | parameters,
                shared if previous is None else dataset(),
                rounds,
                init_model=None if previous is None else previous[number],
                callbacks=[stop_in_time],
            )
        )
    return boosters


def _fit_scikit_learn(table: Table, settings: Mapping[str, Any], task: Task) -> Any:
    import importlib

    from sklearn.base import clone

    regressor = settings["regressor"]
    if regressor is None:
        module, name = _SCIKIT_LEARN[settings["model_name"]]
        regressor = getattr(importlib.import_module(f"sklearn.{module}"), name)
    if isinstance(regressor, type):
        regressor = regressor(**(settings["model_hyperparameters"] or {}))
    else:
        regressor = clone(regressor, safe=False)
    if getattr(regressor, "random_state", 0) is None:
        regressor.random_state = task.seed
    regressor.fit(np.nan_to_num(table.features), table.targets)
    return regressor


def predict_with(regressors: list[Any], features: np.ndarray, threads: int) -> np.ndarray:
    """Return the predictions ``[row, regressor]``. Only LightGBM is given missing values."""
    return np.column_stack(
        [
            each.predict(features, num_threads=threads)
            if hasattr(each, "model_to_string")
            else each.predict(np.nan_to_num(features))
            for each in regressors
        ]
    )
