"""Split a panel into expanding validation windows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.holdout import Holdout
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel, sample_series

# Models are compared on a random sample of series once a window would hold more values than this.
MAX_SCORED_VALUES = 100_000
_NOMINAL_START, _SHARED_CALENDAR = 0.9, 0.55  # shares of the series
ALIGNMENTS = ("auto", "date", "series")


@dataclass(frozen=True, eq=False)
class Window:
    """What models may learn from, and the values that they are then scored on."""

    train: Panel
    holdout: Holdout


def split(
    panel: Panel,
    horizon: int,
    count: int,
    step: int | None = None,
    seed: int = 0,
    date: int | None = None,
    most: int | None = None,
) -> list[Window]:
    """Up to ``count`` windows, oldest first, ``step`` apart, the last one at the series' ends.

    No series gives more than half of itself to the last window, which for a short series is
    therefore shorter than the horizon. An earlier window scores only the series that keep a
    horizon of history before it, and is dropped if there are none. With the tick ``date``, the last
    window begins there in every series, and no model sees a later value of any.
    """
    most = min(most or len(panel), MAX_SCORED_VALUES // horizon)
    if date is not None:
        return _split_by_date(panel, horizon, count, step or horizon, seed, date, most)
    usable = panel.trimmed().lengths
    scored = np.zeros(len(panel), bool)
    scored[sample_series(len(panel), most, seed)] = True
    windows = []
    for number in range(count):
        back = number * (step or horizon)
        held = np.minimum(horizon, usable // 2) if number == 0 else np.full(len(panel), horizon)
        history = usable - back - held
        chosen = scored & (held > 0) & (history >= (1 if number == 0 else max(horizon, 2)))
        cut = panel.cut(back + held)
        holdout = Holdout(cut.take(chosen), panel.cut(back).take(chosen), horizon)
        if np.isfinite(holdout.actual).any():
            windows.append(Window(cut.take(history > 0), holdout))
    return windows[::-1]


def _split_by_date(
    panel: Panel, horizon: int, count: int, step: int, seed: int, date: int, most: int
) -> list[Window]:
    after, usable, windows = _steps_from(panel, date), panel.trimmed().lengths, []
    for back in (after + number * step for number in range(count)):
        history = usable - back.clip(0)
        chosen = np.flatnonzero((back > 0) & (history >= min(horizon, 2)))
        chosen = chosen[sample_series(len(chosen), most, seed)]
        cut, full = panel.cut(back.clip(0)), panel.cut((back - horizon).clip(0))
        holdout = Holdout(cut.take(chosen), full.take(chosen), horizon)
        if np.isfinite(holdout.actual).any():
            windows.append(Window(cut.take(history > 0), holdout))
    return windows[::-1]


def split_together(panel: Panel, horizon: int, count: int, step: int | None) -> list[Window]:
    """As ``split``, for series that end together and must add up: each window has all of them."""
    longest = int(panel.trimmed().lengths.max())
    held, windows = min(horizon, longest // 2), []
    for back in (held + number * (step or horizon) for number in range(count)):
        if held and longest - back >= (1 if back == held else max(horizon, 2)):
            begun = panel.take(panel.lengths > back)
            holdout = Holdout(begun.cut(back), begun.cut(max(back - horizon, 0)), horizon)
            if np.isfinite(holdout.actual).any():
                windows.append(Window(holdout.history, holdout))
    return windows[::-1]


def _steps_from(panel: Panel, date: int) -> np.ndarray:
    """The steps of each series from a tick on; below 0 if it ends before."""
    return panel.lengths + (panel.start - date) // panel.axis.step


def common_date(panel: Panel, horizon: int, alignment: str) -> int | None:
    """The tick at which the last window begins, or None if each series' own end decides.

    It leaves a whole horizon in half of the series. Left to us, it is used where the series share
    a calendar: most of them have a history by then, and their dates are not merely counted from
    one nominal start.
    """
    ends = panel.stop
    if alignment == "series" or np.ptp(ends) == 0:
        return None
    date = int(np.sort(ends)[len(ends) // 2]) - horizon * panel.axis.step
    after = _steps_from(panel, date)
    scored = ((after > 0) & (panel.trimmed().lengths - after >= max(horizon, 2))).mean()
    nominal = _commonest_share(panel.start) > _NOMINAL_START and _commonest_share(ends) < 0.5
    return (
        date
        if scored > 0 and (alignment == "date" or (scored > _SHARED_CALENDAR and not nominal))
        else None
    )


def _commonest_share(ticks: np.ndarray) -> float:
    return float(np.unique(ticks, return_counts=True)[1].max() / len(ticks))


def from_tuning_data(
    train: Panel, tuning: Panel, horizon: int, seed: int, sample: bool
) -> list[Window]:
    """One window at the end of the user's own validation series, or of a ``sample`` of many."""
    tuning = tuning.take(tuning.lengths > horizon)
    if sample:
        tuning = tuning.take(sample_series(len(tuning), MAX_SCORED_VALUES // horizon, seed))
    holdout = Holdout.last_steps(tuning, horizon)
    return [Window(_before(train, holdout), holdout)] if np.isfinite(holdout.actual).any() else []


def _before(train: Panel, holdout: Holdout) -> Panel:
    """Cut training series that run into their own validation window."""
    history = holdout.history
    position = positions_in(train.ids, history.ids)
    shared, own = position >= 0, train.take(position[position >= 0])
    overlap = (own.stop - history.stop[shared]) // train.axis.step
    steps = np.zeros(len(train), int)
    steps[position[shared]] = np.where(overlap < own.lengths, np.maximum(overlap, 0), 0)
    return train.cut(steps) if steps.any() else train
