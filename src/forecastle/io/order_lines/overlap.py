"""Decide what order lines mean where they fall on times that are already stored.

Lines are compared by item and time. If a file repeats the stored lines over a range of time, it is
a new export of that range, and replaces it. Any other line is added, as long as no line is stored
for its item and time. Otherwise it could be an addition or a correction, and the user has to say.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from forecastle.core.clocks import HOUR
from forecastle.core.timeaxis import NEVER, iso, stamps_of
from forecastle.errors import DataError, option
from forecastle.io.order_lines.ledger import Ledger

OVERLAPS = ("auto", "add", "replace", "restate")
_MIN_REPEATS = 3  # of an item's total at a time; fewer may be equal by chance
_MAX_CANCELLED = 0.05  # of a repeated range; where more is lacking, the export may be partial
_MANY_LINES = 5  # an item that lacks so many was not exported, rather than cancelled


class _Cells:
    """The stored and the new lines, summed into a cell for each time and item, in that order."""

    def __init__(self, stored: Ledger, new: Ledger) -> None:
        both = stored.joined(new)
        time, moments = pd.factorize(both.moments, sort=True)
        cell, keys = pd.factorize(time * len(both.ids) + both.series, sort=True)
        self.time, self.series = np.divmod(keys, len(both.ids))  # The times count from 0.
        self.moment = moments[self.time]
        self.of_stored, self.of_new = np.split(cell, [len(stored)])  # [line], its cell

        def count_and_total(cells: np.ndarray, lines: Ledger) -> tuple[np.ndarray, np.ndarray]:
            values = np.nan_to_num(lines.values)
            return np.bincount(cells, None, len(keys)), np.bincount(cells, values, len(keys))

        self.stored, self.stored_total = count_and_total(self.of_stored, stored)
        self.new, self.new_total = count_and_total(self.of_new, new)
        self.absent = self.new == 0  # from the new file
        self.shared = (self.stored > 0) & ~self.absent
        self.late = np.bincount(cell, both.late) > 0
        self.exported = np.isin(self.series, new.series)  # The file has a line of the item.
        # Before the first period whose lines are kept, only the totals can be compared.
        self.coarse = self.moment < (NEVER if stored.since is None else stored.since)
        equal = np.isclose(self.stored_total, self.new_total, rtol=1e-9, atol=0)
        self.same = self.shared & equal & (self.coarse | (self.stored == self.new))
        fewer = np.where(self.coarse, self.new_total < self.stored_total, self.new < self.stored)
        self.fewer = fewer & ~self.same


def lines_to_keep(
    stored: Ledger, new: Ledger, overlap: str, tz: object
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the stored lines that stay, the new lines that stay, and those that repeat a range.

    Before ``stored.since``, both ledgers hold totals of periods.
    """
    spanned = (stored.moments >= new.moments.min()) & (stored.moments <= new.moments.max())
    kept = ~spanned
    if overlap == "restate" or kept.all():
        return kept, np.ones(len(new), bool), np.full(len(new), overlap == "restate")
    cells = _Cells(stored.take(spanned), new)
    inside, cut = _repeated_range(cells)
    ambiguous = (cells.shared & ~inside & ~cut) | _ambiguous_within(cells, inside)
    if ambiguous.any() and overlap == "auto":
        first = ambiguous.argmax()
        raise DataError(
            f'The file and the stored history both cover "{new.ids[cells.series[first]]}" on '
            f"{iso(stamps_of(cells.moment, tz)[first])}, with {cells.new_total[first]:g} and "
            f"{cells.stored_total[first]:g} ({ambiguous.sum():,} such items and times in all), and "
            "it is not clear what the file means. Nothing was changed. Pass "
            f"{option('overlap', 'add')} if its lines are additional, "
            f"{option('overlap', 'replace')} if they correct the stored ones of their item and "
            f"time, or {option('overlap', 'restate')} if it is complete from its first date to its "
            "last."
        )
    replaced = np.where(ambiguous, cells.shared & (overlap == "replace"), inside)
    # Lines that stand for a whole period, or for a repeated range, are never added to it.
    dropped = cut | (inside & ambiguous & (overlap == "add"))
    kept[spanned] = ~replaced[cells.of_stored]
    return kept, ~dropped[cells.of_new], inside[cells.of_new]


def _repeated_range(cells: _Cells) -> tuple[np.ndarray, np.ndarray]:
    """Mark the cells that the file exports again, and those of which it holds only a part.

    The range is the one in which repeated cells most outnumber absent ones.
    """
    time, absent = cells.time, cells.absent
    # Equal sales at the same minute are unlikely to be a coincidence.
    score = np.where(cells.moment % HOUR, _MIN_REPEATS, 1) * cells.same - (absent & cells.exported)
    total = np.append(0, np.bincount(time, score).cumsum())
    gain = total - np.minimum.accumulate(total)  # of the best range that stops before each time
    if gain.max() < _MIN_REPEATS:
        return np.zeros_like(absent), np.zeros_like(absent)
    stop = gain.argmax()
    first = np.flatnonzero(gain[:stop] == 0)[-1]
    # The export goes on through the times for which it has at least as much as is stored.
    stop = time[cells.fewer & (time >= stop)].min(initial=time[-1] + 1)
    inside, is_last = (time >= first) & (time < stop), time == time[-1]
    lacks_many = np.bincount(cells.series, inside & absent)[cells.series] >= _MANY_LINES
    # At its edges, an export may begin or end part of the way through a time.
    unsent = absent & ((time == first) | is_last | (lacks_many & ~cells.exported))
    ends = ((time == 0) & (first <= 1)) | (is_last & (time <= stop))
    cut = ends & cells.coarse & (cells.fewer | cells.same) & ~absent
    return inside & ~unsent & ~cut, cut


def _ambiguous_within(cells: _Cells, inside: np.ndarray) -> np.ndarray:
    """Mark where a repeated export has less than is stored, and may not mean a cancellation."""
    time, lacking = cells.time, inside & cells.fewer
    if lacking.sum() > max(_MAX_CANCELLED * inside.sum(), 1):
        return lacking
    edge = (time == time[inside.argmax()]) | (time == time[-1])
    overlooked = inside & cells.late & ~cells.same & (cells.new <= cells.stored)
    return (lacking & (edge | ~cells.exported)) | overlooked
