"""How large an event's effect is, and how sure that is, from the few times that it occurred."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.nanops import (
    count_observed,
    fill_both_ways,
    nan_median,
    nan_quantiles,
    running_median,
    shifted,
)
from forecastle.transforms.rules.baseline import Baseline, noise_levels
from forecastle.transforms.rules.calendar_regressors import Prior

# The t statistic that an event needs, by its prior. With these, one or two in a hundred
# daily series of noise get an event.
_THRESHOLDS = np.array([3.4, 4.2, 5.0])
_CLOSURE_CHANCES = np.array([3e-4, 3e-5, 1e-6])  # likewise, that it is zero each time by luck
_SEEN_TWICE = 1.3  # times the threshold; two outliers can meet on a date
_SEEN_ONCE = 1.9  # likewise, for a named event; no other is believed from one occurrence
_PRIOR_FREEDOM = 2  # the series' noise counts as this many occurrences in their scatter
_MEDIAN_VARIANCE = 1.3  # of a mean's
_ADDITIVE_GAIN = 0.6  # an effect is additive only if it scatters this much less that way
_LATEST_WIDTHS = 3  # of the running median, so that no single event moves the latest level
_MIN_OF_TYPICAL = 0.05  # a ratio to a lower level is mostly noise
_YEARLY_RESOLUTION = 1e-3  # of the level, which is about what rounding leaves
_NORMAL_QUARTILE = 1.15  # of absolute normal noise, at 75%
# From so many, an event may prove steadier than the series, down to this share of its noise.
_MANY_OCCURRENCES, _MIN_NOISE_SHARE = 8, 0.1
_AGREEMENT = 3  # standard errors, within which a series counts as one of the panel


@dataclass(frozen=True, eq=False)
class Residuals:
    """A series less its ordinary course, as ``[series, time]``."""

    absolute: np.ndarray
    relative: np.ndarray  # NaN where the ordinary course is not well above zero
    size: np.ndarray  # [series, 1], the latest ordinary level
    resolution: np.ndarray  # [series, 1], the least relative noise that is believed
    yearly: bool = False  # changes on a year earlier, which show each occurrence up to four times

    @classmethod
    def from_level(
        cls, values: np.ndarray, baseline: Baseline, width: int, hidden: np.ndarray | None = None
    ) -> Residuals:
        """Against a running median, which does not look at the ``hidden`` steps."""
        rest, line = baseline.rest, baseline.line
        seen = rest - line if hidden is None else np.where(hidden, np.nan, rest - line)
        level = running_median(seen, width)
        if hidden is not None:
            level = (fill_both_ways(level) + fill_both_ways(level[:, ::-1])[:, ::-1]) / 2
        level += line
        ordinary = baseline.outward(level + baseline.season)
        size = nan_median(baseline.outward(level[:, -_LATEST_WIDTHS * width :]), 0.0)[:, None]
        typical = nan_median(np.abs(ordinary), 0.0)[:, None]
        positive = baseline.rooted & (ordinary > _MIN_OF_TYPICAL * typical) & (typical > 0)
        relative = values / np.where(positive, ordinary, np.nan) - 1
        unit = np.where(baseline.rooted, np.sqrt(typical) / 2, typical)
        return cls(values - ordinary, relative, size, baseline.resolution / (unit + 1e-150))

    @classmethod
    def from_last_year(cls, values: np.ndarray, lag: int) -> Residuals:
        """The change on a year earlier, less the changes around it; ``relative`` is in logs."""
        logs = np.log(np.where(np.fmin.reduce(values, axis=1, keepdims=True) > 0, values, np.nan))
        changes = [each - shifted(each, lag) for each in (values, logs)]
        absolute, relative = (each - running_median(each, lag + 1 + lag % 2) for each in changes)
        size = nan_median(values[:, -lag:], 0.0)[:, None]
        return cls(absolute, relative, size, np.full_like(size, _YEARLY_RESOLUTION), yearly=True)

    def take(self, rows: np.ndarray) -> Residuals:
        arrays = ("absolute", "relative", "size", "resolution")
        return replace(self, **{name: getattr(self, name)[rows] for name in arrays})

    def noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The absolute and the relative noise, each ``[series, 1]``."""
        least = self.resolution * np.abs(self.size) + 1e-300
        absolute, relative = (
            noise_levels(each)[self.yearly] for each in (self.absolute, self.relative)
        )
        return np.fmax(absolute, least), np.maximum(relative, self.resolution)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Each array is ``[pair]``, of a series and an event."""

    effect: np.ndarray
    error: np.ndarray  # its standard error
    scatter: np.ndarray  # of single occurrences, beyond the series' noise
    count: np.ndarray
    additive: np.ndarray  # if not, the three above are relative

    @classmethod
    def of(
        cls,
        readings: list[np.ndarray],
        noise: list[np.ndarray],
        prior: np.ndarray,
    ) -> Estimate:
        """From the readings ``[pair, occurrence]`` of the effect, and the noise in one of them.

        Each list holds the absolute and then the relative form.
        """
        plain, scaled = (cls._robust(readings[k], noise[k], prior) for k in (0, 1))
        steadier = plain.scatter * np.abs(scaled.effect) < _ADDITIVE_GAIN * (
            scaled.scatter * np.abs(plain.effect)
        )
        additive = (steadier & (scaled.count >= 3)) | (2 * scaled.count < plain.count)
        chosen = [
            np.where(additive, *pair) for pair in zip(plain._parts, scaled._parts, strict=True)
        ]
        effect, error, scatter, count = chosen
        beyond = np.sqrt(np.maximum(scatter**2 - np.where(additive, *noise) ** 2, 0))
        return cls(effect, error, beyond, count, additive)

    @property
    def _parts(self) -> tuple[np.ndarray, ...]:
        return self.effect, self.error, self.scatter, self.count

    @classmethod
    def _robust(cls, readings: np.ndarray, noise: np.ndarray, prior: np.ndarray) -> Estimate:
        count, effect = count_observed(readings), nan_median(readings, 0.0)
        most, every = nan_quantiles(np.abs(readings - effect[:, None]), [0.75, 1.0]).T
        # One occurrence in four may be an exception, but not one in three of a date picked at will.
        strict = (count <= 3) & (prior == Prior.POSSIBLE)
        scatter = np.nan_to_num(np.where(strict, every, most)) / _NORMAL_QUARTILE
        freedom = np.maximum(count - 1, 0)
        variance = (_PRIOR_FREEDOM * noise**2 + freedom * scatter**2) / (_PRIOR_FREEDOM + freedom)
        least = np.where(count < _MANY_OCCURRENCES, noise, _MIN_NOISE_SHARE * noise)
        variance = np.maximum(variance, least**2)
        error = np.sqrt(variance * _MEDIAN_VARIANCE / np.maximum(count, 1e-12))
        return cls(effect, np.nan_to_num(error, nan=1e150), scatter, count, count < 0)

    def support(self, prior: np.ndarray) -> np.ndarray:
        """The t statistic over the one that is needed, so that 1 or more is enough."""
        once = np.where(prior == Prior.NAMED, _SEEN_ONCE, np.inf)
        rarity = np.select(
            [self.count > 2, self.count == 2, self.count == 1], [1, _SEEN_TWICE, once], np.inf
        )
        return np.abs(self.effect) / self.error / (_THRESHOLDS[prior] * rarity)

    @property
    def shut(self) -> np.ndarray:
        """Whether the series was zero each time."""
        return ~self.additive & (self.effect == -1) & (self.scatter == 0)

    def support_as_closure(
        self, prior: np.ndarray, zeros: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """Like ``support``, from how rare zeros are. In small counts they lie within the noise."""
        share = np.minimum((np.maximum(zeros - self.count, 0) + 1) / np.maximum(steps, 1), 1)
        return self.shut * self.count * np.log(share) / np.log(_CLOSURE_CHANCES[prior])

    def towards_panel(self, mean: np.ndarray, spread: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """Shrunk towards the panel's relative effect, and where that was done.

        ``mean`` is NaN for an event that the panel lacks. A series that plainly differs from the
        panel is left to itself.
        """
        own = np.where(self.count > 0, spread**2 / (spread**2 + self.error**2), 0)
        agrees = np.abs(self.effect - mean) < _AGREEMENT * np.hypot(self.error, spread)
        pooled = ~self.additive & ~np.isnan(mean) & (agrees | (self.count == 0))
        effect = np.where(pooled, mean + own * (self.effect - mean), self.effect)
        error = np.where(pooled, spread * np.sqrt(1 - own) + 1e-9, self.error)
        return Estimate(effect, error, self.scatter, self.count, self.additive), pooled

    def shrunk(self) -> np.ndarray:
        """The effect, drawn towards zero by its uncertainty (James and Stein)."""
        share = np.minimum(self.error / (np.abs(self.effect) + 1e-300), 1)
        return self.effect * (1 - share**2)

    def take(self, pairs: np.ndarray) -> Estimate:
        return Estimate(*(each[pairs] for each in vars(self).values()))
