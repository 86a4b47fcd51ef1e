"""Fit an ensemble by name, and score it on rows that its weights have not seen."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.forecast import Forecast
from forecastle.ensemble.blend import Blend, Combiner, Median, PerformanceWeighted, SimpleAverage
from forecastle.ensemble.greedy import Greedy, PerItemGreedy
from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.ensemble.stacker import LinearStacker
from forecastle.ensemble.tabular import PerQuantileTabular, Tabular
from forecastle.ensemble.weighted import Weighted
from forecastle.ensemble.young_series import YoungSeries
from forecastle.errors import check_choice, check_count, unknown_name
from forecastle.postprocess.calibration import Calibration
from forecastle.resources import Deadline

COMBINERS: dict[str, type[Combiner]] = {
    kind.__name__: kind
    for kind in (
        Weighted,
        Greedy,
        PerItemGreedy,
        LinearStacker,
        Median,
        SimpleAverage,
        PerformanceWeighted,
        Tabular,
        PerQuantileTabular,
    )
}
_CHOICES = {
    "calibrate": ("auto", True, False),
    "isotonization": ("sort",),
    "weight_scheme": tuple(PerformanceWeighted.powers),
    "weights_per": ("m", "mq", "mt", "mtq"),
}
_FAILED = 10  # a member has failed if its loss is this many times the median member's
# The share of the remaining time that each stage may use. Calibration needs the rest.
_PREPARING, _ALL_ROWS, _FOLDS = 0.6, 0.3, 0.8


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A fitted ensemble: a blend of its members, and the calibration of that blend."""

    blend: Blend
    calibration: Calibration | None = None
    below: Mapping[str, Ensemble] | None = None  # the blend's members, in a later layer of a stack
    young: YoungSeries | None = None

    @property
    def models(self) -> tuple[str, ...]:
        """The names of all the models that the ensemble needs."""
        return tuple(dict.fromkeys([*self.blended, *([self.young.model] if self.young else [])]))

    @property
    def blended(self) -> tuple[str, ...]:
        """The models whose forecasts ``combine`` needs."""
        if self.below is None:
            return self.blend.members
        return tuple(dict.fromkeys(name for lower in self.below.values() for name in lower.blended))

    def of_copies(self, suffix: str) -> Ensemble:
        """Return the same ensemble of the models whose names have this suffix added."""
        if self.below is not None:
            return replace(
                self, below={k: lower.of_copies(suffix) for k, lower in self.below.items()}
            )
        members = tuple(name + suffix for name in self.blend.members)
        young = self.young and replace(self.young, model=self.young.model + suffix)
        return replace(self, blend=replace(self.blend, members=members), young=young)

    def at(self, steps: np.ndarray, levels: np.ndarray) -> Ensemble:
        """Adapt the ensemble to other steps and levels, as ``Blend.at`` does."""
        calibration, below = self.calibration, self.below
        if calibration is not None:
            calibration = replace(calibration, stretch=calibration.stretch[:, steps][..., levels])
        if below is not None:
            below = {name: lower.at(steps, levels) for name, lower in below.items()}
        return Ensemble(self.blend.at(steps, levels), calibration, below)

    def combine(self, forecasts: Mapping[str, Forecast], ids: pd.Index) -> Forecast:
        if self.below is not None:
            forecasts = {name: lower.combine(forecasts, ids) for name, lower in self.below.items()}
        forecast = self.blend.combine(forecasts, ids)
        return forecast if self.calibration is None else self.calibration.apply(forecast)


def check_method(name: object, settings: Mapping[str, Any]) -> str:
    """Check an ensemble's name and hyperparameters, and return the name of its method."""
    if (method := str(name).removesuffix("Ensemble")) not in COMBINERS:
        raise ValueError(unknown_name("ensemble", name, COMBINERS))
    for key, value in settings.items():
        check_choice(
            f"{method} hyperparameter", key, [*COMBINERS[method].defaults, "isotonization"]
        )
        if key in ("ensemble_size", "num_bags", "max_epochs"):
            check_count(key, value)
        elif key in _CHOICES:
            check_choice(f"value for {key}", value, _CHOICES[key])
        elif key == "model_name" and value != "GBM":
            log.note(f'{method} uses LightGBM, and not "{value}".', warn=True)
        elif key == "shrinkage" and value != "auto" and not 0 <= float(value) <= 1:
            raise ValueError(f'shrinkage must be "auto" or lie between 0 and 1, got {value!r}.')
    return method


def fit_ensemble(
    method: str, settings: Mapping[str, Any], validation: OutOfFold, deadline: Deadline, seed: int
) -> tuple[Ensemble, Forecast]:
    """Fit an ensemble on all rows, and return it with its cross-validated forecast.

    In that forecast, each fold is predicted by an ensemble that was fitted on the other folds.
    """
    if {**COMBINERS[method].defaults, **settings}.get("detect_and_ignore_failures"):
        losses = validation.member_losses()
        has_failed = losses > _FAILED * np.median(losses)
        validation = validation.only(list(itertools.compress(validation.names, ~has_failed)))
    combiner = COMBINERS[method](validation, settings, seed)
    combiner.prepare(deadline.share(_PREPARING))
    fold = validation.folds(combiner.prefers_window_folds)
    blend = combiner.fit(np.ones(len(fold), bool), deadline.share(_ALL_ROWS))

    unseen = validation.stacked[validation.names[0]].copy()
    for number in range(fold.max() + 1):
        held = fold == number
        # With a single row there is nothing else to learn from, so the average stands in.
        learner = SimpleAverage(validation, {}, seed) if held.all() else combiner
        fold_blend = learner.fit(~held, deadline.share(_FOLDS / (fold.max() + 1 - number)))
        parts = {name: validation.stacked[name].take(held) for name in fold_blend.members}
        unseen.put(held, fold_blend.combine(parts, validation.ids[held]))

    wanted = combiner.settings["calibrate"]
    if not wanted or (wanted == "auto" and deadline.passed):
        return Ensemble(blend), unseen
    calibration = Calibration.fit(unseen, validation.actual, len(validation.holdouts))
    calibrated = _calibrate_by_folds(unseen, validation).clip(*validation.bounds)
    return Ensemble(blend, calibration), calibrated


def _calibrate_by_folds(forecast: Forecast, validation: OutOfFold) -> Forecast:
    """Calibrate each fold of a forecast by the errors of the other folds."""
    fold, result = validation.folds(prefer_windows=True), forecast.copy()
    for held in (fold == number for number in range(fold.max() + 1)):
        if not held.all():
            calibration = Calibration.fit(
                forecast.take(~held), validation.actual[~held], len(set(validation.window[~held]))
            )
            result.put(held, calibration.apply(forecast.take(held)))
    return result
