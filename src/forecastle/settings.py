"""The arguments of the predictor's constructor, checked."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.forecast import Levels, with_median
from forecastle.core.holidays import holiday_dates
from forecastle.core.horizon import Horizon
from forecastle.core.panel import Panel
from forecastle.core.series_index import Chains, check_chains
from forecastle.core.targets import target_codes
from forecastle.core.timeaxis import TimeAxis, parse_freq
from forecastle.errors import check_choice, check_count, option
from forecastle.evaluation.evaluator import Evaluator
from forecastle.io.columns import TARGET, find_target
from forecastle.io.frame import TimeSeriesDataFrame, as_frame
from forecastle.io.lifecycle import Lifecycle
from forecastle.io.readers.recipe import Recipe
from forecastle.io.targets import VALUES, Targets
from forecastle.io.validation import InputValidator
from forecastle.metrics.array_metric import works_on_arrays
from forecastle.metrics.function_metric import FunctionMetric
from forecastle.metrics.registry import EVALUATION_ONLY, resolve_metric
from forecastle.metrics.scorer import TimeSeriesScorer
from forecastle.models.base import Task
from forecastle.postprocess.hierarchy import BOTTOM_UP, LIMITED, METHODS
from forecastle.problem import Problem
from forecastle.resources import DEVICES, usable_cpus
from forecastle.transforms.preprocessor import Preprocessor

Limits = tuple[float, float]
UNBOUNDED = (-np.inf, np.inf)
_DECILES = tuple(round(0.1 * k, 1) for k in range(1, 10))


@dataclass(frozen=True)
class Settings:
    """The checked arguments of ``TimeSeriesPredictor``, whose signature declares them.

    A field that has the name of an argument takes its value, and ``as_arguments`` gives it back.
    So a new argument needs only its place in that signature and a field here.
    """

    target: Hashable
    known: tuple[Hashable, ...]
    horizon: int  # the number of steps, including the gap
    freq: str | None
    metric: TimeSeriesScorer
    levels: Levels
    bounds: Limits | None  # None infers the bounds from the data
    holidays: str | None
    hierarchy: Chains | None
    reconciliation: str
    device: str
    num_cpus: int | None
    cache: bool
    verbosity: int
    clean: bool
    gap: int
    other_targets: tuple[Hashable, ...]
    weight_column: Hashable | None
    availability: Hashable | None
    lifecycle: Lifecycle | None

    @classmethod
    def checked(cls, arguments: Mapping[str, Any]) -> Settings:
        """Check the constructor's arguments, by their public names, and return them as settings."""
        given = arguments.get
        length = checked_horizon(given("prediction_length"))
        scorer = resolve_metric(
            "WQL" if given("eval_metric") is None else arguments["eval_metric"],
            length,
            given("eval_metric_seasonal_period"),
            given("horizon_weight"),
        )
        if type(scorer) in EVALUATION_ONLY:
            raise ValueError(f"{scorer.name} cannot rank models. Pass it to evaluate instead.")
        named = [name for name in (given("target"), given("label")) if name is not None]
        if len(named) > 1:
            raise ValueError("Pass target or label, not both.")
        target = named[0] if named else TARGET
        targets = list(dict.fromkeys(target)) if isinstance(target, list) else [target]
        if not targets:
            raise ValueError("target must name at least one column.")
        known, levels = given("known_covariates_names"), given("quantile_levels")
        known = [known] if isinstance(known, str) else () if known is None else known
        values: dict[str, Any] = {field.name: given(field.name) for field in fields(cls)}
        for name, check in _CHECKS_UNLESS_NONE.items():
            if values[name] is not None:
                values[name] = check(values[name])
        check_choice("value for clean", given("clean"), ("auto", True, False))
        check_choice("device", given("device"), DEVICES)
        check_choice("reconciliation method", given("reconciliation"), ("auto", *METHODS))
        gap = check_count("gap", given("gap"), least=0)
        values.update(
            target=targets[0],
            other_targets=tuple(targets[1:]),
            known=tuple(dict.fromkeys(known)),
            gap=gap,
            horizon=gap + length,
            metric=scorer,
            levels=_DECILES if levels is None else checked_levels(levels),
            bounds=_checked_bounds(given("bounds")),
            cache=bool(given("cache_predictions")),
            verbosity=check_count("verbosity", given("verbosity"), least=0),
            clean=bool(given("clean")),
        )
        return cls(**values)._without_conflicts()

    def _without_conflicts(self) -> Settings:
        """Return these settings, or raise an error if two of them cannot go together."""
        for target in self.targets:
            if target in self.known:
                raise ValueError(f'The target "{target}" cannot also be a known covariate.')
        if self.availability in (*self.known, *self.targets):
            raise ValueError(
                f'"{self.availability}" tells the availability, so it cannot be a target or a '
                "known covariate."
            )
        method = option("reconciliation", self.reconciliation)
        if self.reconciliation != "auto" and not self.hierarchy:
            raise ValueError(f"{method} has nothing to reconcile. Pass {option('hierarchy')} too.")
        if self.reconciliation not in ("auto", BOTTOM_UP) and self.lifecycle is not None:
            raise ValueError(
                f"{method} cannot go with a lifecycle, because an aggregate's history does not "
                f'show the launches and ends to come. Use "{BOTTOM_UP}".'
            )
        return self

    def as_arguments(self) -> dict[str, Any]:
        """Return every field by its name, and the arguments that are stored in another form."""
        # The metric is given back without its period and weights, so that each can be set alone.
        metric, weights = self.metric.for_one_step(), self.metric.horizon_weight
        metric.seasonal_period = None
        return vars(self) | {
            "target": self.target_argument,
            "known_covariates_names": list(self.known),
            "prediction_length": self.length,
            "eval_metric": metric,
            "eval_metric_seasonal_period": self.metric.seasonal_period,
            "horizon_weight": None if weights is None else weights[0].tolist(),
            "quantile_levels": list(self.levels),
            "cache_predictions": self.cache,
            "bounds": self.bounds or "auto",
        }

    @property
    def length(self) -> int:
        """The steps that are shown and scored."""
        return self.horizon - self.gap

    @property
    def targets(self) -> list[Hashable]:
        return [self.target, *self.other_targets]

    @property
    def companions(self) -> list[Hashable]:
        """The other columns with a special role: further targets, availability and weights."""
        named = (*self.other_targets, self.availability, self.weight_column)
        return [name for name in named if name is not None]

    @property
    def reconciliation_methods(self) -> tuple[str, ...]:
        """The methods among which validation chooses. The first is used until it has chosen."""
        if self.reconciliation != "auto":
            return (self.reconciliation,)
        # MinTrace would spread the effect of one series' covariates over all the other series.
        return (BOTTOM_UP,) if self.known else (BOTTOM_UP, LIMITED)

    @property
    def problem(self) -> Problem:
        horizon = Horizon(self.length, self.gap)
        return Problem(horizon, self.hierarchy or (), self.lifecycle, self.weight_column)

    def problem_of(self, length: Any) -> Problem:
        """Return the problem with another ``prediction_length``, if one is given."""
        length = self.length if length is None else checked_horizon(length)
        return replace(self.problem, horizon=Horizon(length, self.gap))

    def for_single_series(self) -> Settings:
        """Return settings under which each series is forecast from its own history alone."""
        return replace(self, hierarchy=None, lifecycle=None)

    def for_dates_only(self, frame: pd.DataFrame) -> Settings:
        """Return settings that need no more of a table than its first target."""
        known = tuple(name for name in self.known if name in frame.columns)
        return replace(self, known=known, other_targets=(), weight_column=None)

    @property
    def target_argument(self) -> Any:
        """The name of the target, or a list if there are several."""
        return self.targets if self.other_targets else self.target

    def subject(self, column: Hashable) -> str:
        """Name what is forecast, for a title. ``column`` is the one that holds the values."""
        return ", ".join(map(str, self.targets if self.other_targets else [column]))

    def by_series(self, frame: TimeSeriesDataFrame, result: Any) -> tuple[Any, Any, Any]:
        """Return a table and a result with an id for each series, and the column of the values."""
        if not self.other_targets:
            return frame, result, None
        result = None if result is None else Targets.rejoined(result)
        return Targets.of(frame, self.targets).stacked(frame), result, VALUES

    def frame(self, data: Any, recipe: Recipe | None = None) -> TimeSeriesDataFrame:
        return as_frame(data, self.target, self.known, recipe, self.companions)

    def read(self, data: Any) -> tuple[InputValidator, Panel, np.ndarray]:
        """Read training data. Return its validator, its panel and its incomplete rows."""
        frame, target, targets = self.frame(data), self.target, None
        if self.other_targets:
            targets = Targets.of(frame, self.targets)
            frame, target = targets.stacked(frame), VALUES
        elif target == TARGET:  # with the default name, the target column is detected
            target = find_target(frame, target, [*self.known, *self.companions])
        validator, panel, incomplete = InputValidator.learn(
            frame, target, self.known, self.freq, self.holidays, self.clean, bool(self.hierarchy)
        )
        self.problem.check_weights(panel)
        return replace(validator, targets=targets), panel, incomplete

    @property
    def cpus(self) -> int:
        return usable_cpus(self.num_cpus)

    @property
    def preprocessor(self) -> Preprocessor:
        return Preprocessor(self.clean, self.holidays, availability=self.availability)

    @property
    def evaluator(self) -> Evaluator:
        """The evaluator. With a hierarchy it always shows the mean, since medians do not add up."""
        shows_median = self.metric.optimized_by_median and self.hierarchy is None
        return Evaluator(self.metric, self.levels, shows_median)

    def warn_if_unweighted(self, metric: TimeSeriesScorer) -> None:
        """Warn if there are weights that a user's metric does not get."""
        column = self.weight_column
        is_weighted = column is not None or metric.horizon_weight is not None
        if column is not None and not works_on_arrays(metric):
            log.note(
                f'Your metric {metric.name} must apply the weights in "{column}" itself.', warn=True
            )
        elif is_weighted and isinstance(metric, FunctionMetric) and not metric.takes_weights:
            log.note(
                f"{metric.name} has no parameter sample_weight, so all values with a positive "
                "weight count alike in it.",
                warn=True,
            )

    def bounds_for(self, panel: Panel) -> tuple[Limits, tuple[int, ...]]:
        """Return the bounds for all series, and the codes of the targets floored at zero."""
        if self.bounds is not None or not (panel.values < 0).any():
            return self.bounds or (0.0, np.inf), ()
        panel, codes = self.preprocessor.corrected(panel), target_codes(panel)
        if not (signed := panel.sum(panel.own_rows(panel.values) < 0) > 0).any():
            return (0.0, np.inf), ()
        return UNBOUNDED, tuple(np.setdiff1d(codes, codes[signed]).tolist())

    def task(self, seed: int) -> Task:
        """Return what the models are told: the horizon, the levels, the objective and the cores."""
        evaluator, weights = self.evaluator, self.metric.horizon_weight
        return Task(
            self.horizon,
            with_median(self.levels),
            evaluator.objective,
            evaluator.scale_free,
            None if weights is None else (0.0,) * self.gap + tuple(weights[0].tolist()),
            seed,
            self.cpus,
            self.device,
        )


def _checked_freq(freq: Any) -> str:
    TimeAxis.from_freq(freq)
    return parse_freq(freq).freqstr


def _checked_region(region: str) -> str:
    holiday_dates(region, range(0))
    return region


_CHECKS_UNLESS_NONE: dict[str, Callable[[Any], Any]] = {
    "freq": _checked_freq,
    "holidays": _checked_region,
    "hierarchy": check_chains,
    "num_cpus": partial(check_count, "num_cpus"),
    "lifecycle": Lifecycle.checked,
}


def checked_horizon(horizon: Any) -> int:
    if isinstance(horizon, float) and horizon.is_integer():
        horizon = int(horizon)
    return check_count(option("prediction_length"), horizon)


def checked_levels(levels: Any) -> Levels:
    try:
        ordered = sorted({round(float(level), 10) for level in levels})
    except (TypeError, ValueError):
        ordered = []
    if not ordered or not all(0 < level < 1 for level in ordered):
        raise ValueError(
            f"quantile_levels must be a list of numbers between 0 and 1, got {levels!r}."
        )
    return tuple(ordered)


def _checked_bounds(bounds: Any) -> Limits | None:
    """Return the lowest and the highest forecast, or None if they are to be inferred."""
    if bounds is None:
        return UNBOUNDED
    if isinstance(bounds, str) and bounds == "auto":
        return None
    try:
        low, high = (
            default if bound is None else float(bound)
            for bound, default in zip(bounds, UNBOUNDED, strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(
            f'bounds must be "auto", None or (low, high) with low < high, got {bounds!r}.'
        )
    return low, high
