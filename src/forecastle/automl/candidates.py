"""The models that a fit will try, from the ``hyperparameters`` argument."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from forecastle import log
from forecastle.compat import autogluon
from forecastle.errors import check_choice
from forecastle.models.candidate import Candidate
from forecastle.models.registry import is_built_in, resolve_model
from forecastle.models.statistical.statsforecast_base import StatsForecastModel
from forecastle.transforms.scaling import SCALERS


def list_candidates(
    hyperparameters: Any,
    excluded: Iterable[Any] | None = None,
    argument: str = "hyperparameters",
    earlier: Iterable[Candidate] = (),
) -> list[Candidate]:
    """Return a candidate for each model and variant, after the ``earlier`` ones.

    ``argument`` is the name under which error messages refer to ``hyperparameters``.
    """
    excluded = [excluded] if isinstance(excluded, str) else list(excluded or ())
    left_out = [resolve_model(key) for key in excluded if key not in autogluon.ABSENT_MODELS]
    candidates = {candidate.name: candidate for candidate in earlier}
    for key, settings in variants(hyperparameters, argument):
        if key in autogluon.ABSENT_MODELS:
            log.note(f"{key} is left out, since Forecastle does not have it.", warn=True)
            continue
        if hasattr(key, "forecast") and not isinstance(key, type):  # as StatsForecast's models do
            alias = getattr(key, "alias", type(key).__name__)
            key, settings = "StatsForecast", {"alias": alias, **settings, "model": key}
        if (kind := resolve_model(key)) in left_out:
            continue
        scaler = None
        if is_built_in(kind):
            settings = autogluon.translated(kind.__name__, settings, kind.defaults)
        elif settings.get("target_scaler") in SCALERS and "target_scaler" not in kind.defaults:
            # The scaler is wrapped around a user's model that does not declare this setting.
            scaler = settings.pop("target_scaler") if kind.defaults else settings["target_scaler"]
        naming = dict(settings.pop("ag_args", {}))
        if issubclass(kind, StatsForecastModel):
            naming.setdefault("name", settings.pop("alias", None))
        for option in naming:
            check_choice("ag_args key", option, ("name", "name_prefix", "name_suffix", "optional"))
        stem = naming.get("name") or "".join(
            (naming.get("name_prefix", ""), kind.__name__, naming.get("name_suffix", ""))
        )
        name = free_name(stem, candidates)
        candidates[name] = Candidate(name, kind, settings, bool(naming.get("optional")), scaler)
    return list(candidates.values())


def variants(by_key: Any, argument: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield each key and its settings from ``{key: settings or a list of settings}``."""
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
    """Return the stem, or if that is taken, the first free one of "stem_2", "stem_3" and so on."""
    names, name, number = set(taken), stem, 1
    while name in names:
        number += 1
        name = f"{stem}_{number}"
    return name
