"""Presets: TOML files that hold default arguments for ``fit``."""

from __future__ import annotations

import itertools
import os
import tomllib
from pathlib import Path
from typing import Any

from forecastle.errors import check_choice, unknown_name
from forecastle.places import local_path

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the presets inside the package; a checkout keeps them beside src/.
FOLDER = (
    _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parents[1] / "presets"
)
_SHORT = {
    "fast": "fast_training",
    **{name: f"{name}_quality" for name in ("medium", "high", "best")},
    **{f"{name[0]}q": f"{name}_quality" for name in ("medium", "high", "best")},
    **dict.fromkeys(("experimental", "experimental_quality"), "best_quality"),
}
# The arguments of ``fit`` that a preset may hold.
FIT_KEYS = (
    "hyperparameters",
    "additional_models",
    "hyperparameter_tune_kwargs",
    "excluded_model_types",
    "time_limit",
    "ensemble_hyperparameters",
    "enable_ensemble",
    "skip_model_selection",
    "refit_full",
    "num_val_windows",
    "val_step_size",
    "refit_every_n_windows",
    "val_alignment",
)
# These tune the planner for a preset's own models, and do not apply to a user's.
PLANNER_KEYS = ("val_budget", "val_trainings", "train_budget", "forecast_slack")
DEFAULT = "medium_quality"
_RISING = ("instant", DEFAULT, "high_quality", "best_quality")


def next_preset(name: object) -> str | None:
    """Return the built-in preset that is one step more accurate than this one, if there is one."""
    better = dict(itertools.pairwise(_RISING), fast_training="high_quality")
    return better.get(_SHORT.get(str(name), str(name)))


def load_preset(name: str | os.PathLike[str] | list[Any]) -> dict[str, Any]:
    """Load a built-in preset by name or a user's by path. In a list, later ones override."""
    if isinstance(name, list | tuple):
        return {key: value for part in name for key, value in load_preset(part).items()}
    built_in = {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}
    path = built_in.get(_SHORT.get(str(name), str(name))) or local_path(str(name))
    if not path.is_file():
        if path.suffix == ".toml":
            raise FileNotFoundError(f'There is no preset file "{path}".')
        raise ValueError(unknown_name("preset", name, built_in))
    try:
        preset = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f'The preset "{path}" is not valid TOML: {error}') from None
    for key in preset:
        check_choice("preset key", key, FIT_KEYS + PLANNER_KEYS)
    return preset
