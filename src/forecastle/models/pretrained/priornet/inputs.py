"""Build the arrays that PriorNet reads from the context of a forecast."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.clocks import DAY
from forecastle.core.nanops import along_rows, forward_fill
from forecastle.core.running_sums import RunningSums
from forecastle.core.timeaxis import natural_cycles
from forecastle.models.pretrained.priornet.autoregression import autoregress
from forecastle.models.pretrained.priornet.covariate_effects import (
    SLOTS,
    CovariateEffects,
    block_length,
)
from forecastle.models.pretrained.priornet.dates import KEY_ROWS, clock_features, date_features
from forecastle.models.pretrained.priornet.guides import MIN_FACTOR, Guide, guide_features
from forecastle.models.pretrained.priornet.memory import MEMORY_STEPS, Arrays, remember
from forecastle.models.pretrained.priornet.summaries import (
    Decomposed,
    Features,
    short_and_long,
    squashed,
    summarise,
)

_FURTHER_STEPS = np.arange(-56, -24)  # the single steps before those that the summaries hold
_SHAPE_PARTS = 12  # the parts into which each of the last two cycles is divided


@dataclass(frozen=True)
class Context:
    """All that is known of some series. The history is right-aligned, with NaN for a gap."""

    values: np.ndarray  # [series, time]
    moments: np.ndarray  # [series, time + horizon], local time in microseconds
    known: np.ndarray  # [series, covariate, time + horizon]
    others: np.ndarray  # [series, other, time]: past covariates and related series
    cycles: Sequence[float]  # in steps, as the time axis gives them
    step_length: float  # in microseconds
    # The learnt effects, and the seasonality and trajectory of related series, over the history and
    # the horizon.
    guides: Sequence[Guide | None] = (None, None, None)

    def interleaved(self, stride: int) -> Context:
        """Split each series into ``stride`` interleaved series.

        The history's length must be a multiple of the stride, and the horizon is padded to one.
        """

        def split(array: np.ndarray) -> np.ndarray:
            steps = np.arange(math.ceil(array.shape[-1] / stride) * stride).reshape(-1, stride).T
            return np.vstack(list(np.moveaxis(array.take(steps, -1, mode="clip"), -2, 1)))

        values, moments, known, others = map(
            split, (self.values, self.moments, self.known, self.others)
        )
        empty = np.isnan(values).all(1)  # These start from the whole series' latest value.
        values[empty, -1] = forward_fill(self.values)[:, -1].repeat(stride)[empty]
        # Covariates from before a series begins would depend on how far its batch is padded.
        unborn = np.arange(known.shape[-1]) < np.isnan(values).argmin(1)[:, None]
        known = np.where(unborn[:, None], np.nan, known)
        guides = [
            guide
            and Guide(split(guide.shift), split(guide.factor), guide.evidence.repeat(stride, 0))
            for guide in self.guides
        ]
        step = self.step_length * stride
        return Context(values, moments, known, others, natural_cycles(step), step, guides)


@dataclass(frozen=True)
class Inputs:
    """The network's inputs. Its output ``v`` means ``base + unit * v`` in the series' units."""

    window: np.ndarray  # [series, feature]
    steps: np.ndarray  # [series, step, feature]
    base_forecasts: np.ndarray  # [series, step, base forecast]
    slopes: np.ndarray  # [series, step, slope]
    base: np.ndarray  # [series, step]
    unit: np.ndarray  # [series, step], or [series, 1]
    floored: np.ndarray  # [series, 1], whether the history is never negative
    memory: Arrays

    @property
    def arrays(self) -> Arrays:
        names = ("window", "steps", "base_forecasts", "slopes")
        return {name: getattr(self, name) for name in names} | self.memory


def build_inputs(context: Context, steps: np.ndarray) -> Inputs:
    """Build the inputs for ``steps [series, k]`` of the horizon, counted from 0."""
    cycles, (count, length) = short_and_long(context.cycles), context.values.shape
    effects = CovariateEffects.none(count, length, context.moments.shape[1] - length)
    values, shift, factor = context.values, np.zeros(steps.shape), np.ones(steps.shape)
    learnt, *related = context.guides
    if context.known.shape[1]:
        effects, learnt, shift, factor = _own_regression(context, learnt, cycles)
        hidden = factor[:, :length] < MIN_FACTOR  # never all steps, since their mean effect is 0
        values = np.where(hidden, np.nan, (values - shift[:, :length]) / factor[:, :length])
        shift, factor = (along_rows(array, length + steps) for array in (shift, factor))

    view = _View(values, steps)
    series = Decomposed(view.past(values), cycles, view.lead)
    base = shift + factor * (series.centre + series.spread * series.base)
    unit = factor * series.spread * series.unit
    floored = np.fmin.reduce(context.values, axis=1, keepdims=True) >= 0

    # A multiplicative effect is a share of the level, and an additive one is an amount.
    level = np.abs(series.centre + series.spread * series.adjusted.mean(-block_length(cycles)))
    to_units = effects.size * np.where(effects.logged, level, 1) / (series.spread * series.unit)
    to_units = to_units.clip(max=1e3).astype(np.float32)
    regressed = (
        _effects(effects, view, to_units, series) if context.known.shape[1] else _no_effects(view)
    )
    if learnt is not None:  # the slopes correct effects that were taken out, and these were not
        regressed = replace(regressed, slopes=regressed.slopes * (learnt.evidence[:, :1] == 0))
    columns = np.broadcast_to(np.arange(context.moments.shape[1]), context.moments.shape)
    parts = [
        summarise(series),
        autoregress(series, view.past(context.others)),
        _latest_steps(series),
        _dates(context, view),
        _floor(floored, -base / unit),
        regressed,
        *guide_features(series, [learnt, *related], view.remembered(columns), view.ahead(columns)),
    ]
    traits = (_traits(context, effects, side) for side in (view.remembered, view.ahead))
    memory = remember(series, *traits)
    features = Features.joined(parts)
    by_step = (features.steps, features.base_forecasts, features.slopes)
    steps, base_forecasts, slopes = (array.transpose(1, 2, 0) for array in by_step)
    return Inputs(features.window, steps, base_forecasts, slopes, base, unit, floored, memory)


def _own_regression(
    context: Context, learnt: Guide | None, cycles: tuple[float, float]
) -> tuple[CovariateEffects, Guide | None, np.ndarray, np.ndarray]:
    """Regress each series on its known covariates, with any learnt effects put back first.

    Return the effects, the guide of the learnt effects, and the shift and factor to remove. If
    learnt effects were already removed from a series, nothing more is. Its guide then restores
    those and removes this regression's instead, so that the network can choose between the two.
    """
    values, length = context.values, context.values.shape[1]
    if learnt is None:
        effects = CovariateEffects.of(values, context.known, cycles)
        return effects, None, *effects.shift_and_factor()
    original = (values - learnt.shift[:, :length]) / learnt.factor[:, :length]
    original = np.maximum(original, np.where((values < 0).any(1, keepdims=True), -np.inf, 0))
    effects = CovariateEffects.of(original, context.known, cycles)
    shift, factor = effects.shift_and_factor()
    instead = Guide(learnt.shift + learnt.factor * shift, learnt.factor * factor, learnt.evidence)
    has_learnt = learnt.evidence[:, :1] > 0
    return effects, instead, np.where(has_learnt, 0, shift), np.where(has_learnt, 1, factor)


class _View:
    """Aligns arrays on each series' last observed value.

    A series whose latest values are missing is forecast further ahead from that value.
    """

    def __init__(self, values: np.ndarray, steps: np.ndarray) -> None:
        self.length, self.steps = values.shape[1], steps
        self._gap = np.isnan(values[:, ::-1]).argmin(1)[:, None]
        self.lead = steps + self._gap + 1

    def _at(self, courses: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.take_along_axis(courses, columns if courses.ndim == 2 else columns[:, None], -1)

    def past(self, courses: np.ndarray) -> np.ndarray:
        """Return the history ``[series, ..., time]`` up to the last observed value."""
        if not self._gap.any():
            return courses[..., : self.length]
        columns = np.arange(self.length) - self._gap
        inside = columns >= 0 if courses.ndim == 2 else columns[:, None] >= 0
        return np.where(inside, self._at(courses, columns), np.nan)

    def remembered(self, courses: np.ndarray) -> np.ndarray:
        """Return the last ``MEMORY_STEPS`` of ``past``, with arbitrary values as padding."""
        first = max(self.length - MEMORY_STEPS, 0)
        if not self._gap.any():
            return courses[..., first : self.length]
        return self._at(courses, (np.arange(first, self.length) - self._gap).clip(0))

    def origin(self, courses: np.ndarray) -> np.ndarray:
        return self._at(courses, self.length - 1 - self._gap)

    def ahead(self, courses: np.ndarray) -> np.ndarray:
        return self._at(courses, self.length + self.steps)


def _traits(
    context: Context, effects: CovariateEffects, side: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    dates = date_features(side(context.moments), context.step_length, KEY_ROWS)
    scores = side(effects.scores).transpose(1, 0, 2)
    return np.concatenate([dates, scores.clip(-8, 8) / 2, side(effects.effect).clip(-6, 6)[None]])


def _nothing(shape: tuple[int, ...]) -> np.ndarray:
    return np.empty((0, *shape), np.float32)


def _latest_steps(series: Decomposed) -> Features:
    """Describe further single values, and the shape of the last two short cycles."""
    width = max(series.cycles[0] / _SHAPE_PARTS, 1)
    edges = -np.rint(width * np.arange(2 * _SHAPE_PARTS + 1)).astype(int)
    shapes = [
        history.mean(edges[1:], edges[:-1]) for history in (series.stages[0], series.adjusted)
    ]
    values = np.hstack([series.adjusted.at(_FURTHER_STEPS), *shapes])
    none = _nothing(series.lead.shape)
    return Features(series.shown(values - series.level), none, none, none)


def _dates(context: Context, view: _View) -> Features:
    moments = np.hstack([view.origin(context.moments), view.ahead(context.moments)])
    dates = np.concatenate(
        [
            features_of(moments, context.step_length)
            for features_of in (date_features, clock_features)
        ]
    )
    length = np.full((len(moments), 1), np.clip(np.log(context.step_length / DAY), -9, 6) / 3)
    none = _nothing(view.lead.shape)
    return Features(np.hstack([dates[..., 0].T, length]), dates[..., 1:], none, none)


def _floor(floored: np.ndarray, zero: np.ndarray) -> Features:
    """Describe where zero lies in the network's units, for series that are never negative."""
    zero = np.where(floored, zero.clip(-20, 20), 0)[None]
    return Features(floored, squashed(zero), zero, _nothing(zero.shape[1:]))


def _no_effects(view: _View) -> Features:
    """Return zeros in the shapes that ``_effects`` gives."""
    shape = view.lead.shape
    window, steps = np.zeros((shape[0], 10 + 2 * SLOTS)), np.zeros((8 + 2 * SLOTS, *shape))
    return Features(window, steps, _nothing(shape), np.zeros((6, *shape)))


def _effects(
    effects: CovariateEffects, view: _View, to_units: np.ndarray, series: Decomposed
) -> Features:
    """Describe how the future effects differ from those that the base forecasts have seen."""
    period, block = series.cycles[0] or series.cycles[1] or 1, block_length(series.cycles)
    missing = np.isnan(series.rest)
    same_phase = view.lead - 1 - np.rint(np.ceil(view.lead / period) * period).astype(int)
    changes, latest = [], []
    for course in (effects.effect, effects.revision):
        past, ahead = RunningSums(np.where(missing, np.nan, view.past(course))), view.ahead(course)
        usual = past.mean(-block)
        changes += [ahead - reference for reference in (past.mean(-2), usual, past.at(same_phase))]
        latest.append(past.mean(-np.array([1, 3, 8])) - usual)
    slopes = np.nan_to_num(np.array(changes) * to_units).clip(-100, 100)
    scores = view.ahead(effects.scores)
    steps = [
        *squashed(slopes),
        squashed(along_rows(effects.std_error, view.steps) * to_units),
        view.ahead(effects.effect) * np.where(effects.logged, effects.size, 0).clip(max=3),
        *np.abs(scores).transpose(1, 0, 2) / 2,
        *np.abs(scores - view.origin(effects.scores)).transpose(1, 0, 2) / 2,
    ]
    window = np.hstack([effects.evidence, squashed(np.nan_to_num(np.hstack(latest)) * to_units)])
    return Features(window, np.array(steps), _nothing(view.lead.shape), slopes / 2)
