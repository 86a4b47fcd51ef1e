"""Decide what order lines mean where they fall on times that are already stored.

Lines are compared by item and time. If a file repeats the stored lines over a range of time, it is
a new export of that range, and replaces it. Any other line is added, as long as no line is stored
for its item and time. Otherwise it could be an addition or a correction, and the user has to say.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from forecastle.core.clocks import HOUR
from forecastle.core.timeaxis import iso, stamps_of
from forecastle.errors import DataError, option
from forecastle.io.order_lines.ledger import Ledger

OVERLAPS = ("auto", "add", "replace", "restate")
_MIN_REPEATS = 3  # of an item's total at a time; fewer may be equal by chance
_MAX_CANCELLED = 0.05  # of a repeated range; where more is lacking, the export may be partial
_MANY_LINES = 5  # an item that lacks so many was not exported, rather than cancelled


def lines_to_keep(
    stored: Ledger, new: Ledger, overlap: str, tz: object
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the stored and the new lines that stay, and the new ones that repeat a range.

    Before ``stored.since``, both hold totals of periods.
    """
    spanned = (stored.moments >= new.moments.min()) & (stored.moments <= new.moments.max())
    if overlap == "restate" or not spanned.any():
        return ~spanned, np.ones(len(new), bool), np.full(len(new), overlap == "restate")
    cells, of_stored, of_new = _cells(stored.take(spanned), new)
    both = ((cells["stored"] > 0) & (cells["new"] > 0)).to_numpy()
    inside, cut = _repeated_range(cells)
    ambiguous = (both & ~inside & ~cut) | _ambiguous_within(cells, inside)
    if ambiguous.any() and overlap == "auto":
        raise _refusal(cells[ambiguous], new.ids, tz)
    replaced = inside & ~ambiguous
    if overlap == "replace":
        replaced |= ambiguous & both
    # Lines that stand for a whole period, or for a repeated range, are never added to it.
    dropped = cut | (inside & ambiguous & (overlap == "add"))
    kept = np.ones(len(stored), bool)
    kept[spanned] = ~replaced[of_stored]
    return kept, ~dropped[of_new], inside[of_new]


def _cells(stored: Ledger, new: Ledger) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Tabulate each item and time, in order of time. Return the row of each line too."""
    both = stored.joined(new)
    is_new, values = np.arange(len(both)) >= len(stored), np.nan_to_num(both.values)
    lines = {
        "moment": both.moments,
        "series": both.series,
        "stored": ~is_new,
        "new": is_new,
        "stored_total": values * ~is_new,
        "new_total": values * is_new,
        "late": both.late,
    }
    groups = pd.DataFrame(lines).groupby(["moment", "series"], as_index=False)
    cells, row = groups.sum(), groups.ngroup().to_numpy()
    cells["time"] = pd.factorize(cells["moment"])[0]
    cells["coarse"] = cells["moment"] < (stored.since if stored.since is not None else -np.inf)
    counted = cells["coarse"] | (cells["stored"] == cells["new"])
    equal = np.isclose(cells["stored_total"], cells["new_total"], rtol=1e-9, atol=0)
    cells["same"] = counted & equal & (cells["stored"] > 0) & (cells["new"] > 0)
    cells["exported"] = cells["series"].isin(new.series)
    fewer = np.where(
        cells["coarse"], cells["new_total"] < cells["stored_total"], cells["new"] < cells["stored"]
    )
    cells["fewer"] = fewer & ~cells["same"]
    return cells, row[~is_new], row[is_new]


def _repeated_range(cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Mark the cells that the file exports again, and those of which it holds only a part.

    The range is the one in which repeated cells most outnumber absent ones.
    """
    time, absent = cells["time"].to_numpy(), (cells["new"] == 0).to_numpy()
    # Equal sales at the same minute are unlikely to be a coincidence.
    score = np.where(cells["moment"] % HOUR != 0, _MIN_REPEATS, 1) * cells["same"]
    total = np.append(0, np.bincount(time, score - (absent & cells["exported"])).cumsum())
    gain = total - np.minimum.accumulate(total)
    if gain.max() < _MIN_REPEATS:
        return np.zeros(len(cells), bool), np.zeros(len(cells), bool)
    last = int(gain.argmax()) - 1
    first = last - int(total[: last + 1][::-1].argmin())
    # The export goes on through the times for which it has at least as much as is stored.
    lacking = np.flatnonzero(np.bincount(time, cells["fewer"])[last + 1 :])
    last += int(lacking[0]) if lacking.size else time[-1] - last
    inside = (time >= first) & (time <= last)
    # At its edges, an export may begin or end part of the way through a time.
    edge = (time == first) | (time == time[-1])
    unsent = absent & (edge | (~cells["exported"] & _has_many(cells, inside & absent)))
    ends = ((time == 0) & (first <= 1)) | ((time == time[-1]) & (last >= time[-1] - 1))
    cut = ends & (cells["coarse"] & (cells["fewer"] | cells["same"])).to_numpy() & ~absent
    return inside & ~np.asarray(unsent) & ~cut, cut


def _has_many(cells: pd.DataFrame, chosen: np.ndarray) -> np.ndarray:
    return np.bincount(cells["series"], chosen)[cells["series"]] >= _MANY_LINES


def _ambiguous_within(cells: pd.DataFrame, inside: np.ndarray) -> np.ndarray:
    """Mark where a repeated export has less than is stored, and may not mean a cancellation."""
    if not inside.any():
        return inside
    time, lacking = cells["time"], inside & cells["fewer"]
    if lacking.sum() > max(_MAX_CANCELLED * inside.sum(), 1):
        return lacking.to_numpy()
    edge = (time == time[inside].min()) | (time == time.max())
    overlooked = inside & (cells["late"] > 0) & ~cells["same"] & (cells["new"] <= cells["stored"])
    return ((lacking & (edge | ~cells["exported"])) | overlooked).to_numpy()


def _refusal(cells: pd.DataFrame, ids: pd.Index, tz: object) -> DataError:
    first = next(cells.itertuples())
    where = f'"{ids[first.series]}" on {iso(stamps_of(np.array([first.moment]), tz)[0])}'
    return DataError(
        f"The file and the stored history both cover {where}, with {first.new_total:g} and "
        f"{first.stored_total:g} ({len(cells):,} such items and times in all), and it is not "
        f"clear what the file means. Nothing was changed. Pass {option('overlap', 'add')} if its "
        f"lines are additional, {option('overlap', 'replace')} if they correct the stored ones "
        f"of their item and time, or {option('overlap', 'restate')} if it is complete from its "
        "first date to its last."
    )
