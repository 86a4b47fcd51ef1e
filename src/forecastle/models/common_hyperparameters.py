"""Hyperparameters that every built-in model takes, since they only change what it is shown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from forecastle.errors import check_choice, check_count
from forecastle.models.traits import EVENTS, REGRESSION
from forecastle.space import Space
from forecastle.transforms.covariates import DateFeature


@dataclass(frozen=True)
class CommonHyperparameters:
    covariate_regressor: str | None = None
    disable_effects: bool = False
    disable_known_covariates: bool = False
    disable_past_covariates: bool = False
    disable_static_features: bool = False
    date_features: Sequence[DateFeature] | None = None
    differences: Sequence[int] | None = None
    max_num_items: int | None = None
    use_fallback_model: bool = True
    target_scaler: str | None = None  # for a user's model; the others scale their own windows

    def check(self) -> None:
        """Raise an error for an invalid value. Search spaces are not checked."""
        fixed = {name: value for name, value in vars(self).items() if not isinstance(value, Space)}
        regressor = fixed.get("covariate_regressor")
        check_choice("covariate_regressor", regressor, (None, EVENTS, REGRESSION))
        for lag in fixed.get("differences") or ():
            check_count("A lag in differences", lag)
        for feature in fixed.get("date_features") or ():
            named = isinstance(getattr(pd.DatetimeIndex, str(feature), None), property)
            if not callable(feature) and not named:
                raise ValueError(
                    f'date_features takes functions, and names such as "month"; got {feature!r}.'
                )

    @property
    def hidden(self) -> frozenset[str]:
        """The kinds of covariate that the model does not get."""
        kinds = {
            "known": self.disable_known_covariates,
            "past": self.disable_past_covariates,
            "static": self.disable_static_features,
        }
        return frozenset(kind for kind, disabled in kinds.items() if disabled)
