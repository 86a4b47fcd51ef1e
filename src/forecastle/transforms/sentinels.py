"""Sentinel values: numbers such as -999 that stand for "no reading"."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.panel import Panel
from forecastle.transforms.batch import BATCH_VALUES
from forecastle.transforms.findings import MASKED, Findings
from forecastle.transforms.pipeline import Applied, Request, Transform

_NINES = [10.0**digits - short for digits in range(2, 11) for short in (1, 0.1, 0.01)]
_SIZES = [*_NINES, 32767, 2**31 - 1, 1e20, 1e30]
_CODES = np.sort([*_SIZES, *(-size for size in _SIZES), -32768, 65535, 2**32 - 1]).astype(
    np.float32
)
_MIN_OTHERS = 5  # values, which show what is ordinary
_MAX_SHARE = 0.6  # a value that fills more of a series is its level
_MIN_REPEATS = 3  # a real extreme seldom recurs exactly
_APART = 0.5  # of a code's size, which its gap to the other values must exceed
_RETURNS = 3  # units below a series' least value, which returned goods may reach
# The gap that a value needs, in ranges of the others: a negative one where none else is, a
# negative one that repeats, and a positive one among mostly zeros.
_BELOW_ZERO, _FAR, _ABSURD = 0.25, 3, 50


@dataclass(frozen=True)
class SentinelValues(Transform):
    """Masks them, anywhere in the history."""

    def apply(self, request: Request) -> Applied:
        panel, findings = self.masked(request.panel)
        if not findings:
            return Applied()
        return Applied(replace(request, panel=panel), findings=findings)

    def masked(self, panel: Panel) -> tuple[Panel, list[Findings]]:
        filled, places, findings = np.flatnonzero(panel.lengths > 0), [], []
        filled = filled[_may_hold_codes(panel.take(filled))]
        for chunk in panel.take(filled).chunks(BATCH_VALUES) if filled.size else ():
            rows, found = _find_sentinels(panel.take(filled[chunk]))
            if rows.size:
                places.append(rows)
                findings.append(found.among(filled[chunk]))
        return panel.masked(places), findings


def _looks_coded(values: np.ndarray) -> np.ndarray:
    single = values.clip(-1e38, 1e38).astype(np.float32)
    return _CODES.take(np.searchsorted(_CODES, single), mode="clip") == single


def _may_hold_codes(panel: Panel) -> np.ndarray:
    """``[series]``, from each one's extremes alone. Every series must have a row."""
    values, first = panel.own_rows(panel.values), np.cumsum(panel.lengths) - panel.lengths
    coded = _looks_coded(np.fmax.reduceat(values, first))
    return coded | (np.fmin.reduceat(values, first) < 0) if (values < 0).any() else coded


def _find_sentinels(panel: Panel) -> tuple[np.ndarray, Findings]:
    """Their positions in the panel's flat arrays. Every series must have a row."""
    rows, first = panel.rows(), np.cumsum(panel.lengths) - panel.lengths
    series, values = np.repeat(np.arange(len(panel)), panel.lengths), panel.values[rows]
    found = np.zeros(len(rows), bool)
    # A series may use two codes, and the outer one hides the inner.
    new = _outermost_codes(values, first, series)
    while new.any():
        found |= new
        new = _outermost_codes(np.where(found, np.nan, values), first, series)
    names = np.array([f"{value:.10g}" for value in np.unique(values[found])], object)
    findings = Findings(
        "placeholder",
        series[found],
        "{name} stands for a missing value",
        MASKED,
        {"name": names[np.unique(values[found], return_inverse=True)[1]]},
        rows[found] - panel.end[series[found]],
    )
    return rows[found], findings


def _outermost_codes(values: np.ndarray, first: np.ndarray, series: np.ndarray) -> np.ndarray:
    """A code is a series' least or greatest value, and stands well apart from all the others."""
    found = np.zeros(len(values), bool)
    for sign in (-1, 1):
        extreme = (np.fmin if sign < 0 else np.fmax).reduceat(values, first)
        looks_coded = _looks_coded(extreme) & (sign * extreme > 0)
        if not (looks_coded | ((extreme < 0) & (sign < 0))).any():
            continue
        at_extreme = values == extreme[series]
        others = np.where(at_extreme, np.nan, values)
        count, rest = (np.add.reduceat(each, first) for each in (at_extreme, ~np.isnan(others)))
        low, high = np.fmin.reduceat(others, first), np.fmax.reduceat(others, first)
        gap = low - extreme if sign < 0 else extreme - high
        apart = gap > np.maximum(high - low, _APART * np.abs(extreme))
        # Returns of -1 or -2 in small counts are real, and lie right beside the zeros.
        lone_negative = (
            (extreme < 0) & (low >= 0) & (gap > _BELOW_ZERO * (high - low)) & (gap > _RETURNS)
        )
        lone_negative |= (extreme <= -_NINES[0]) & (low >= 0)
        repeated = (count >= _MIN_REPEATS) & (extreme == np.rint(extreme))
        coded = looks_coded & apart & (high > low) | lone_negative & (looks_coded | repeated)
        coded |= (extreme < 0) & (sign < 0) & repeated & (gap > _FAR * (high - low)) & (high > low)
        # A machine that is off or at 99, or a rare order of 999, is not coded but mostly zero.
        zeros = np.add.reduceat(values == 0, first)
        coded &= (sign < 0) | (2 * zeros < rest) | (gap > _ABSURD * (high - low))
        plausible = (rest >= _MIN_OTHERS) & (count <= _MAX_SHARE * (count + rest))
        found |= at_extreme & (coded & plausible)[series]
    return found
