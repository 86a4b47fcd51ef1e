"""The models that a fit will try, from the ``hyperparameters`` argument."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from forecastle import log
from forecastle.compat import autogluon
from forecastle.errors import check_choice
from forecastle.models.base import Model
from forecastle.models.candidate import Candidate
from forecastle.models.registry import is_built_in, resolve_model
from forecastle.transforms.scaling import SCALERS


def list_candidates(hyperparameters: Any, excluded: Iterable[Any] | None) -> list[Candidate]:
    excluded = [excluded] if isinstance(excluded, str) else list(excluded or ())
    left_out = [resolve_model(key) for key in excluded if key not in autogluon.ABSENT_MODELS]
    candidates: dict[str, Candidate] = {}
    for key, settings in variants(hyperparameters, "hyperparameters"):
        if key in autogluon.ABSENT_MODELS:
            log.note(f"{key} is left out, since Forecastle does not have it.", warn=True)
            continue
        if type(key).__module__.startswith("statsforecast."):
            naming = {"name": str(key), **settings.get("ag_args", {})}
            key, settings = "StatsForecast", {**settings, "model": key, "ag_args": naming}
        if (kind := resolve_model(key)) in left_out:
            continue
        if is_built_in(kind):
            settings = autogluon.translated(kind.__name__, settings, kind.defaults)
        scaler = None if is_built_in(kind) else _target_scaler(kind, settings)
        naming = dict(settings.pop("ag_args", {}))
        for option in naming:
            check_choice("ag_args key", option, ("name", "name_prefix", "name_suffix", "optional"))
        stem = naming.get("name") or "".join(
            (naming.get("name_prefix", ""), kind.__name__, naming.get("name_suffix", ""))
        )
        name = free_name(stem, candidates)
        candidates[name] = Candidate(name, kind, settings, bool(naming.get("optional")), scaler)
    if not candidates:
        raise ValueError(
            "There is no model to fit. Check hyperparameters and excluded_model_types."
        )
    return list(candidates.values())


def _target_scaler(kind: type[Model], settings: dict[str, Any]) -> str | None:
    """It is applied around a user's model, unless that declares a setting of this name."""
    if settings.get("target_scaler") not in SCALERS or "target_scaler" in kind.defaults:
        return None
    return str(settings.pop("target_scaler") if kind.defaults else settings["target_scaler"])


def variants(by_key: Any, argument: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Unfold ``{key: settings or a list of settings}``."""
    if not isinstance(by_key, Mapping):
        raise ValueError(f"{argument} must be a dict of names and their settings, got {by_key!r}.")
    for key, value in by_key.items():
        for settings in value if isinstance(value, list | tuple) else [value]:
            if not isinstance(settings, Mapping):
                raise ValueError(
                    f'{argument}["{key}"] must be a dict or a list of dicts, got {settings!r}. '
                    "Pass {} for the defaults."
                )
            yield key, dict(settings)


def free_name(stem: str, taken: Iterable[str]) -> str:
    names, name, number = set(taken), stem, 1
    while name in names:
        number += 1
        name = f"{stem}_{number}"
    return name
