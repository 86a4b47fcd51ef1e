"""The stored rows, with all that is needed to append to them and to give them back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from forecastle import log
from forecastle.core.lookup import positions_in
from forecastle.core.panel import Panel
from forecastle.core.schema import require_column
from forecastle.errors import DataError, some
from forecastle.history.partial_period import PartialPeriod
from forecastle.io import tables
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.future_rows import split_plan
from forecastle.io.order_lines.ledger import Ledger
from forecastle.io.order_lines.resumming import first_ledger
from forecastle.io.validation import InputValidator

_SHORT_STEPS = 25  # fewer steps than these, or than a cycle, are too few to forecast from


@dataclass(frozen=True, eq=False)
class History:
    """The rows as they were given. Models get a cleaned view of ``panel``."""

    panel: Panel  # compact, in the order in which the series came, and up to the last value
    planned: Panel | None = None  # the rows after that, such as planned prices
    # [row]: what was given where the panel has no value. That is infinity for a blank, the total of
    # an incomplete period, or NaN if there was no row. It is None if that is NaN everywhere.
    blanks: np.ndarray | None = None
    partial_period: PartialPeriod | None = None  # if the data was converted to another frequency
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
        panel, planned = split_plan(panel, partial)
        rows = validator.frame(frame)
        return cls(
            panel,
            planned,
            blanks_of(panel, rows),
            PartialPeriod.of(rows, validator),
            first_ledger(frame, validator),
        )

    def rows(self, validator: InputValidator) -> TimeSeriesDataFrame:
        """Return the rows as the user gave them, with the planned ones and with nothing masked."""
        panel = self.panel
        if self.blanks is not None:
            panel = replace(
                panel, values=np.where(np.isnan(panel.values), self.blanks, panel.values)
            )
        table = tables.given_table(panel if self.planned is None else panel.appended(self.planned))
        return validator.decode_history(table.dropna(how="all").replace(np.inf, np.nan))

    def whole(self) -> Panel:
        """Return the panel, for a result that is expected to cover every series."""
        if self.is_sample:
            raise ValueError(f"{self.describe_sample()}. Pass the data.")
        return self.panel

    def describe_sample(self) -> str:
        return f"This predictor stores only a sample of {len(self.panel):,} series of its Dask data"

    def refuse_unstored(self, given: Panel) -> None:
        """Refuse the latest few rows of series that a sample lacks, as if they had no past."""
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
        stored, enough = self.panel, max(*given.axis.cycles, _SHORT_STEPS, 0)
        if given.lengths.min() >= enough or stored.axis != given.axis:
            return given
        self.refuse_unstored(given)
        position, step = positions_in(stored.ids, given.ids), given.axis.step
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


def blanks_of(panel: Panel, frame: TimeSeriesDataFrame) -> np.ndarray | None:
    """Return what the frame holds in the rows of a compact panel that have no value."""
    if not (missing := np.isnan(panel.values)).any():
        return None
    given = to_numbers(frame[require_column(frame.columns, panel.schema.target, "target column")])
    found = frame.index.get_indexer(tables.history_index(panel)[missing])
    blanks = np.full(len(missing), np.nan)
    blanks[missing] = np.where(found < 0, np.nan, np.nan_to_num(given[found], nan=np.inf))
    return blanks if (found >= 0).any() else None
