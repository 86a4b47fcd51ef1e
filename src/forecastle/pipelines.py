"""The prediction pipeline, which validation and serving share.

Each list of transforms is applied to the request in order, and inverted on the forecast in reverse
order.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast, nearest_levels
from forecastle.core.schedule import off_schedule
from forecastle.ensemble.fitting import Ensemble
from forecastle.evaluation.cross_validation import ScoredCells, cross_validate
from forecastle.models.base import Task
from forecastle.models.candidate import Candidate
from forecastle.models.linear.panel_regression import RegressionEffects
from forecastle.models.member import Member
from forecastle.postprocess.hierarchy import BOTTOM_UP, Aggregation, Reconciliation
from forecastle.problem import Problem
from forecastle.resources import map_in_threads
from forecastle.transforms.bounds import Bounds
from forecastle.transforms.cold_start import ColdStart, Neighbours
from forecastle.transforms.constraints import StraightLines
from forecastle.transforms.covariates import DateFeatures, HideCovariates
from forecastle.transforms.differences import Differences
from forecastle.transforms.lifecycle import ApplyLifecycle
from forecastle.transforms.outliers.transform import PossibleLevelShift
from forecastle.transforms.pipeline import Forecasts, Pipeline, Request, Transform
from forecastle.transforms.preprocessor import Diagnosis, Preprocessor
from forecastle.transforms.scaling import Scaling

BLOCK_VALUES = 2_000_000  # the forecast values in one block; 16 MB for each member


@dataclass(frozen=True, eq=False)
class Pipelines:
    """The pipeline steps that all leaderboard entries share, as fitted on one training panel."""

    preprocessor: Preprocessor
    bounds: Bounds
    neighbours: Neighbours
    problem: Problem
    reconciliation: str
    task: Task

    @cached_property
    def lifecycle(self) -> tuple[Transform, ...]:
        return () if self.problem.lifecycle is None else (ApplyLifecycle(self.problem.lifecycle),)

    def served(self, entry: Forecasts, threads: int = 1) -> Forecasts:
        """Wrap an entry, a ``member`` or an ``ensemble``, in the whole pipeline that the user gets.

        Up to ``threads`` threads may call the entry at once, each with a block of the series.
        """
        return self.reconciled(self.base(entry, threads))

    def reconciled(self, base: Forecasts) -> Forecasts:
        if not (chains := self.problem.hierarchy):
            return base
        # An aggregate's own history knows nothing of the launches and the ends that are to come.
        method = BOTTOM_UP if self.lifecycle else self.reconciliation
        return Pipeline([Reconciliation(chains, method, self.bounds, self.off_schedule)], base)

    def base(self, entry: Forecasts, threads: int = 1) -> Forecasts:
        """Return the pipeline that forecasts each series and aggregate, before reconciliation."""
        transforms = [*self.expansion, ColdStart(self.neighbours, self._bounds)]
        masked = Pipeline(self.preprocessor.masking, entry)
        return Pipeline(transforms, partial(_in_blocks, masked, threads))

    @property
    def expansion(self) -> list[Transform]:
        """The transforms that correct the user's series, add aggregates and apply the lifecycle."""
        transforms = list(self.preprocessor.corrections)
        if chains := self.problem.hierarchy:  # first, so that no inherited history counts twice
            transforms.append(Aggregation(chains, self.preprocessor.outliers))
        return [*transforms, *self.lifecycle]

    def masked(self, request: Request) -> Request:
        """Return the request as an entry receives it, for code that needs the same histories."""
        return request.after([*self.expansion, *self.preprocessor.masking])

    def off_schedule(self, request: Request) -> np.ndarray:
        """Mark the steps of the horizon that get no forecast, for each series and aggregate."""
        expanded = request.after(self.expansion).panel.take(slice(len(request.panel)))
        off = request.once(off_schedule, lambda: off_schedule(expanded, 0, request.horizon))
        return self.problem.index(request).where_all(off)

    def diagnose(self, request: Request) -> Diagnosis:
        return self.preprocessor.diagnose(request, self.expansion)

    def member(self, member: Member) -> Pipeline:
        common = member.common
        transforms: list[Transform] = [self._bounds, HideCovariates(common.hidden)]
        if common.covariate_regressor is None:  # a plain baseline, or a user's own model
            transforms.append(PossibleLevelShift())
        else:
            # The effects must stay the last covariates, and in the units of the history.
            changes_units = member.regression or common.differences or common.target_scaler
            shown = member.traits.reads_effects and not (changes_units or common.date_features)
            transforms += self.preprocessor.adjustments(not common.disable_effects, shown)
        if member.regression is not None:
            transforms.append(RegressionEffects(member.regression))
        if common.date_features:
            transforms.append(DateFeatures(tuple(common.date_features)))
        transforms += [Differences(lag) for lag in common.differences or ()]
        if common.target_scaler is not None:
            transforms.append(Scaling(common.target_scaler))
        if member.traits.continues_lines:
            transforms.append(StraightLines())
        return Pipeline(transforms, member)

    def ensemble(
        self, ensemble: Ensemble, members: Mapping[str, Forecasts], hidden: frozenset[str]
    ) -> Pipeline:
        """Return an ensemble's pipeline, in which the ``hidden`` kinds of covariate are removed."""

        def combined(request: Request) -> Forecast:
            steps = np.arange(request.horizon).clip(max=self.task.horizon - 1)
            levels = nearest_levels(self.task.quantile_levels, request.levels)
            forecasts = {name: members[name](request) for name in ensemble.blended}
            forecast = ensemble.at(steps, levels).combine(forecasts, request.panel.ids)
            if ensemble.young is None or not (rows := ensemble.young.among(request.panel)).size:
                return forecast
            name = ensemble.young.model
            young_forecast = (
                forecasts[name].take(rows)
                if name in forecasts
                else members[name](request.take(rows))
            )
            return forecast.replacing(rows, young_forecast.mean, young_forecast.quantiles)

        return self.constrained(combined, hidden)

    def constrained(self, model: Forecasts, hidden: frozenset[str]) -> Pipeline:
        constraints = self.preprocessor.constraints
        # No constraint reads static features, and the members' bounds need the target's name.
        return Pipeline([self._bounds, HideCovariates(hidden - {"static"}), *constraints], model)

    @property
    def _bounds(self) -> Bounds:
        return self.bounds.of_sums() if self.problem.needs_all_series else self.bounds

    def covariates(self, candidate: Candidate) -> set[str]:
        """Return the kinds of covariate that affect a member's forecast."""
        transforms = self.member(candidate.build(self.task)).transforms
        kinds = set(candidate.kind.covariates).union(
            *(transform.covariates for transform in transforms)
        )
        hidden = candidate.common.hidden
        return kinds - hidden - ({"flags"} if "known" in hidden else set())

    def replay(self, folds: Sequence[Fold], base: Sequence[Forecast]) -> ScoredCells:
        """Reconcile stored base forecasts, and pair them with their folds for scoring."""
        models = [self.reconciled(partial(_kept, forecast)) for forecast in base]
        return cross_validate(models, folds[: len(base)])

    def fold(self, cut: Fold) -> Fold:
        """Add the request to a splitter's fold, and the values that its forecast is compared with.

        Outliers are scored like any value. Sentinels are left out, and lost sales added.
        """
        request = Request(cut.history.detached(), cut.future, self.task.quantile_levels)
        history, full = cut.history, self.preprocessor.corrected(cut.full)
        steps = cut.held_out.lengths
        if self.problem.needs_all_series:
            full, steps = self.problem.expand(full), steps[:1]
        if full is not cut.full:
            history = full.cut(steps)
        fold = replace(cut, history=history, full=full, num_sums=len(full) - len(cut))
        return self.problem.scored(replace(fold, request=request))


def _kept(forecast: Forecast, request: Request) -> Forecast:
    return forecast


def _in_blocks(model: Forecasts, threads: int, request: Request) -> Forecast:
    """Forecast in blocks of series, so that a thread holds only one block per member at a time."""
    count, size = len(request.panel), BLOCK_VALUES // (request.horizon * len(request.levels)) + 1
    if 0 < count <= size:
        return model(request)
    forecast = Forecast.missing(count, request.horizon, request.levels)
    edges = np.linspace(0, count, threads * math.ceil(count / size / threads) + 1).astype(int)
    blocks = [slice(*pair) for pair in itertools.pairwise(np.unique(edges))]
    parts = map_in_threads(lambda block: model(request.take(block)), blocks, threads)
    for block, part in zip(blocks, parts, strict=True):
        forecast.put(block, part)
    return forecast
