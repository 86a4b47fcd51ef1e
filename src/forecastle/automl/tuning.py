"""Hyperparameter search. Optuna proposes, and each trial is then a candidate like any other."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from forecastle.errors import check_choice, check_count
from forecastle.models.candidate import Candidate
from forecastle.space import Categorical, Int, Real, Space

_SEARCHERS = ("auto", "bayes", "tpe", "random", "local_random")  # the first three mean TPE


@dataclass(frozen=True)
class Search:
    """How to tune one candidate."""

    settings: Mapping[str, Any]  # its hyperparameters, of which some are spaces
    trials: int
    is_random: bool


def plan_searches(given: Any, candidates: Sequence[Candidate]) -> dict[str, Search]:
    """Check ``hyperparameter_tune_kwargs``, and return the search of each candidate that has one.

    If the user has given no space at all, the models search their built-in ones.
    """
    with_spaces = [candidate for candidate in candidates if _spaces(candidate.hyperparameters)]
    if given is None:
        for candidate in with_spaces:
            name, *_ = _spaces(candidate.hyperparameters)
            raise ValueError(
                f'{candidate.name} has a search space for "{name}". Pass '
                'hyperparameter_tune_kwargs="auto" to search it, or give one value.'
            )
        return {}
    options = given if isinstance(given, Mapping) else {"searcher": given}
    for key in options:
        check_choice(
            "key of hyperparameter_tune_kwargs", key, ("num_trials", "searcher", "scheduler")
        )
    check_choice("searcher", searcher := options.get("searcher", "auto"), _SEARCHERS)
    trials, searches = check_count("num_trials", options.get("num_trials", 10)), {}
    for candidate in with_spaces or candidates:
        built_in = {} if with_spaces else candidate.traits.search_space
        if _spaces(settings := {**built_in, **candidate.hyperparameters}):
            searches[candidate.name] = Search(settings, trials, "random" in searcher)
    if not searches:
        raise ValueError(
            "hyperparameter_tune_kwargs was given, but no model has anything to search. Use "
            "forecastle.space for a hyperparameter's value."
        )
    return searches


def searched_model(name: str) -> str:
    """Return the name of the model that a trial belongs to. Any other name is unchanged."""
    return re.sub(r"/T\d+$", "", name)


class Study:
    """One candidate's trials. They are asked for one at a time, so that a seed repeats them."""

    def __init__(self, base: Candidate, search: Search, seed: int) -> None:
        import optuna
        from optuna.samplers import RandomSampler, TPESampler

        self._base, self._settings, self.left = base, search.settings, search.trials
        sampler = (
            RandomSampler(seed)
            if search.is_random
            else TPESampler(seed=seed, n_startup_trials=max(search.trials // 3, 3))
        )
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            self._study = optuna.create_study(direction="maximize", sampler=sampler)
        finally:
            optuna.logging.set_verbosity(verbosity)
        # The first trial has the default settings. The default of a choice is at position 0.
        self._study.enqueue_trial(
            {
                name: 0 if isinstance(space, Categorical) else space.default
                for name, space in _spaces(search.settings).items()
            }
        )

    def ask(self) -> Candidate:
        """Return the candidate of the next trial."""
        self._trial = trial = self._study.ask()
        self.left -= 1
        values = _replace_spaces(self._settings, partial(_suggest, trial))
        return replace(
            self._base,
            name=f"{self._base.name}/T{trial.number + 1}",
            hyperparameters=values,
            optional=False,
        )

    def tell(self, score: float | None) -> None:
        """Report the score of the last trial, which is None if it failed."""
        from optuna.trial import TrialState

        if score is not None and math.isfinite(score):
            self._study.tell(self._trial, score)
        else:
            self._study.tell(self._trial, state=TrialState.FAIL)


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


def _replace_spaces(
    settings: Mapping[str, Any], value_of: Callable[[str, Space], Any], prefix: str = ""
) -> dict[str, Any]:
    """Replace each space by a value. One in a nested dict has a name such as "outer.inner"."""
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
