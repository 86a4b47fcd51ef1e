"""The arguments of ``fit``, merged with their preset and checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from forecastle.automl import presets
from forecastle.automl.candidates import free_name, list_candidates, variants
from forecastle.automl.tuning import Search, plan_searches
from forecastle.compat.autogluon import translated
from forecastle.ensemble.fitting import check_method
from forecastle.ensemble.plan import EnsemblePlan
from forecastle.errors import check_choice, check_count, option
from forecastle.evaluation.splits import ALIGNMENTS
from forecastle.fitted import Fitted
from forecastle.models.candidate import Candidate

DEFAULT_SEED = 123  # as in AutoGluon
# With more than 5 windows, models are trained only 3 times, since further training costs more than
# it reveals.
_FEW_WINDOWS, _TRAININGS = 5, 3
_REPLACED_BY_SPLITTER = ("tuning_data", "num_val_windows", "val_step_size", "val_alignment")
_MODEL_SETS = {
    "default": "best_quality",
    "light": "medium_quality",
    "very_light": "fast_training",
    "experimental": "best_quality",
}


@dataclass(frozen=True)
class Plan:
    """What a fit is to do: its models and ensembles, its validation, and its limits."""

    candidates: list[Candidate]
    ensembles: list[EnsemblePlan]
    searches: dict[str, Search]  # by the name of the candidate
    windows: int | None  # None chooses the number from the data, and 0 means no validation
    step: int | None
    refit_every: int | str | None
    refit_full: bool | None
    seed: int
    time_limit: float | None
    alignment: str  # of the validation windows
    budget: int | None  # the values that validation may read, if the windows are automatic
    trainings: int | None  # the training rounds in validation, if the windows are automatic
    latency_tolerance: float  # the share of error that a much quicker forecast is worth
    train_budget: float | None  # estimated seconds for networks, if there is no time limit
    splitter: Any  # the user's own source of validation windows
    num_added: int  # the number of the user's additional models, which come last
    better_preset: str | None  # the next one, if a built-in preset chose the models

    @property
    def refits(self) -> bool:
        """Whether the validated models go on to learn the whole history."""
        return self.refit_full is not False

    def refit_interval(self, windows: int) -> int | None:
        """Return the number of windows between trainings, or None to train only once.

        With "auto", a preset may fix the number of trainings. Otherwise models are trained before
        every window, or three times if there are many automatic windows.
        """
        if isinstance(self.refit_every, str):
            if self.trainings is not None and self.windows is None:
                return max(math.ceil(windows / self.trainings), 1)
            return 1 if self.windows or windows <= _FEW_WINDOWS else math.ceil(windows / _TRAININGS)
        return self.refit_every

    @classmethod
    def checked(cls, arguments: Mapping[str, Any]) -> Plan:
        """Check the arguments of ``fit``. One that is absent or None is left to the preset."""
        given = {name: value for name, value in arguments.items() if value is not None}
        for name in _REPLACED_BY_SPLITTER:
            if name in given and "splitter" in given:
                raise ValueError(
                    "The splitter chooses the validation windows. "
                    f"Pass splitter or {name}, not both."
                )
        preset = presets.load_preset(preset_name := given.get("presets", presets.DEFAULT))
        better_preset = presets.next_preset(preset_name)
        if "hyperparameters" in given:
            preset = {key: value for key, value in preset.items() if key in presets.FIT_KEYS}
            better_preset = None
        options = preset | given
        models = options.get("hyperparameters", presets.DEFAULT)
        if isinstance(models, str):
            models = presets.load_preset(_MODEL_SETS.get(models, models))["hyperparameters"]
        chosen = list_candidates(models, options.get("excluded_model_types"))
        if not (candidates := _with_additional(chosen, options)):
            raise ValueError(
                "There is no model to fit. Check hyperparameters and excluded_model_types."
            )
        searches = plan_searches(options.get("hyperparameter_tune_kwargs"), candidates)

        windows = options.get("num_val_windows", "auto")
        layers: tuple[int, ...] = ()
        if isinstance(windows, tuple | list):
            layers = tuple(check_count("num_val_windows", count) for count in windows)
            windows = sum(layers)
        windows = None if windows == "auto" else check_count("num_val_windows", windows, least=0)
        has_choice = len(candidates) > 1 or searches
        if options.get("skip_model_selection"):
            if has_choice:
                raise ValueError(
                    "skip_model_selection=True fits one model without comparing it to any other, "
                    "so hyperparameters must hold exactly one, and no search space."
                )
            windows = 0
        elif windows is None and not has_choice:
            windows = 1

        # Here, unlike elsewhere, None has a meaning of its own: never refit between windows.
        every = arguments.get("refit_every_n_windows", "auto")
        if every == "auto":
            every = preset.get("refit_every_n_windows", every)
        if every not in (None, "auto"):
            every = check_count("refit_every_n_windows", every)
        step, alignment = options.get("val_step_size"), options.get("val_alignment", "auto")
        check_choice("value for val_alignment", alignment, ALIGNMENTS)
        return cls(
            candidates=candidates,
            ensembles=_ensembles(options, candidates, layers),
            searches=searches,
            windows=windows,
            step=None if step is None else check_count("val_step_size", step),
            refit_every=every,
            refit_full=options.get("refit_full"),
            seed=check_count("random_seed", given.get("random_seed", DEFAULT_SEED), least=0),
            time_limit=check_time_limit(options.get("time_limit")),
            alignment=alignment,
            trainings=options.get("val_trainings"),
            train_budget=options.get("train_budget"),
            latency_tolerance=float(options.get("forecast_slack", 0.0)),
            budget=options.get("val_budget") if windows is None else None,
            splitter=given.get("splitter"),
            num_added=len(candidates) - len(chosen),
            better_preset=better_preset,
        )


def _with_additional(candidates: list[Candidate], options: Mapping[str, Any]) -> list[Candidate]:
    """Append the ``additional_models``, to which ``excluded_model_types`` does not apply."""
    added = options.get("additional_models")
    return list_candidates({} if added is None else added, None, "additional_models", candidates)


def plan_for_backtest(fitted: Fitted | None, arguments: Mapping[str, Any]) -> Plan:
    """Return the plan for each fit of a backtest, given the arguments that are meant for ``fit``.

    A fitted predictor's own models are tested, unless the arguments choose or validate others.
    """
    choosing = {"presets", *presets.FIT_KEYS} - {"refit_every_n_windows", "additional_models"}
    for name in arguments:
        check_choice(
            "argument of fit", name, (*presets.FIT_KEYS, "presets", "random_seed", "cluster")
        )
    plan = Plan.checked({"random_seed": fitted and fitted.seed, **arguments})
    if fitted is None or any(arguments.get(name) is not None for name in choosing):
        return plan
    fitted_models = [
        model.candidate.with_saved_inputs(model.state)
        for name, model in fitted.models.items()
        if name not in fitted.originals
    ]
    return replace(
        plan,
        candidates=_with_additional(fitted_models, arguments),
        ensembles=list(fitted.ensemble_plans),
        windows=max(len(fitted.windows), int(plan.num_added > 0)),  # Added models must be compared.
        refit_every=math.ceil(len(fitted.windows) / 2) or 1,
        time_limit=fitted.time_limit,
        latency_tolerance=fitted.latency_tolerance,
    )


def check_time_limit(seconds: Any) -> float | None:
    """Return a time limit in seconds, or None if there is no limit."""
    if seconds is None or seconds == math.inf:
        return None
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real) or not float(seconds) > 0:
        raise ValueError(
            f"{option('time_limit')} must be a positive number of seconds, got {seconds!r}."
        )
    return float(seconds)


def _ensembles(
    options: Mapping[str, Any], candidates: list[Candidate], windows: tuple[int, ...]
) -> list[EnsemblePlan]:
    """Plan the ensembles of each layer. ``windows`` holds each layer's count, if there are any."""
    if not options.get("enable_ensemble", True):
        return []
    count = len(windows) or 1
    layers = options.get("ensemble_hyperparameters", [{"Weighted": {}}] * count)
    layers = layers if isinstance(layers, list | tuple) else [layers]
    if len(layers) != count:
        raise ValueError(
            f"ensemble_hyperparameters has {len(layers)} layers, so num_val_windows must give "
            "as many numbers of windows, such as (3, 2) for two."
        )
    plans, taken = [], [candidate.name for candidate in candidates]
    for layer, methods in enumerate(layers):
        for key, given in variants(methods, "ensemble_hyperparameters"):
            settings = translated(str(key), given, {})
            method = check_method(key, settings)
            suffix = f"_L{layer + 2}" if layer else ""
            taken.append(name := free_name(f"{method}Ensemble{suffix}", taken))
            plans.append(EnsemblePlan(name, method, settings, layer, windows))
    return plans
