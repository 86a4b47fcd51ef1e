"""Split a panel into expanding validation windows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.holdout import Holdout
from forecastle.core.panel import Panel, sample_series

# Models are compared on a random sample of series once a window would hold more values than this.
MAX_SCORED_VALUES = 100_000
_ENOUGH_VALUES = 50_000  # scored ones, beyond which another window tells little more
_MANY_SERIES = 20  # from here on, the series supply the variety that windows otherwise must
# What each of these costs, in values of a history that take as long.
_VALUES_PER_STEP, _VALUES_PER_SERIES, _VALUES_PER_WINDOW = 5, 200, 15_000
_MIN_VALUES = 24  # scored ones, whatever the budget; on fewer, a naive model often wins by luck
_MIN_SERIES = 100  # whatever the budget, since weights from fewer follow single series
_NOMINAL_START, _SHARED_CALENDAR = 0.9, 0.55  # shares of the series
ALIGNMENTS = ("auto", "date", "series")
_MAX_WINDOWS = (12, 3)  # with few series, only many windows can tell models apart
_VALIDATED_SHARE = 0.4  # of a history; models that saw much less say little about the final ones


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
    sample: bool = True,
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
    scored = np.full(len(panel), not sample)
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


def _steps_from(panel: Panel, date: int) -> np.ndarray:
    """The steps of each series from a tick on; below 0 if it ends before."""
    return panel.lengths + (panel.start - date) // panel.axis.step


def common_date(panel: Panel, horizon: int, alignment: str) -> int | None:
    """The tick at which the last window begins, or None if each series' own end decides.

    It leaves a whole horizon in half of the series. Left to us, it is used where the series share
    a calendar: most of them have a history by then, and their dates are not merely counted from
    one nominal start.
    """
    ends = panel.start + panel.lengths * panel.axis.step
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


def from_tuning_data(train: Panel, tuning: Panel, horizon: int, seed: int = 0) -> list[Window]:
    """One window at the end of the user's own validation series."""
    tuning = tuning.take(tuning.lengths > horizon)
    tuning = tuning.take(sample_series(len(tuning), MAX_SCORED_VALUES // horizon, seed))
    holdout = Holdout.last_steps(tuning, horizon)
    return [Window(_before(train, holdout), holdout)] if np.isfinite(holdout.actual).any() else []


def _before(train: Panel, holdout: Holdout) -> Panel:
    """Cut training series that run into their own validation window."""
    history = holdout.history
    position = train.ids.get_indexer(history.ids)
    shared, own = position >= 0, train.take(position[position >= 0])
    step = train.axis.step
    stop = (history.start + history.lengths * step)[shared]
    overlap = (own.start + own.lengths * step - stop) // step
    steps = np.zeros(len(train), int)
    steps[position[shared]] = np.where(overlap < own.lengths, np.maximum(overlap, 0), 0)
    return train.cut(steps) if steps.any() else train


def automatic_count(panel: Panel, horizon: int, step: int | None = None) -> int:
    """More windows for small panels, while the typical series keeps most of its history."""
    length = float(np.median(panel.trimmed().lengths))
    affordable = 1 + (_VALIDATED_SHARE * length - horizon) // (step or horizon)
    wanted = np.ceil(_ENOUGH_VALUES / (len(panel) * horizon))
    return int(np.clip(min(affordable, wanted), 1, _MAX_WINDOWS[len(panel) >= _MANY_SERIES]))


def within_budget(
    panel: Panel, horizon: int, count: int, steps: int, budget: int
) -> tuple[int, int]:
    """The windows and the series for a validation that reads about ``budget`` values.

    A forecast reads ``steps`` of each series. Fewer windows cost less accuracy than fewer series.
    """
    each = float(panel.last(steps).lengths.mean()) + _VALUES_PER_STEP * horizon + _VALUES_PER_SERIES
    affordable = budget // (len(panel) * each + _VALUES_PER_WINDOW)
    needed = np.ceil(_MIN_VALUES / (len(panel) * horizon))
    return int(min(max(affordable, needed), count)), int(max(budget / each, _MIN_SERIES))
