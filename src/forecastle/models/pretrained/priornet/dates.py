"""Calendar features of a step that do not depend on the country."""

from __future__ import annotations

import functools

import numpy as np
from dateutil.easter import easter

from forecastle.core.clocks import DAY, first_day_of, month_of, weekday_of

_YEARS = range(1900, 2150)  # dates outside these are assumed to be nominal, and get no features
_CHRISTMAS = 358  # days into a common year
# The first rows of the table change within a week, and the next ones within a month.
_WEEKLY_ROWS, _MONTHLY_ROWS = 7, 12
_LONGEST_FORTNIGHT = 16  # days
KEY_ROWS = [0, 1, 4, 5, 6, 7, 8, 9, 10]  # the features by which attention compares two steps


def date_features(
    moments: np.ndarray, step_length: float, rows: list[int] | None = None
) -> np.ndarray:
    """Return calendar features ``[feature, ...]`` of local times.

    A feature that would change within one step of this length is 0.
    """
    first, table = _table()
    coarse = _MONTHLY_ROWS if step_length > _LONGEST_FORTNIGHT * DAY else _WEEKLY_ROWS
    shown = np.arange(len(table)) >= (coarse if step_length > 1.5 * DAY else 0)
    days, wanted = moments // DAY - first, range(len(table)) if rows is None else rows
    features = np.zeros((len(wanted), *moments.shape), np.float32)
    for feature, row in zip(features, wanted, strict=True):
        if shown[row]:
            table[row].take(days, out=feature, mode="clip")
    return features


def clock_features(moments: np.ndarray, step_length: float) -> np.ndarray:
    """Return two harmonics of the time of day, as ``[4, ...]``."""
    first, table = _table()
    shown = (step_length < DAY) & (np.abs(moments // DAY - first) < table.shape[1])
    angle = (2 * np.pi / DAY * (moments % DAY)).astype(np.float32)
    return shown * np.array([wave(k * angle) for k in (1, 2) for wave in (np.cos, np.sin)])


@functools.cache
def _table() -> tuple[int, np.ndarray]:
    """Return the first day, and the features ``[feature, day]`` with zeros at either end."""
    days = np.arange(*first_day_of((np.array([_YEARS.start, _YEARS.stop]) - 1970) * 12))
    months = np.arange(12 * len(_YEARS) + 1) + (_YEARS.start - 1970) * 12
    starts, month = first_day_of(months), month_of(days) - months[0]
    weekday, year = weekday_of(days), month // 12
    in_month = (days - starts[month] + 0.5) / np.diff(starts)[month]
    sundays = np.array([easter(year) for year in _YEARS], "datetime64[D]").astype(np.int64)
    from_easter = days - sundays[year]
    turn = np.where(month % 12 < 6, starts[12 * year], starts[12 * year + 12])
    from_christmas = days - turn + 365 - _CHRISTMAS

    def waves(share: np.ndarray) -> list[np.ndarray]:
        angle = (2 * np.pi * share).astype(np.float32)
        return [np.cos(angle), np.sin(angle)]

    def bump(distance: np.ndarray, reach: float) -> np.ndarray:
        return 2 / (1 + np.square(np.square(distance / reach)))

    rows = [
        weekday == 5,
        weekday == 6,
        *waves(weekday / 7),
        2 * np.isin(from_christmas, (0, 7)) + np.isin(from_christmas, (-1, 1, 6)),
        bump(from_easter + 0.5, 2),
        bump(np.minimum(in_month, 1 - in_month), 0.04),
        *waves(in_month),
        bump(from_christmas - 3, 5.5),
        bump(from_easter, 7) * from_easter / 7,
        bump(from_christmas - 3, 14) * (from_christmas - 3) / 14,
        *waves((month + in_month) / 12),
        *waves((month + in_month) / 6),
    ]
    return int(days[0]) - 1, np.pad(np.array(rows, np.float32), ((0, 0), (1, 1)))
