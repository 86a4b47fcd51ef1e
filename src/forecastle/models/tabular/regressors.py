"""LightGBM, or any scikit-learn regressor, behind the two calls that tabular models need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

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
_UPDATE_SHARE = 0.25


@dataclass(frozen=True)
class Table:
    features: np.ndarray  # [row, feature]
    targets: np.ndarray  # [row]
    categorical: list[int]

    def take(self, rows: np.ndarray) -> Table:
        return Table(self.features[rows], self.targets[rows], self.categorical)


def uses_lightgbm(settings: Mapping[str, Any]) -> bool:
    check_choice("model_name", settings["model_name"], ("GBM", *_SCIKIT_LEARN))
    return settings["regressor"] is None and settings["model_name"] == "GBM"


def fit_regressors(
    table: Table,
    targets: list[float | None],
    settings: Mapping[str, Any],
    task: Task,
    deadline: Deadline,
    previous: list[Any] | None = None,
) -> list[Any]:
    """One regressor per target: a quantile level, or None for the mean."""
    if not len(table.targets):
        raise ValueError("No series is long enough to learn from.")
    if not uses_lightgbm(settings):
        return [_fit_scikit_learn(table, settings, task)]
    import lightgbm

    parameters = {
        "learning_rate": 0.15,
        "num_leaves": 31,
        "min_data_in_leaf": int(np.clip(len(table.targets) // 100, 3, 50)),
        "feature_fraction": 0.6,
        "max_bin": 63,
        "seed": task.seed,
        "deterministic": True,
        "force_col_wise": True,
        "verbosity": -1,
        **(settings["model_hyperparameters"] or {}),
        "num_threads": task.threads,
    }
    rounds = settings["n_estimators"]
    for alias in ("n_estimators", "num_iterations", "num_boost_round"):
        rounds = parameters.pop(alias, rounds)
    # Trees pile up over many updates, so once in a while they are grown afresh.
    if previous is not None and previous[0].current_iteration() > 3 * rounds:
        previous = None

    def dataset() -> Any:
        return lightgbm.Dataset(
            table.features,
            table.targets,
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
                rounds if previous is None else max(int(rounds * _UPDATE_SHARE * task.novelty), 1),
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
    """``[row, regressor]``. Only LightGBM is trusted with missing values."""
    return np.column_stack(
        [
            each.predict(features, num_threads=threads)
            if _is_booster(each)
            else each.predict(np.nan_to_num(features))
            for each in regressors
        ]
    )


def to_data(regressors: list[Any]) -> list[Any]:
    return [each.model_to_string() if _is_booster(each) else each for each in regressors]


def from_data(saved: list[Any]) -> list[Any]:
    import lightgbm

    return [lightgbm.Booster(model_str=each) if isinstance(each, str) else each for each in saved]


def _is_booster(regressor: Any) -> bool:
    return hasattr(regressor, "model_to_string")
