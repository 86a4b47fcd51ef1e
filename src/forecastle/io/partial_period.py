"""The raw rows of a period that may not be over, kept so that an update can complete it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.core.timeaxis import in_standard_unit, microseconds


@dataclass(frozen=True, eq=False)
class PartialPeriod:
    ids: pd.Index  # [row]
    moments: np.ndarray  # [row], in microseconds; UTC if the data has a time zone
    values: np.ndarray  # [row], of the target
    reach: int = 0  # microseconds without a row, after which transactions have ended

    @classmethod
    def of(
        cls, ids: pd.Index, stamps: pd.DatetimeIndex, values: np.ndarray, reach: int = 0
    ) -> PartialPeriod:
        return cls(ids, microseconds(stamps.floor("us"), wall=False), values, reach)

    def stamps_like(self, others: pd.DatetimeIndex) -> pd.DatetimeIndex:
        stamps = pd.DatetimeIndex(self.moments.astype("datetime64[us]"))
        zoned = stamps if others.tz is None else stamps.tz_localize("UTC").tz_convert(others.tz)
        return in_standard_unit(zoned)
