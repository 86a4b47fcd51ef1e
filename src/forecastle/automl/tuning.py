"""Hyperparameter search. Optuna proposes, and each trial is then a candidate like any other."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from forecastle.errors import check_choice, check_count
from forecastle.models.candidate import Candidate
from forecastle.space import Categorical, Int, Real, Space

_SEARCHERS = {
    "auto": "tpe",
    "bayes": "tpe",
    "tpe": "tpe",
    "random": "random",
    "local_random": "random",
}


@dataclass(frozen=True)
class Tuning:
    trials: int
    searcher: str

    @classmethod
    def checked(cls, given: Any, candidates: Sequence[Candidate]) -> Tuning | None:
        if given is None:
            for candidate in candidates:
                if spaces := _spaces(candidate.hyperparameters):
                    raise ValueError(
                        f'{candidate.name} has a search space for "{next(iter(spaces))}". Pass '
                        'hyperparameter_tune_kwargs="auto" to search it, or give one value.'
                    )
            return None
        options = dict(given) if isinstance(given, Mapping) else {"searcher": given}
        for key in options:
            check_choice(
                "key of hyperparameter_tune_kwargs", key, ("num_trials", "searcher", "scheduler")
            )
        check_choice("searcher", searcher := options.get("searcher", "auto"), _SEARCHERS)
        if not searched(candidates):
            raise ValueError(
                "hyperparameter_tune_kwargs was given, but no model has anything to search. Use "
                "forecastle.space for a hyperparameter's value."
            )
        return cls(check_count("num_trials", options.get("num_trials", 10)), _SEARCHERS[searcher])


def searched(candidates: Sequence[Candidate]) -> dict[str, Mapping[str, Any]]:
    """Return the settings to search for each candidate, with the user's or the default spaces."""
    given = {
        candidate.name: candidate.hyperparameters
        for candidate in candidates
        if _spaces(candidate.hyperparameters)
    }
    merged = {
        candidate.name: {**candidate.traits.search_space, **candidate.hyperparameters}
        for candidate in candidates
    }
    return given or {name: settings for name, settings in merged.items() if _spaces(settings)}


def searched_model(name: str) -> str:
    """Return the name of the model that a trial belongs to. Any other name is unchanged."""
    return re.sub(r"/T\d+$", "", name)


class Study:
    """One candidate's trials. They are asked for one at a time, so that a seed repeats them."""

    def __init__(
        self, base: Candidate, settings: Mapping[str, Any], tuning: Tuning, seed: int
    ) -> None:
        import optuna

        self._base, self._settings, self.left = base, settings, tuning.trials
        samplers = optuna.samplers
        sampler = (
            samplers.TPESampler(seed=seed, n_startup_trials=max(tuning.trials // 3, 3))
            if tuning.searcher == "tpe"
            else samplers.RandomSampler(seed)
        )
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            self._study = optuna.create_study(direction="maximize", sampler=sampler)
        finally:
            optuna.logging.set_verbosity(verbosity)
        # The first trial has the default settings.
        self._study.enqueue_trial({k: _first_draw(space) for k, space in _spaces(settings).items()})

    def ask(self) -> Candidate:
        self._trial = trial = self._study.ask()
        self.left -= 1
        values = _replace_spaces(self._settings, lambda name, space: _suggest(trial, name, space))
        return replace(
            self._base,
            name=f"{self._base.name}/T{trial.number + 1}",
            hyperparameters=values,
            optional=False,
        )

    def tell(self, score: float | None) -> None:
        from optuna.trial import TrialState

        usable = score is not None and math.isfinite(score)
        self._study.tell(
            self._trial, score if usable else None, None if usable else TrialState.FAIL
        )


def _suggest(trial: Any, name: str, space: Space) -> Any:
    """Draw a value from a space. A choice is drawn by position, since it may be of any type."""
    match space:
        case Categorical(choices=choices):
            return choices[trial.suggest_categorical(name, list(range(len(choices))))]
        case Int():
            return trial.suggest_int(name, int(space.lower), int(space.upper), log=space.log)
        case Real():
            return trial.suggest_float(name, space.lower, space.upper, log=space.log)
    raise ValueError(f'The space of "{name}" must be a Real, Int, Categorical or Bool.')


def _first_draw(space: Space) -> Any:
    """Return what Optuna must draw for ``_suggest`` to give the space's default."""
    return 0 if isinstance(space, Categorical) else space.default


def _replace_spaces(
    settings: Mapping[str, Any], value_of: Callable[[str, Space], Any], prefix: str = ""
) -> dict[str, Any]:
    result = dict(settings)
    for key, value in settings.items():
        if isinstance(value, Space):
            result[key] = value_of(f"{prefix}{key}", value)
        elif isinstance(value, Mapping):
            result[key] = _replace_spaces(value, value_of, f"{prefix}{key}.")
    return result


def _spaces(settings: Mapping[str, Any]) -> dict[str, Space]:
    found: dict[str, Space] = {}
    _replace_spaces(settings, found.setdefault)
    return found
