"""Split series into validation windows. Every fit, backtest and test score gets its windows here.

Series with dates share a calendar, so a window begins on one date in all of them. Otherwise a model
could learn from one series what happens in another's window.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.clocks import DAY
from forecastle.core.fold import Fold, last_origin, steps_from
from forecastle.core.horizon import Horizon
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel, sample_series
from forecastle.core.timeaxis import iso
from forecastle.errors import DataError, check_count, option
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame, as_frame, wrap
from forecastle.io.validation import InputValidator

# Models are compared on a random sample of series once a window would hold more values than this.
MAX_SCORED_VALUES = 100_000
ALIGNMENTS = ("auto", "date", "series")

Cut = Callable[[Panel], Fold]  # a function that cuts one window from a panel, or from a part of it


class Splitter:
    """The base class of the built-in splitters, which divide data into validation windows.

    A splitter of your own needs only a method ``split`` like this one, and no base class.

    Attributes
    ----------
    prediction_length
        The number of steps in a window. It must match that of the predictor.

    Examples
    --------
    This splitter holds out the last three rows of each series.

    >>> class LastThree:
    ...     def split(self, data):
    ...         yield data.groupby(level="item_id").head(-3), data
    >>> data = pd.DataFrame({"timestamp": pd.date_range("2024-01-01", periods=20), "target": 1.0})
    >>> [(len(train), len(test)) for train, test in LastThree().split(TimeSeriesDataFrame(data))]
    [(17, 20)]
    """

    prediction_length: int

    def split(self, data: Any) -> Iterator[tuple[TimeSeriesDataFrame, TimeSeriesDataFrame]]:
        """Yield a training frame and a validation frame for each window, oldest first.

        Parameters
        ----------
        data
            The series to split, in any form that ``TimeSeriesPredictor.fit`` accepts.

        Yields
        ------
        train : TimeSeriesDataFrame
            The rows before the window.
        validation : TimeSeriesDataFrame
            The training rows, and those of the window.

        Raises
        ------
        DataError
            If the series are too short for a window, or a cutoff lies outside the data.
        """
        frame = as_frame(data)
        with log.verbosity(0), log.apart():  # Only the ids and the dates are read.
            _, panel, _ = InputValidator.learn(wrap(pd.DataFrame({"target": 0.0}, frame.index)))
        for cut in self.cuts(panel, self.prediction_length):
            train = (window := cut(panel)).train
            if not len(window):
                raise DataError("The series are too short for these windows. Ask for fewer.")
            in_train, in_full = (
                frame.index.isin(tables.history_index(panel)) for panel in (train, window.full)
            )
            yield frame[in_train], frame[in_train | in_full]

    def cuts(self, panel: Panel, horizon: int) -> list[Cut]:
        """Return the function that cuts each window, oldest first."""
        raise NotImplementedError


@dataclass(frozen=True)
class ExpandingWindowSplitter(Splitter):
    """Windows at the end of the data, each of which learns from everything before it.

    If the series end on different dates, the last window ends at their median end, by length.
    Series that are counted in steps have no calendar, and each is cut before its own end.

    Parameters
    ----------
    prediction_length
        The number of steps in a window.
    num_val_windows
        The number of windows.
    val_step_size
        The steps from one window to the next. By default that is the ``prediction_length``.

    Examples
    --------
    >>> data = pd.DataFrame({"timestamp": pd.date_range("2024-01-01", periods=20), "target": 1.0})
    >>> [(len(train), len(test)) for train, test in ExpandingWindowSplitter(3, 2).split(data)]
    [(14, 17), (17, 20)]
    """

    prediction_length: int
    num_val_windows: int = 1
    val_step_size: int | None = None

    def __post_init__(self) -> None:
        check_count("prediction_length", self.prediction_length)
        check_count(option("num_windows"), self.num_val_windows)
        check_count(option("step"), 1 if self.val_step_size is None else self.val_step_size)

    def cuts(
        self, panel: Panel, horizon: int, alignment: str = "auto", share: float = np.inf
    ) -> list[Cut]:
        """Return each window's cut function. The last takes at most a ``share`` of a series."""
        step = self.val_step_size or self.prediction_length
        # Further windows would begin before any series does, so that they are all empty.
        backs = step * np.arange(min(self.num_val_windows, panel.lengths.max() + 1))[::-1]
        has_calendar = panel.axis.clock != "step" or not np.ptp(panel.stop)
        if alignment == "series" or (alignment == "auto" and not has_calendar):
            return [partial(_before_end, back, share, horizon) for back in backs]
        date = last_origin(panel, horizon, share)
        return [partial(_from_date, date - back * panel.axis.step, horizon) for back in backs]


@dataclass(frozen=True)
class CutoffSplitter(Splitter):
    """Windows that begin after given dates, each of which learns from everything before it.

    Parameters
    ----------
    prediction_length
        The number of steps in a window.
    cutoffs
        The last training date or step of each window. Text must be in ISO form, and a date without
        a zone is taken in that of the data.

    Examples
    --------
    >>> data = pd.DataFrame({"timestamp": pd.date_range("2024-01-01", periods=20), "target": 1.0})
    >>> [len(train) for train, _ in CutoffSplitter(3, ["2024-01-10", "2024-01-15"]).split(data)]
    [10, 15]
    """

    prediction_length: int
    cutoffs: Iterable[Any]

    def __post_init__(self) -> None:
        check_count("prediction_length", self.prediction_length)
        given = list(self.cutoffs) if pd.api.types.is_list_like(self.cutoffs) else [self.cutoffs]
        if not given:
            raise ValueError("cutoffs must hold at least one date.")
        object.__setattr__(self, "cutoffs", tuple(given))

    def cuts(self, panel: Panel, horizon: int) -> list[Cut]:
        index = tables.history_index(panel)
        times, ticks = index.get_level_values(1), panel.row_ticks()
        # A week or a month that is dated by its start is not over on a date within it.
        last_days = times
        if panel.axis.step_length > DAY and panel.axis.clock != "step":
            ends = panel.axis.span(ticks, panel.anchor.repeat(panel.lengths))[1]
            last_days = panel.axis.timestamps(ends - DAY)
        cuts: list[Cut] = []
        for cutoff in sorted({_checked_cutoff(cutoff, times) for cutoff in self.cutoffs}):
            if not (is_past := (last_days <= cutoff) | (times == cutoff)).any() or is_past.all():
                raise DataError(
                    f"The cutoff {iso(cutoff)} leaves no window, since the data runs from "
                    f"{iso(times.min())} to {iso(times.max())}."
                )
            cuts.append(partial(_from_date, ticks[is_past].max() + panel.axis.step, horizon))
        return cuts


def _checked_cutoff(cutoff: Any, times: pd.Index) -> Any:
    """Convert a cutoff to the type and the time zone of the data's ``times``."""
    if not isinstance(times, pd.DatetimeIndex):
        step = int(cutoff) if str(cutoff).isdecimal() else cutoff
        return check_count("A cutoff of series that are counted in steps", step, times.min())
    # Text such as 03/04/2024 has two readings, so only the ISO form is taken.
    if pd.isna(stamp := pd.to_datetime(cutoff, errors="coerce", format="ISO8601")):
        raise ValueError(f'A cutoff must be a date, or text such as "2024-01-31", got {cutoff!r}.')
    return stamp.tz_convert(times.tz) if stamp.tz and times.tz else stamp.tz_localize(times.tz)


def _from_date(date: int, horizon: int, panel: Panel) -> Fold:
    """Cut the window that begins at the same tick in every series."""
    return Fold.cut(panel, steps_from(panel, date), horizon)


def _before_end(back: int, share: float, horizon: int, panel: Panel) -> Fold:
    """Cut the window that ends ``back`` steps before each series' end.

    It holds at most a ``share`` of a series.
    """
    held = np.minimum(horizon, share * panel.trimmed().lengths).astype(int)
    return Fold.cut(panel, back + held, horizon)


def cuts_of(splitter: Any, panel: Panel, validator: InputValidator, horizon: Horizon) -> list[Cut]:
    """Return the cuts of a built-in splitter or of a user's own, oldest first."""
    if isinstance(splitter, str | type) or not callable(getattr(splitter, "split", None)):
        raise ValueError(
            "splitter must be an object with a split method, such as those in "
            f"forecastle.splitter, got {splitter!r}."
        )
    length = getattr(splitter, "prediction_length", horizon.length)
    if length not in (horizon.length, horizon.steps):
        raise ValueError(
            f"The splitter has the prediction_length {length}, and the "
            f"predictor {horizon.length}. Give them the same."
        )
    if is_built_in(splitter):
        return splitter.cuts(panel, horizon.steps)
    pairs = [
        [_ticks_of(validator.frame(data), panel) for data in pair]
        for pair in splitter.split(validator.decode_history(tables.given_table(panel)))
    ]
    # Models go on learning from one window to the next, so the oldest must come first.
    pairs.sort(key=lambda pair: pair[0]["max"].median())
    return [partial(_from_frames, train, test["max"], horizon) for train, test in pairs]


def is_built_in(splitter: Any) -> bool:
    return getattr(type(splitter), "split", None) is Splitter.split


def _ticks_of(frame: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Return the first and the last tick, "min" and "max", of each series in a frame."""
    ticks = pd.Series(panel.row_ticks(), tables.history_index(panel))
    if not len(frame) or not frame.index.isin(ticks.index).all():
        raise DataError("A splitter must yield frames that hold some of the rows that it is given.")
    return ticks.loc[frame.index].groupby(level=0).agg(["min", "max"])


def _from_frames(train: pd.DataFrame, ends: pd.Series, horizon: Horizon, panel: Panel) -> Fold:
    """Cut the window that a user's splitter describes, training only up to its earliest origin."""
    panel = panel.take(positions_in(panel.ids, train.index))
    panel = panel.last(steps_from(panel, train["min"].to_numpy()))
    back = steps_from(panel, train["max"].to_numpy()) - 1
    held = (ends.reindex(train.index) - train["max"]).to_numpy() // panel.axis.step
    held = np.where(held > 0, held + horizon.steps - horizon.length, 0).clip(0, back).astype(int)
    window = Fold.cut(panel.cut(back - held), held, horizon.steps)
    if panel.axis.clock == "step" or not len(window):
        return window
    earliest = _from_date(window.history.stop.min(), horizon.steps, window.train)
    return replace(window, train=earliest.train)


def for_validation(
    windows: Iterable[Fold], most: int | None, seed: int, is_given: bool
) -> list[Fold]:
    """Keep the windows that have values, each with at most ``most`` series that can be scored.

    A series can be scored if it has at least as many steps before the window as in it, or if the
    user chose the windows (``is_given``). If ``most`` is None, all series stay, as a hierarchy
    needs.
    """
    kept = []
    for window in windows:
        if not len(window):
            continue
        enough = window.history.trimmed().lengths >= window.held_out.lengths
        enough &= window.history.has_values()
        enough |= is_given
        if most is not None:
            chosen = np.flatnonzero(enough)
            count = min(most, MAX_SCORED_VALUES // window.horizon)
            window = window.take(chosen[sample_series(len(chosen), count, seed)])
        if enough.any() and np.isfinite(window.actual).any():
            kept.append(window)
    return kept


def last_steps(panel: Panel, horizon: int, back: int = 0) -> Fold:
    """Cut the window that ends ``back`` steps before each series' own end."""
    return _before_end(back, np.inf, horizon, panel)


def from_tuning_data(train: Panel, tuning: Panel, horizon: int) -> Fold:
    """Cut one window at the end of the user's own validation series.

    A training series is cut where it runs into its own window. If the window begins on one date in
    all series, every training series is cut there.
    """
    fold = replace(last_steps(tuning, horizon), train=train)
    if not len(fold):
        return fold
    origins, position = fold.history.stop, positions_in(fold.history.ids, train.ids)
    overlap = steps_from(train, origins[position])
    applies = (position >= 0) | (not np.ptp(origins))
    steps = np.where(applies & (overlap < train.lengths), overlap.clip(0), 0)
    return replace(fold, train=train.cut(steps)) if steps.any() else fold
