"""Search all event windows around all calendar events, using a few cumulative sums."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from forecastle.core.panel import spans
from forecastle.transforms.effects.calendar import CalendarEvent
from forecastle.transforms.effects.regression import Regression
from forecastle.transforms.effects.terms import CALENDAR, Term

# The widths of the windows in days: every short width, and then weeks and months.
_WIDTHS = np.r_[1:11, 12, 14, 17, 21, 25, 28, 30, 31, 38, 45, 59, 61, 62, 75, 90, 92, 122, 153, 183]
_SHORTLISTED = 24  # the windows that are proposed in each round
_MODIFIER_COMPARISONS = 4  # a modifier multiplies the number of comparisons by this


def screening_scores(moment: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Score each candidate by the fall in squared error, pooled or in its best series.

    ``moment`` and ``energy`` are ``[series, candidate]``.
    """
    pooled = moment.sum(0) ** 2 / energy.sum(0)
    return np.maximum(
        pooled / len(moment) ** 0.5, (moment**2 / energy).max(0) - 2 * np.log(len(moment))
    )


def likeliest_windows(fit: Regression, tried: Collection[Term]) -> list[tuple[Term, float]]:
    """Return the event windows that best fit the residuals, with their numbers of comparisons."""
    design, scored = fit.design, []
    first, stop = design.days[0].min(), design.days[1, :, : fit.batch.length].max()
    testable = [pair for pair in design.calendar_events.items() if pair[1].is_testable(first, stop)]
    if not testable:
        return []
    table = _window_table(tuple(testable))
    for modifier in ("", "pattern") if design.span == 1 and fit.batch.period > 1 else ("",):
        scores = _scores(fit, table, modifier)
        # The best of each group, since its neighbours are nearly the same column.
        order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > 0)]
        order = order[np.sort(np.unique(table.group[order], return_index=True)[1])]
        for k in order[: _SHORTLISTED + len(tried)].tolist():
            if (term := replace(table.term(k), modifier=modifier)) not in tried:
                comparisons = table.comparisons[k] * (_MODIFIER_COMPARISONS if modifier else 1)
                scored.append((scores[k], term, comparisons))
    best = [entry[1:] for entry in sorted(scored, key=lambda item: -item[0])[:_SHORTLISTED]]
    if "like a Sunday" not in design.modifiers:
        return best
    # If both fit equally well, prefer to treat a quiet day as a day off, which has no further
    # effect on a weekend.
    return best + [
        (replace(term, modifier="like a Sunday"), comparisons / 2) for term, comparisons in best
    ]


def _scores(fit: Regression, table: _WindowTable, modifier: str) -> np.ndarray:
    """Approximate each window's gain, less the gain expected by chance from its comparisons."""
    design, errors, past = fit.design, fit.errors, slice(fit.batch.length)
    size = design.modifiers[modifier][:, past] if modifier else 1
    weights = errors.level.weights / errors.deviation**2
    days = np.broadcast_to(design.days[..., past], (2, *weights.shape))
    # The local level absorbs part of a long window's effect.
    memory = np.sqrt(fit.model.stiffness) * fit.batch.step_days
    memory /= np.maximum(table.width, design.span)
    share = -np.expm1(-1 / memory) * memory * np.minimum(table.width, design.span)
    energy = np.abs(table.sums(weights * size**2, *days)) * share.astype(np.float32)
    energy += 1e-4 * energy.max(1, keepdims=True) / table.width.max() + 1e-9
    moment = table.sums(weights * size * errors.residuals, *days)
    return screening_scores(moment, energy) - 2 * np.log(table.comparisons)


class _WindowTable:
    """All candidate event windows, arranged for summing them quickly.

    A slot holds the days at one offset from one calendar event. A window is a run of slots.
    """

    def __init__(self, calendar_events: Sequence[tuple[str, CalendarEvent]]) -> None:
        self._names = [name for name, _ in calendar_events]
        days, sizes, rows = [np.zeros(1, int)], [1], []
        for number, (_, event) in enumerate(calendar_events):
            if event.days.size:
                (low, high), (start, width, comparisons) = event.reach, _windows_of(event)
                group = 3 * number + np.searchsorted([1, 10], width)  # a day, some days, or weeks
                rows.append([group, start, width, comparisons, len(sizes) + start - low])
                days.append((np.arange(low, high + 1)[:, None] + event.days).ravel())
                sizes += [len(event.days)] * (high - low + 1)
        columns = map(np.concatenate, zip(*rows, strict=True))
        self.group, self._start, self.width, self.comparisons, self._slot = columns
        self._days, self._slot_starts = np.concatenate(days), np.cumsum(sizes) - sizes

    def term(self, k: int) -> Term:
        first, width = int(self._start[k]), int(self.width[k])
        return Term(CALENDAR, self._names[self.group[k] // 3], first=first, last=first + width - 1)

    def sums(self, values: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Sum the values in each window, as ``[series, window]``.

        Each day from ``first`` up to ``stop`` gets the value of its step.
        """
        origin = first.min() - 1
        count = stop.max() - origin + 1
        row = np.arange(len(values))[:, None] * count - origin
        changes = np.bincount((row + first).ravel(), values.ravel(), len(values) * count)
        changes -= np.bincount((row + stop).ravel(), values.ravel(), len(values) * count)
        by_day = np.ascontiguousarray(changes.reshape(-1, count).cumsum(1).T)  # [day, series]
        listed = by_day.take(self._days - origin, 0, mode="clip")
        total = np.add.reduceat(listed, self._slot_starts).cumsum(0)
        sums = total.take(self._slot + self.width - 1, 0)
        sums -= total.take(self._slot - 1, 0)
        return sums.astype(np.float32).T


def _windows_of(event: CalendarEvent) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first day, the width and the number of comparisons of an event's windows.

    A distant or long window counts as more comparisons.
    """
    low, high = event.reach
    widths = _WIDTHS[high - low + 1 >= _WIDTHS]
    counts = high - low + 2 - widths
    if low == 0:  # a date, which counts from the first of its own month
        counts = np.minimum(counts, 31)
    start, width = spans(np.full(len(widths), low), counts), widths.repeat(counts)
    if low == 0:
        return start, width, event.comparisons * (1 + high / 4) ** 1.5 * np.sqrt(width)
    distance = np.minimum(np.abs(start), np.abs(start + width - 1))
    return start, width, event.comparisons * (1 + distance) ** 1.5 * width


_window_table = functools.lru_cache(maxsize=8)(_WindowTable)
