"""Find the events that a series responds to, by robust forward selection."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import cells_of, count_observed, nan_median, zero_filled
from forecastle.transforms.findings import Findings
from forecastle.transforms.rules.adjustment import Effect
from forecastle.transforms.rules.calendar_regressors import Prior
from forecastle.transforms.rules.design import Design
from forecastle.transforms.rules.evidence import Estimate, Residuals

ACTION = "taken out before the models see the data, and put back after"
PanelEffects = Mapping[str, tuple[float, float]]  # an event's relative effect: mean and spread

_ROUNDS = 3  # of selection; events that share a period are taken in different rounds
# By prior: a cheap t statistic, below which a pair is not examined.
_SCREEN = np.array([2.3, 2.9, 3.4])
_POOLED_SUPPORT = 2.0  # the t statistic that is enough for an event that the panel has
_MIN_SERIES = 3  # for a panel's effect
_SCREEN_CLIP = 3  # standard deviations
_SHOWN_TWICE = 1.3  # on the standard error, since changes on a year earlier share their noise
_PER_STANDING = 0.85  # of the gain, so that of two rivals the likelier occasion wins a near tie
_PANEL_RESOLUTION = 2e-3  # the median of many series is so quiet that trifles would be events
_NORMAL_DECILE = 1.645  # of absolute normal noise, at 90%
_MIN_SPREAD = 0.3  # of the panel's effect; the series that are yet to come will differ


@dataclass(frozen=True, eq=False)
class Selection:
    """Pairs of a series and an event, of which no two of one series share a period."""

    series: np.ndarray
    event: np.ndarray
    estimate: Estimate


def select_events(residuals: Residuals, design: Design, panel: PanelEffects) -> Iterator[Selection]:
    """Round by round. Each round's effects are subtracted from ``residuals`` in place."""
    means, spreads = np.array([panel.get(name, (np.nan, 0)) for name in design.names]).T
    rows = np.arange(len(residuals.size))
    taken = np.zeros((len(rows), len(design.names)), bool)
    for number in range(_ROUNDS):
        part = residuals.take(rows) if number else residuals
        noise = part.noise()
        examined = _screened(part, noise, design)
        if number:
            examined &= ~taken[rows]
        elif panel:
            examined |= ~np.isnan(means) & ~np.isnan(part.relative).all(1, keepdims=True)
        row, event = cells_of(examined)
        if not row.size:
            return
        estimate = _estimate(part, noise, design, row, event)
        zeros, steps = ((part.relative == -1).sum(1), count_observed(part.relative))
        support = np.maximum(
            estimate.support(design.prior[event]),
            estimate.support_as_closure(design.prior[event], zeros[row], steps[row]),
        )
        if number == 0:
            estimate, pooled = estimate.towards_panel(means[event], spreads[event])
            from_panel = np.abs(estimate.effect) / estimate.error / _POOLED_SUPPORT
            support = np.where(pooled, np.maximum(support, from_panel), support)
        pairs = np.flatnonzero(support >= 1)
        support = _support(part, design, row[pairs], event[pairs], estimate.take(pairs))
        pairs = pairs[_unrivalled(design, row[pairs], event[pairs], support, part.absolute.shape)]
        if not pairs.size:
            return
        chosen = Selection(rows[row[pairs]], event[pairs], estimate.take(pairs))
        _subtract(residuals, design, chosen)
        taken[chosen.series, chosen.event], rows = True, np.unique(chosen.series)
        yield chosen


def _screened(residuals: Residuals, noise: tuple[np.ndarray, ...], design: Design) -> np.ndarray:
    """``[series, event]``. Large values are clipped, so that one outlier passes few events."""
    scores = (residuals.relative / noise[1]).astype(np.float32)
    np.divide(residuals.absolute, noise[0], out=scores, where=np.isnan(scores), casting="unsafe")
    scores = np.ascontiguousarray(scores.T)  # [period, series]
    seen = ~np.isnan(scores)
    alike = (seen == seen[:, :1]).all()
    count = abs(design.shows.signs) @ seen[:, : 1 if alike else None].astype(np.float32)
    enough = count >= np.where(design.prior == Prior.NAMED, 1, 2)[:, None]
    needed = np.where(enough, _SCREEN[design.prior, None] * np.sqrt(count), np.inf)
    return (
        np.abs(design.shows.signs @ zero_filled(scores).clip(-_SCREEN_CLIP, _SCREEN_CLIP))
        > needed.astype(np.float32)
    ).T


def _readings(values: np.ndarray, design: Design, row: np.ndarray, event: np.ndarray) -> np.ndarray:
    """``[pair, occurrence]``: the effect that each occurrence suggests."""
    amounts = design.shows.amounts[event]
    readings = values[row[:, None], design.shows.periods[event]]
    return readings / np.where(amounts == 0, np.nan, amounts)


def _estimate(
    residuals: Residuals,
    noise: tuple[np.ndarray, ...],
    design: Design,
    row: np.ndarray,
    event: np.ndarray,
) -> Estimate:
    readings = [
        _readings(each, design, row, event) for each in (residuals.absolute, residuals.relative)
    ]
    seen = ~np.isnan(readings[0])
    usual = nan_median(np.where(seen, np.abs(design.shows.amounts[event]), np.nan), 1.0)
    estimate = Estimate.of(readings, [each[row, 0] / usual for each in noise], design.prior[event])
    if not design.lag:
        return estimate
    # An odd month shows twice, against the year before it and in the year after, and one odd
    # month proves nothing.
    error, count = estimate.error * _SHOWN_TWICE, (estimate.count + 1) // 2 * (estimate.count > 2)
    return Estimate(estimate.effect, error, estimate.scatter, count, estimate.additive)


def _support(
    residuals: Residuals, design: Design, row: np.ndarray, event: np.ndarray, estimate: Estimate
) -> np.ndarray:
    """The absolute error that an event removes, with a small bonus for prior and order."""
    pair = (
        _readings(each, design, row, event) for each in (residuals.absolute, residuals.relative)
    )
    absolute, relative = pair
    readings = np.where(estimate.additive[:, None], absolute, relative)
    gain = np.abs(readings) - np.abs(readings - estimate.effect[:, None])
    gain = np.nansum(gain * np.abs(design.shows.amounts[event]), axis=1)
    # An additive gain is made comparable by the share of the readings that it accounts for.
    sizes = np.nansum(np.abs(absolute), axis=1) / (np.nansum(np.abs(readings), axis=1) + 1e-300)
    return (
        (np.maximum(gain * sizes, 0) + 1e-200)
        * _PER_STANDING ** design.prior[event]
        * (1 - 1e-6 * event)
    )


def _unrivalled(
    design: Design, row: np.ndarray, event: np.ndarray, support: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Whether each pair has the most support in all of its periods."""
    pair, entry = cells_of(design.acts.amounts[event])
    cells, best = (row[pair], design.acts.periods[event[pair], entry]), np.zeros(shape)
    np.maximum.at(best, cells, support[pair])
    return np.bincount(pair, best[cells] > support[pair], len(row)) == 0


def _subtract(residuals: Residuals, design: Design, chosen: Selection) -> None:
    pair, entry = cells_of(design.shows.amounts[chosen.event])
    event, estimate = chosen.event[pair], chosen.estimate.take(pair)
    cells = chosen.series[pair], design.shows.periods[event, entry]
    if not design.lag:
        # What is left on such a day is that event's scatter, and no evidence for another.
        residuals.absolute[cells] = residuals.relative[cells] = np.nan
        return
    change = estimate.effect * design.shows.amounts[event, entry]
    size = residuals.size[cells[0], 0]
    np.subtract.at(residuals.absolute, cells, np.where(estimate.additive, change, change * size))
    np.subtract.at(residuals.relative, cells, np.where(estimate.additive, change / size, change))


def effect_of(chosen: Selection, design: Design, size: np.ndarray) -> Effect:
    """On the design's grid. ``size`` is each series' latest level."""
    pair, entry = cells_of(design.acts.amounts[chosen.event])
    event, series = chosen.event[pair], chosen.series[pair]
    amount = design.acts.amounts[event, entry]
    factor, shift, std_error = sized(
        chosen.estimate.take(pair), amount, size[series], design.lag > 0
    )
    names = np.array(design.names, object)[event]
    return Effect(series, design.acts.periods[event, entry], factor, shift, std_error, names)


def sized(
    estimate: Estimate, amount: np.ndarray | float, size: np.ndarray, in_logs: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factor, the shift and the standard error for an ``amount`` of each event."""
    shut = estimate.shut  # and so not nearly shut, as shrinking would have it
    change = np.where(shut, -1, estimate.shrunk() * amount)
    factor = np.where(
        estimate.additive, 1, np.exp(change) if in_logs else np.maximum(1 + change, 0)
    )
    std_error = (
        np.hypot(estimate.error, 0 if in_logs else estimate.scatter) * np.abs(amount) * ~shut
    )
    return (
        factor,
        estimate.additive * change,
        std_error * np.where(estimate.additive, 1, np.abs(size)),
    )


def findings_of(series: np.ndarray, names: np.ndarray | str, estimate: Estimate) -> list[Findings]:
    details = {
        False: "{name}: {effect:+.0%}, seen {times}",
        True: "{name}: {effect:+.4g}, seen {times}",
    }
    found = []
    for additive, detail in details.items():
        own = estimate.additive == additive
        name = np.broadcast_to(names, own.shape)[own]
        times = [f"{count} times" if count != 1 else "once" for count in estimate.count[own]]
        facts = {"name": name, "effect": estimate.effect[own], "times": np.array(times, object)}
        found.append(Findings("event", series[own], detail, ACTION, facts))
    return found


def panel_effects(residuals: Residuals, design: Design) -> dict[str, tuple[float, float]]:
    """The events of the panel's median series, with their relative effects across the series.

    Series share each day's surprises, so many series do not stand in for many occurrences.
    """
    enough = (~np.isnan(residuals.relative)).sum(0) >= _MIN_SERIES
    typical = np.where(enough, nan_median(residuals.relative.T), np.nan)[None]
    pooled = Residuals(typical.copy(), typical, np.ones((1, 1)), np.full((1, 1), _PANEL_RESOLUTION))
    effects, noise = {}, residuals.noise()
    rows = np.flatnonzero(~np.isnan(noise[1][:, 0]))
    for chosen in select_events(pooled, design, {}):
        for event in chosen.event:
            readings = _readings(residuals.relative, design, rows, np.full(len(rows), event))
            seen = count_observed(readings)
            own = nan_median(readings)[seen > 0]
            amounts = np.abs(design.shows.amounts[event])
            errors = noise[1][rows, 0][seen > 0] / np.median(amounts[amounts > 0])
            mean = float(np.median(own))
            between = (np.quantile(np.abs(own - mean), 0.9) / _NORMAL_DECILE) ** 2
            between -= np.median(errors**2 / seen[seen > 0])
            effects[design.names[event]] = (
                mean,
                float(np.sqrt(max(between, (_MIN_SPREAD * mean) ** 2))),
            )
    return effects
