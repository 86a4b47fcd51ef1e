"""The raw rows of a period that may not be over, kept so that an update can complete it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.core.schema import require_column
from forecastle.core.timeaxis import microseconds, stamps_of
from forecastle.io.features import to_numbers
from forecastle.io.frame import TimeSeriesDataFrame, all_static_features, provenance_of, wrap
from forecastle.io.indexing import INDEX_NAMES, Rows, in_order
from forecastle.io.resampling import period_ticks
from forecastle.io.validation import InputValidator


@dataclass(frozen=True, eq=False)
class PartialPeriod:
    ids: pd.Index  # [row]
    moments: np.ndarray  # [row], in microseconds; UTC if the data has a time zone
    values: np.ndarray  # [row], of the target

    @classmethod
    def of(cls, frame: TimeSeriesDataFrame, validator: InputValidator) -> PartialPeriod | None:
        """Keep the raw rows of each series' last period, if the data is resampled on its way in."""
        if not validator.resamples:
            return None
        rows = Rows.of(frame.index)
        is_regular = validator.axis.place(rows.stamps, rows.bounds).on_grid.all()
        if is_regular and len(frame) > len(rows.ids):
            return None
        ticks = period_ticks(rows.stamps, validator.freq, rows.stamps.min())[1]
        last = ticks == np.repeat(ticks[rows.bounds[1:] - 1], rows.lengths)
        target = require_column(frame.columns, validator.schema.target, "target column")
        moments = microseconds(rows.stamps[last].as_unit("us"), wall=False)
        values = to_numbers(frame[target])[rows.order]
        return cls(rows.ids.repeat(rows.lengths)[last], moments, values[last])

    def before(self, frame: TimeSeriesDataFrame, validator: InputValidator) -> TimeSeriesDataFrame:
        """Join later rows to these. A value for a whole period replaces that period's raw rows."""
        rows = Rows.of(frame.index)
        stamps = stamps_of(self.moments, rows.stamps.tz)
        index = pd.MultiIndex.from_arrays([self.ids, stamps], names=INDEX_NAMES)
        target = require_column(frame.columns, validator.schema.target, "target column")
        kept = ~index.isin(frame.index)
        if validator.axis.place(rows.stamps, rows.bounds).on_grid.all():
            kept &= stamps < rows.stamps.min()
        table = pd.concat([pd.DataFrame({target: self.values}, index)[kept], frame.to_data_frame()])
        return wrap(in_order(table), all_static_features(frame), provenance_of(frame))
