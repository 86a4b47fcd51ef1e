"""LightGBM, or any scikit-learn regressor, behind the one interface that tabular models need."""

from __future__ import annotations

import pkgutil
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


class Learner:
    """Fits the regressors that the hyperparameters of a tabular model ask for."""

    def __init__(self, settings: Hyperparameters, task: Task) -> None:
        check_choice("model_name", settings["model_name"], ("GBM", *_SCIKIT_LEARN))
        self._settings, self._task = settings, task
        self._uses_lightgbm = settings["regressor"] is None and settings["model_name"] == "GBM"
        self._given = given = by_main_name(settings["model_hyperparameters"] or {})
        for name in ("objective", "boosting"):  # LightGBM takes them in either case.
            if isinstance(given.get(name), str):
                given[name] = given[name].lower()
        self._objective = given.get("objective", "quantile")
        self._rounds = given.pop("num_iterations", settings["n_estimators"])
        self._update_share = settings["update_share"] * task.new_data_share

    @property
    def fits_any_level(self) -> bool:
        """Whether LightGBM can fit any quantile level, since the user has fixed no objective."""
        return self._uses_lightgbm and self._objective == "quantile" and "alpha" not in self._given

    @property
    def fits_amounts(self) -> bool:
        """Whether the objective needs targets that are never negative, and so not centred."""
        objectives = [self._objective]
        if not self._uses_lightgbm:
            from sklearn.base import BaseEstimator
            from sklearn.pipeline import Pipeline
            from sklearn.utils import get_tags

            regressor = self._unfitted()
            last = regressor[-1] if isinstance(regressor, Pipeline) else regressor
            if isinstance(last, BaseEstimator) and get_tags(last).target_tags.positive_only:
                return True
            objectives += [getattr(last, name, None) for name in ("objective", "loss", "criterion")]
        return any(objective in (*_COUNT_OBJECTIVES, "gamma") for objective in objectives)

    @property
    def aim(self) -> float | None:
        """The quantile level that a single regressor estimates, or None for the mean."""
        if not self._uses_lightgbm or (self.fits_any_level and self._task.objective == "squared"):
            return None
        if self._objective == "quantile":
            return float(self._given.get("alpha", 0.5))
        return 0.5 if self._objective in _MEDIAN_OBJECTIVES else None

    def has_room(self, previous: list[Any]) -> bool:
        """Tell whether an update may add trees to the previous ones, or has to start afresh."""
        # LightGBM cannot continue a random forest, which is an average and not a sum.
        if not self._uses_lightgbm or self._given.get("boosting") in ("rf", "random_forest"):
            return False
        added = self._settings["max_updates"] * self._update_share
        return len(previous[0]) <= (1 + added) * self._rounds

    def fit(
        self,
        features: np.ndarray,
        labels: np.ndarray,
        schema: Schema,
        levels: list[float | None],
        deadline: Deadline,
        previous: list[Any] | None,
    ) -> list[Any]:
        """Fit one regressor for each quantile level, where None stands for the mean.

        The first columns of ``features [row, feature]`` are the known, past and static covariates.
        LightGBM adds its trees to ``previous`` ones, which must pass ``has_room``.
        """
        if not len(labels):
            raise ValueError("No series is long enough to learn from.")
        if self.fits_amounts:
            labels = labels.clip(0 if self._objective in _COUNT_OBJECTIVES else _LEAST_AMOUNT)
        if not self._uses_lightgbm:
            regressor = self._unfitted()
            if getattr(regressor, "random_state", 0) is None:
                regressor.random_state = self._task.seed
            regressor.fit(np.nan_to_num(features), labels)
            return [regressor]
        import lightgbm

        parameters = {
            **_QUICK_TREES,
            "min_data_in_leaf": int(np.clip(_LEAF_SHARE * len(labels), *_LEAF_ROWS)),
            "seed": self._task.seed,
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
            **self._given,
            "num_threads": self._task.threads,
        }
        parameters["force_col_wise"] &= not parameters.get("force_row_wise")
        if self._objective == "gamma":  # Its Newton step is huge in a leaf of tiny values.
            parameters.setdefault("max_delta_step", 1.0)
        rounds = max(int(self._rounds * self._update_share), 1) if previous else self._rounds

        covariates = schema.known + schema.past + schema.static
        categorical = [k for k, feature in enumerate(covariates) if feature.categories is not None]
        data = lightgbm.Dataset(features, labels, categorical_feature=categorical)
        fitted = []
        for number, level in enumerate(levels):
            share = deadline.share(1 / (len(levels) - number))

            def stop_in_time(progress: Any, share: Deadline = share) -> None:
                if share.passed:
                    raise lightgbm.EarlyStopException(progress.iteration, [])

            loss = (
                {"objective": "l2"} if level is None else {"objective": "quantile", "alpha": level}
            )
            if previous:
                data.set_init_score(previous[number].raw_scores(features, self._task.threads))
            booster = lightgbm.train(loss | parameters, data, rounds, callbacks=[stop_in_time])
            text = booster.model_to_string()
            fitted.append(previous[number].followed_by(text) if previous else BoostedTrees(text))
        return fitted

    def _unfitted(self) -> Any:
        """Return a new scikit-learn regressor. A class is given the ``model_hyperparameters``."""
        from sklearn.base import clone

        regressor = self._settings["regressor"]
        if regressor is None:
            regressor = pkgutil.resolve_name(_SCIKIT_LEARN[self._settings["model_name"]])
        if isinstance(regressor, type):
            return regressor(**(self._settings["model_hyperparameters"] or {}))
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
