"""Read the settings of LightGBM, and those of XGBoost and CatBoost, for which it stands in."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from forecastle import log
from forecastle.errors import check_choice

# Arguments of ``LGBMRegressor`` that change no forecast, and which ``lightgbm.train`` lacks.
_OF_THE_ESTIMATOR = ("class_weight", "importance_type")
# The names that LightGBM lacks or uses for something else. None means that it has no counterpart.
OTHER_LIBRARIES: dict[str, dict[str, str | None]] = {
    "XGB": {
        "alpha": "lambda_l1",
        "quantile_alpha": "alpha",
        "huber_slope": "alpha",
        "gamma": "min_gain_to_split",
        "min_split_loss": "min_gain_to_split",
        "booster": "boosting",
    },
    "CAT": {
        "iterations": "num_iterations",
        "depth": "max_depth",
        "l2_leaf_reg": "lambda_l2",
        "loss_function": "objective",
        "rsm": "feature_fraction",
        "border_count": "max_bin",
        "variance_power": "tweedie_variance_power",
        "delta": "alpha",
        "boosting_type": None,
        "task_type": None,
    },
}
_XGBOOST_VALUES = {
    "reg:squarederror": "l2",
    "reg:absoluteerror": "l1",
    "reg:pseudohubererror": "huber",
    "reg:quantileerror": "quantile",
    "reg:gamma": "gamma",
    "reg:tweedie": "tweedie",
    "count:poisson": "poisson",
    "gbtree": "gbdt",
}


@functools.cache
def _main_names() -> dict[str, str]:
    """Map each name that the installed LightGBM takes to the main name of that setting."""
    from lightgbm.basic import _ConfigAliases

    aliases = _ConfigAliases._get_all_param_aliases()
    return {alias: name for name in aliases for alias in aliases[name]}


def by_main_name(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Rename LightGBM's aliases, and leave out each None, which asks for the default.

    LightGBM prefers a main name to an alias, so a default of ours would override a user's alias.
    """
    return {
        _main_names().get(name, name): value
        for name, value in settings.items()
        if value is not None
    }


def for_lightgbm(owner: str, library: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of "GBM", "XGB" or "CAT" as LightGBM is to get them.

    LightGBM would pass over a name that it does not know, so that is refused here. Another
    library may well have such a setting, which is then left out with a warning.
    """
    if library in OTHER_LIBRARIES:
        settings = _translated(owner, OTHER_LIBRARIES[library], settings)
    for name in settings:
        check_choice("LightGBM setting", name, [*sorted(_main_names()), *_OF_THE_ESTIMATOR])
    result = by_main_name(settings)
    if result.pop("early_stopping_round", None):
        log.note(f'{owner} ignores "early_stopping_round": trees are not stopped early.')
    return result


def _translated(
    owner: str, renamed: Mapping[str, str | None], settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Rename another library's settings, and leave out those that LightGBM lacks."""
    given, result = dict(settings), {}
    if isinstance(loss := given.get("loss_function"), str):  # such as "Quantile:alpha=0.9"
        given["loss_function"], *arguments = loss.replace(";", ":").split(":")
        for argument in arguments:
            name, _, number = argument.partition("=")
            given[name] = number
    for name, value in given.items():
        if main := _main_names().get(renamed.get(name, name) or ""):
            result[main] = _XGBOOST_VALUES.get(str(value), value)
        else:
            log.note(f'{owner} ignores "{name}", since LightGBM has no such setting.', warn=True)
    result.pop("verbosity", None)  # Each library has its own scale.
    if result.get("num_leaves") == 0:  # To XGBoost, this means no limit.
        del result["num_leaves"]
    if "bagging_fraction" in result:  # The other libraries sample the rows for every tree.
        result.setdefault("bagging_freq", 1)
    return result
