"""Everything that a fit produces, as immutable data."""

from __future__ import annotations

import traceback
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.hierarchy import Tree
from forecastle.core.panel import Panel
from forecastle.ensemble.fitting import Ensemble
from forecastle.ensemble.plan import EnsemblePlan
from forecastle.errors import check_choice
from forecastle.evaluation.evaluator import Evaluator
from forecastle.evaluation.splits import Window
from forecastle.io.partial_period import PartialPeriod
from forecastle.io.validation import InputValidator
from forecastle.models.base import State
from forecastle.models.candidate import Candidate
from forecastle.postprocess.copula import learn_dependence
from forecastle.settings import Bounds, Settings
from forecastle.transforms.cold_start import Neighbours
from forecastle.transforms.rules.examiner import Examiner

FULL = "_FULL"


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
    candidate: Candidate
    state: State
    forecasts: tuple[Forecast, ...]  # one for each validation window
    score: float | None
    fit_seconds: float
    predict_seconds: float
    fallbacks: int  # series of the last window that got a fallback
    refitted: bool  # whether it has learnt from the whole history
    window_state: State | None = None  # before the last window, if it may forecast that again


@dataclass(frozen=True, eq=False)
class TrainedEnsemble:
    ensemble: Ensemble
    forecasts: tuple[Forecast, ...]
    score: float | None
    fit_seconds: float


@dataclass(frozen=True, eq=False)
class Fitted:
    settings: Settings
    validator: InputValidator
    bounds: Bounds
    seed: int
    donors: Neighbours
    history: Panel | None  # the training data, in the order it came in
    windows: tuple[Window, ...]
    ensemble_plans: tuple[EnsemblePlan, ...]
    notes: tuple[str, ...]
    fingerprint: str = ""  # of the data and the plan, where a fit may have to be resumed
    models: Mapping[str, TrainedModel] = field(default_factory=dict)
    ensembles: Mapping[str, TrainedEnsemble] = field(default_factory=dict)
    problems: Mapping[str, Failure] = field(default_factory=dict)
    best: str = ""
    reconciliation: str | None = None
    seconds: float = 0.0
    examiner: Examiner = field(default_factory=Examiner)  # format version 1 had none
    dependence: np.ndarray | None = None  # of the errors across steps; format version 1 had none
    learnt_rows: int = 0  # of the training data, if known
    partial_period: PartialPeriod | None = None
    latency_tolerance: float = 0.0  # the share of error that a much quicker forecast is worth
    time_limit: float | None = None
    interrupted: bool = False
    stamp: str = field(default_factory=lambda: uuid.uuid4().hex)  # new whenever forecasts may be

    @property
    def evaluator(self) -> Evaluator:
        return self.settings.evaluator(self.bounds)

    @property
    def entries(self) -> dict[str, TrainedModel | TrainedEnsemble]:
        return {**self.models, **self.ensembles}

    def resolve(self, name: str | None) -> str:
        if name is not None:
            check_choice("model", name, self.entries)
        return name or self.best

    def dependence_or_default(self) -> np.ndarray:
        """That which was learnt; else that of the best model's backtests, if there are any."""
        if self.dependence is not None:
            return self.dependence
        forecasts = self.entries[
            self.best.removesuffix(FULL) if self.windows else self.best
        ].forecasts
        actuals = (window.holdout.actual for window in self.windows)
        return learn_dependence(list(zip(actuals, forecasts, strict=False)))

    def on_cores(self, count: int | None) -> Fitted:
        return replace(self, settings=replace(self.settings, num_cpus=count))

    def stored_history(self) -> Panel:
        if self.history is None:
            raise ValueError(
                "This predictor was saved with only_best=True, without its training data."
            )
        return self.history

    def members(self, name: str) -> tuple[str, ...]:
        """The models whose forecasts make up that of ``name``."""
        return self.ensembles[name].ensemble.models if name in self.ensembles else (name,)

    def unused_covariates(self, name: str) -> list[Hashable]:
        kinds = {
            kind for each in self.members(name) for kind in self.models[each].candidate.covariates
        }
        return self.validator.schema.names(
            *(k for k in ("known", "past", "static") if k not in kinds)
        )

    def tree(self, panel: Panel) -> Tree | None:
        return None if self.settings.hierarchy is None else Tree.of(panel, self.settings.hierarchy)

    def expand(self, panel: Panel) -> Panel:
        """The series that are forecast for this panel: its own, and any aggregates."""
        return panel if (tree := self.tree(panel)) is None else tree.expand(panel)

    def slimmed(self, name: str | None = None) -> Fitted:
        """Just what one model needs to forecast: no training data, backtests or other models."""
        name = self.resolve(name)
        return replace(
            self,
            history=None,
            windows=(),
            partial_period=None,
            dependence=self.dependence_or_default(),
            models={
                each: replace(self.models[each], forecasts=(), window_state=None)
                for each in self.members(name)
            },
            ensembles={k: replace(v, forecasts=()) for k, v in self.ensembles.items() if k == name},
            best=name,
        )
