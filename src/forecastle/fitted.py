"""Everything that a fit produces, as immutable data."""

from __future__ import annotations

import traceback
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel
from forecastle.ensemble.fitting import Ensemble
from forecastle.ensemble.plan import EnsemblePlan
from forecastle.errors import check_choice
from forecastle.evaluation.cross_validation import ScoredCells
from forecastle.history.stored import History
from forecastle.io.validation import InputValidator
from forecastle.models.base import State
from forecastle.models.candidate import Candidate
from forecastle.pipelines import Pipelines
from forecastle.postprocess.copula import fit_copula
from forecastle.settings import Limits, Settings
from forecastle.transforms.batch import flag_names
from forecastle.transforms.bounds import Bounds
from forecastle.transforms.cold_start import Neighbours
from forecastle.transforms.preprocessor import Preprocessor

FULL = "_FULL"


def new_stamp() -> str:
    """Return a new id for a version of a fit.

    It is written into tables, and begins with a letter so that no reader takes it for a number.
    pandas 2.3 crashes on a cell that begins like "34e8657909714523".
    """
    return f"v{uuid.uuid4().hex}"


@dataclass(frozen=True)
class Failure:
    """Why a model is not on the leaderboard."""

    reason: str
    cause: str = "error"  # or "time", or "setup" for something that is missing on this machine
    details: str = ""

    @classmethod
    def of(cls, error: BaseException, context: str = "") -> Failure:
        details = "".join(traceback.format_exception(error))
        return cls(f"{context}{type(error).__name__}: {error}", details=details)

    @property
    def skipped(self) -> bool:
        return self.cause != "error"


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """A model's learnt state, with its validation forecasts, its score and its times."""

    candidate: Candidate
    state: State
    forecasts: tuple[Forecast, ...]  # the base forecast of each validation window
    score: float | None
    fit_seconds: float
    predict_seconds: float
    fallbacks: int  # the number of series in the last window that needed the fallback
    refitted: bool  # whether it has learnt from the whole history
    # The state from before the last window, kept if the model may have to forecast that window
    # again.
    window_state: State | None = None


@dataclass(frozen=True, eq=False)
class TrainedEnsemble:
    """An ensemble, with its validation forecasts and its scores."""

    ensemble: Ensemble
    forecasts: tuple[Forecast, ...]
    score: float | None
    fit_seconds: float
    cv_score: float | None = None  # on rows that the weights have not seen


@dataclass(frozen=True, eq=False)
class Fitted:
    """The result of a fit: the settings, the stored history, and every model and ensemble."""

    settings: Settings
    validator: InputValidator
    bounds: Limits
    seed: int
    neighbours: Neighbours
    stored: History | None  # None in a save of the best model alone
    windows: tuple[Fold, ...]
    ensemble_plans: tuple[EnsemblePlan, ...]
    notes: tuple[str, ...]
    fingerprint: str = ""  # of the data and the plan, where a fit may have to be resumed
    models: Mapping[str, TrainedModel] = field(default_factory=dict)
    ensembles: Mapping[str, TrainedEnsemble] = field(default_factory=dict)
    problems: Mapping[str, Failure] = field(default_factory=dict)
    best: str = ""
    reconciliation: str | None = None
    seconds: float = 0.0
    preprocessor: Preprocessor = field(default_factory=Preprocessor)
    window_preprocessor: Preprocessor | None = None  # goes with the models' ``window_state``
    copula: np.ndarray | None = None  # stored only if there is no backtest to estimate it from
    # The name of the original entry of each refitted copy.
    originals: Mapping[str, str] = field(default_factory=dict)
    learnt_rows: int = 0  # the number of training rows, if known
    floored: tuple[int, ...] = ()  # as in ``Bounds``
    latency_tolerance: float = 0.0  # the share of error that a much quicker forecast is worth
    time_limit: float | None = None
    interrupted: bool = False
    # An id that is renewed whenever the forecasts may have changed.
    stamp: str = field(default_factory=new_stamp)

    @cached_property
    def pipelines(self) -> Pipelines:
        settings = self.settings
        return Pipelines(
            self.preprocessor,
            Bounds(*self.bounds, settings.bounds is None, self.floored),
            self.neighbours,
            settings.problem,
            self.reconciliation or settings.reconciliation_methods[0],
            settings.task(self.seed),
        )

    @property
    def entries(self) -> dict[str, TrainedModel | TrainedEnsemble]:
        """The models and the ensembles, which are the rows of the leaderboard."""
        return {**self.models, **self.ensembles}

    def with_validated(self, change: Callable[[Any], Any]) -> Fitted:
        """Apply a change to each model and ensemble that has validation forecasts."""

        def changed(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: change(entry) if entry.forecasts else entry for name, entry in entries.items()
            }

        return replace(self, models=changed(self.models), ensembles=changed(self.ensembles))

    def resolve(self, name: str | None) -> str:
        """Check the name of an entry. None stands for the best one."""
        if name is not None:
            check_choice("model", name, self.entries)
        return name or self.best

    def original(self, name: str) -> str:
        """Return the entry that this one is a refitted copy of, or else its own name."""
        return self.originals.get(name, name)

    def folds(self) -> list[Fold]:
        return list(map(self.pipelines.fold, self.windows))

    def presented(self, result: ScoredCells) -> ScoredCells:
        """Return a backtest as ``predict`` would have shown it, without its requests."""
        return ScoredCells.of(
            (
                replace(fold, off_schedule=self.pipelines.off_schedule(fold.request), request=None),
                self.settings.evaluator.present(forecast),
            )
            for fold, forecast in result
        )

    def backtest(self, name: str) -> ScoredCells:
        """Return an entry's forecasts of the validation folds. An unscored entry has none."""
        return self.pipelines.replay(self.folds(), self.entries[name].forecasts)

    @cached_property
    def error_copula(self) -> np.ndarray:
        """The copula that describes how the best entry's errors are correlated across the steps."""
        if self.copula is not None:
            return self.copula
        return fit_copula(self.backtest(self.original(self.best)))

    def running_on(self, cores: int | None, device: str) -> Fitted:
        return replace(self, settings=replace(self.settings, num_cpus=cores, device=device))

    @property
    def history(self) -> Panel | None:
        """The stored series, if there are any."""
        return None if self.stored is None else self.stored.panel

    def stored_history(self) -> History:
        if self.stored is None:
            raise ValueError(
                "This predictor was saved with only_best=True, without its training data."
            )
        return self.stored

    def members(self, name: str) -> tuple[str, ...]:
        """Return the models whose forecasts make up that of ``name``."""
        return self.ensembles[name].ensemble.models if name in self.ensembles else (name,)

    def hidden_covariates(self, names: Iterable[str]) -> frozenset[str]:
        """Return the kinds of covariate that are disabled for all of these models."""
        return frozenset.intersection(
            *(self.models[name].candidate.common.hidden for name in names)
        )

    def unused_covariates(self, name: str) -> list[Hashable]:
        """List the covariates that have no effect on an entry's forecast."""
        kinds: set[str] = set()
        for member in self.members(name):
            kinds |= self.pipelines.covariates(self.models[member].candidate)
        if name in self.ensembles and "known" not in self.hidden_covariates(self.members(name)):
            kinds = kinds.union(
                *(constraint.covariates for constraint in self.preprocessor.constraints)
            )
        schema = self.validator.schema
        unused = schema.names(*(kind for kind in ("known", "past", "static") if kind not in kinds))
        if "flags" not in kinds:
            return unused
        flags = schema.names("known") if self.history is None else flag_names(self.history)
        return [covariate for covariate in unused if covariate not in flags]

    def slimmed(self, name: str | None = None) -> Fitted:
        """Keep only what one entry needs to forecast, without the data, folds or other models."""
        name = self.resolve(name)
        return replace(
            self,
            stored=None,
            windows=(),
            window_preprocessor=None,
            copula=self.error_copula,
            originals={},
            models={
                member: replace(self.models[member], forecasts=(), window_state=None)
                for member in self.members(name)
            },
            ensembles={k: replace(v, forecasts=()) for k, v in self.ensembles.items() if k == name},
            best=name,
        )
