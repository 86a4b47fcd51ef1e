"""The arguments of ``fit``, merged with their preset and checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from forecastle.automl import presets
from forecastle.automl.candidates import free_name, list_candidates, variants
from forecastle.automl.tuning import Tuning
from forecastle.compat.autogluon import translated
from forecastle.ensemble.fitting import check_method
from forecastle.ensemble.plan import EnsemblePlan
from forecastle.errors import check_choice, check_count, option
from forecastle.evaluation.splits import ALIGNMENTS
from forecastle.models.candidate import Candidate

DEFAULT_SEED = 123  # as in AutoGluon
_FEW_WINDOWS, _TRAININGS = 5, 3  # training before each of many windows costs more than it tells
# These are for a preset's own models, and not for a user's.
_FOR_OWN_MODELS = (
    "val_budget",
    "val_trainings",
    "train_budget",
    "forecast_slack",
    "search_winners",
)
_MODEL_SETS = {
    "default": "best_quality",
    "light": "medium_quality",
    "very_light": "fast_training",
    "experimental": "best_quality",
}


@dataclass(frozen=True)
class Plan:
    candidates: list[Candidate]
    ensembles: list[EnsemblePlan]
    tuning: Tuning | None
    windows: int | None  # None leaves the number to the data, and 0 means no validation
    step: int | None
    refit_every: int | str | None
    refit_full: bool | None
    seed: int
    time_limit: float | None
    alignment: str = "auto"  # of the validation windows
    budget: int | None = None  # the values that validation may read, if the windows are left to us
    trainings: int | None = None  # likewise, the windows before which models learn
    latency_tolerance: float = 0.0  # the share of error that a much quicker forecast is worth
    train_budget: float | None = None  # estimated seconds for networks, if there is no time limit
    search_winners: bool = False  # with what is left of a time limit

    def refit_interval(self, windows: int) -> int | None:
        """Left to us, models learn before each of a few windows, and before three of many."""
        if isinstance(self.refit_every, str):
            if self.trainings is not None and self.windows is None:
                return max(math.ceil(windows / self.trainings), 1)
            return 1 if self.windows or windows <= _FEW_WINDOWS else math.ceil(windows / _TRAININGS)
        return self.refit_every

    @classmethod
    def checked(cls, preset: Any, seed: int | None, **given: Any) -> Plan:
        """``given`` holds the other arguments of ``fit``. None leaves one to the preset."""
        options = presets.load_preset(presets.DEFAULT if preset is None else preset)
        if given["hyperparameters"] is not None:
            options = {k: v for k, v in options.items() if k not in _FOR_OWN_MODELS}
        own = options.get("refit_every_n_windows", "auto")
        options |= {key: value for key, value in given.items() if value is not None}
        models = options.get("hyperparameters", presets.DEFAULT)
        if isinstance(models, str):
            models = presets.load_preset(_MODEL_SETS.get(models, models))["hyperparameters"]
        candidates = list_candidates(models, options.get("excluded_model_types"))
        tuning = Tuning.checked(options.get("hyperparameter_tune_kwargs"), candidates)

        windows = options.get("num_val_windows", "auto")
        layers: tuple[int, ...] = ()
        if isinstance(windows, tuple | list):
            layers = tuple(check_count("num_val_windows", each) for each in windows)
            windows = sum(layers)
        windows = None if windows == "auto" else check_count("num_val_windows", windows, least=0)
        if options.get("skip_model_selection"):
            if len(candidates) > 1 or tuning is not None:
                raise ValueError(
                    "skip_model_selection=True fits one model without comparing it to any other, "
                    "so hyperparameters must hold exactly one, and no search space."
                )
            windows = 0
        elif windows is None and len(candidates) == 1 and tuning is None:
            windows = 1

        # Here, unlike elsewhere, None has a meaning of its own: never refit between windows.
        every = given["refit_every_n_windows"]
        every = own if every == "auto" else every
        step, alignment = options.get("val_step_size"), options.get("val_alignment", "auto")
        check_choice("value for val_alignment", alignment, ALIGNMENTS)
        return cls(
            candidates=candidates,
            ensembles=_ensembles(options, candidates, layers)
            if options.get("enable_ensemble", True)
            else [],
            tuning=tuning,
            windows=windows,
            step=None if step is None else check_count("val_step_size", step),
            refit_every=every
            if every in (None, "auto")
            else check_count("refit_every_n_windows", every),
            refit_full=options.get("refit_full"),
            seed=DEFAULT_SEED if seed is None else check_count("random_seed", seed, least=0),
            time_limit=check_time_limit(options.get("time_limit")),
            alignment=alignment,
            trainings=options.get("val_trainings"),
            train_budget=options.get("train_budget"),
            search_winners=bool(options.get("search_winners")),
            latency_tolerance=float(options.get("forecast_slack", 0.0)),
            budget=options.get("val_budget") if windows is None else None,
        )


def check_time_limit(seconds: Any) -> float | None:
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
    layers = options.get("ensemble_hyperparameters", [{"Weighted": {}}] * max(len(windows), 1))
    layers = layers if isinstance(layers, list | tuple) else [layers]
    if len(layers) != max(len(windows), 1):
        raise ValueError(
            f"ensemble_hyperparameters has {len(layers)} layers, so num_val_windows must give "
            "as many numbers of windows, such as (3, 2) for two."
        )
    plans: list[EnsemblePlan] = []
    for layer, methods in enumerate(layers):
        wanted = [
            (check_method(key, own := translated(str(key), settings, {})), own)
            for key, settings in variants(methods, "ensemble_hyperparameters")
        ]
        for method, settings in wanted:
            # Alone, plain forward selection goes by the name that AutoGluon's users know it by.
            stem = "Weighted" if method == "Greedy" and "Weighted" not in dict(wanted) else method
            taken = [each.name for each in candidates] + [each.name for each in plans]
            suffix = f"_L{layer + 2}" if layer else ""
            name = free_name(f"{stem}Ensemble{suffix}", taken)
            plans.append(EnsemblePlan(name, method, settings, layer, windows))
    return plans
