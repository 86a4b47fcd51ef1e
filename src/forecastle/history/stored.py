"""The stored rows, with what is needed to append to them and to return them to the user."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.schema import require_column
from forecastle.core.timeaxis import stamps_of
from forecastle.errors import DataError, some
from forecastle.io import tables
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.future_rows import split_plan
from forecastle.io.ids import refuse_respelt
from forecastle.io.indexing import Rows
from forecastle.io.order_lines.ledger import Ledger
from forecastle.io.order_lines.resumming import first_ledger
from forecastle.io.resampling import period_ticks
from forecastle.io.validation import InputValidator

_SHORT_STEPS = 25  # fewer steps than these, or than a cycle, are too few to forecast from


@dataclass(frozen=True, eq=False)
class History:
    """The rows as they were given. Models get a cleaned view of ``panel``."""

    panel: Panel  # compact, in the order in which the series came, and up to the last value
    planned: Panel | None = None  # the rows after that, such as planned prices
    # The given cells that the two panels above lack. Its value is infinity where the target was
    # given as a blank, and is the given total where a period was left out as incomplete. Its past
    # covariates are the table's other columns of dates, in microseconds.
    unread: Panel | None = None
    date_zones: Mapping[Hashable, Any] = field(default_factory=dict)  # of each column of dates
    types: Mapping[Hashable, str] = field(default_factory=dict)  # of each given column, in order
    last_period: Ledger | None = None  # its raw rows, if they were converted to another frequency
    ledger: Ledger | None = None  # if it was summed from order lines
    is_sample: bool = False  # whether it holds only some of the series that were given

    @classmethod
    def of(
        cls,
        validator: InputValidator,
        frame: TimeSeriesDataFrame,
        panel: Panel,
        partial: np.ndarray,
    ) -> History:
        """Store a table, of which the validator has made this panel with these incomplete rows."""
        rows, types = validator.stacked(frame), frame.dtypes
        return cls(
            *split_plan(panel, partial),
            date_zones={n: getattr(t, "tz", None) for n, t in types.items() if t.kind == "M"},
            types=types.map(str).to_dict(),
            last_period=last_period_of(rows, validator),
            ledger=first_ledger(rows, validator),
        ).with_unread(rows)

    @property
    def with_planned(self) -> Panel:
        return self.panel if self.planned is None else self.panel.appended(self.planned)

    def fingerprint(self) -> str:
        """Return a digest of the stored rows, with the raw rows behind their periods."""
        raw = pickle.dumps((self.ledger, self.last_period))
        return self.with_planned.fingerprint(np.frombuffer(raw, np.uint8))

    def with_unread(self, frame: TimeSeriesDataFrame) -> History:
        """Keep the cells of a table that has just been stored, which the panels do not hold."""
        whole = self.with_planned
        if not (wanted := np.isnan(whole.values) | bool(self.date_zones)).any():
            return self
        found = frame.index.get_indexer(tables.history_index(whole)[wanted])
        if (found < 0).all():
            return self
        rows, given = np.flatnonzero(wanted)[found >= 0], frame.take(found[found >= 0])
        cells = np.full((len(wanted), 1 + len(self.date_zones)), np.nan)
        target = require_column(frame.columns, whole.schema.target, "target column")
        cells[rows, 0] = np.nan_to_num(to_numbers(given[target]), nan=np.inf)
        for k, (_, dates) in enumerate(given.reindex(columns=list(self.date_zones)).items(), 1):
            moments = pd.to_datetime(dates, errors="coerce", utc=True).to_numpy("datetime64[us]")
            cells[rows, k] = np.where(np.isnat(moments), np.nan, moments.astype(float))
        unread = replace(whole, values=cells[:, 0], known=cells[:, :0], past=cells[:, 1:])
        if self.unread is not None:
            unread = unread.filled_from(self.unread, ("values", "past"))
        return replace(self, unread=unread)

    def rows(self, validator: InputValidator) -> TimeSeriesDataFrame:
        """Return the rows as the user gave them, with the planned ones and with nothing masked."""
        table = tables.given_table(whole := self.with_planned)
        if self.unread is not None:
            target, dates = whole.schema.target, self.unread.rows_like(whole, "past").T
            table[target] = table[target].mask(table[target].isna(), self.unread.rows_like(whole))
            for (name, zone), moments in zip(self.date_zones.items(), dates, strict=True):
                table[name] = stamps_of(moments, zone)
        table = validator.decode_history(table.dropna(how="all").replace(np.inf, np.nan))
        for name in [name for name in self.types if name in table]:  # and so in the given order
            table[name] = _as_type(table.pop(name), self.types[name])
        return table

    def whole(self) -> Panel:
        """Return the panel, for a result that is expected to cover every series."""
        if self.is_sample:
            raise ValueError(f"{self.describe_sample()}. Pass the data.")
        return self.panel

    def describe_sample(self) -> str:
        return f"This predictor stores only a sample of {len(self.panel):,} series of its Dask data"

    def refuse_unstored(self, given: Panel) -> None:
        """Refuse a few recent rows of series that the stored sample lacks. They would seem new."""
        lacking = (positions_in(self.panel.ids, given.ids) < 0) & (given.lengths < _SHORT_STEPS)
        if self.is_sample and lacking.any() and given.start.min() > self.panel.start.max():
            raise DataError(
                f"{self.describe_sample()}, without {some(given.ids[lacking])}. Pass their whole "
                "history."
            )

    def before(self, given: Panel) -> Panel:
        """Put the stored rows before each series of which only the latest few rows were given.

        The rows that an update brought are easily taken for all that a forecast needs. Rows that
        contradict the stored ones are another data set, and stay as they are.
        """
        stored, enough = self.panel, max([_SHORT_STEPS, *given.axis.cycles])
        # Summer time changes the offset with which a file is read, and not the ticks of its rows.
        if given.lengths.min() >= enough or replace(stored.axis, tz=given.axis.tz) != given.axis:
            return given
        if given.axis.clock == "absolute" and (stored.axis.tz is None) != (given.axis.tz is None):
            return given
        self.refuse_unstored(given)
        position, step = positions_in(stored.ids, given.ids), given.axis.step
        follows = (given.start <= (end := stored.stop.max())) & (end < given.stop)
        latest = given.ids[(position >= 0) | (follows & (given.lengths < enough))]
        refuse_respelt(stored.ids, latest, "the new rows")
        same = stored.take(position.clip(0))
        continues = (position >= 0) & (given.lengths < np.minimum(same.lengths / 2, enough))
        continues &= (given.start <= same.stop) & (same.stop <= given.stop)
        continues &= (given.anchor == same.anchor) & ((given.start - same.start) % step == 0)
        if continues.any():
            difference = given.sum(np.abs(stored.rows_like(given) - given.values))
            continues &= difference <= 1e-6 * given.sum(np.abs(given.values))
        if not continues.any():
            return given
        log.info(f"{continues.sum():,} series continue the stored history, which goes before them.")
        past = same.take(continues)
        return given.appended(past.cut((past.stop - given.start[continues]) // step))


def _as_type(column: pd.Series, name: str) -> pd.Series:
    """Give a column its first type back, unless later rows hold what that type cannot."""
    with contextlib.suppress(TypeError, ValueError):
        if (cast := column.astype(name)).astype(column.dtype).equals(column):
            return cast
    return column


def last_period_of(frame: TimeSeriesDataFrame, validator: InputValidator) -> Ledger | None:
    """Keep the raw rows of each series' last period, if the data is resampled on its way in."""
    if not validator.resamples:
        return None
    rows = Rows.of(frame.index)
    if validator.is_on_grid(rows) and len(frame) > len(rows.ids):
        return None
    ticks = period_ticks(rows.stamps, validator.freq)[1]
    last = frame.iloc[rows.order][ticks == ticks[rows.ends[1]].repeat(rows.lengths)]
    target = require_column(frame.columns, validator.schema.target, "target column")
    return Ledger.of_rows(last.index, {target: to_numbers(last[target])})
