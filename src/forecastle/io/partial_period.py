"""The raw rows of a period that may not be over, kept so that an update can complete it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecastle.core.timeaxis import microseconds
from forecastle.io.ledger import stamps_of


@dataclass(frozen=True, eq=False)
class PartialPeriod:
    ids: pd.Index  # [row]
    moments: np.ndarray  # [row], in microseconds; UTC if the data has a time zone
    values: np.ndarray  # [row], of the target

    @classmethod
    def of(cls, ids: pd.Index, stamps: pd.DatetimeIndex, values: np.ndarray) -> PartialPeriod:
        return cls(ids, microseconds(stamps.as_unit("us"), wall=False), values)

    def stamps_like(self, others: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return stamps_of(self.moments, others.tz)
