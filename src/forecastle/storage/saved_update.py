"""Add rows to a predictor whose folder another writer may have updated in the meantime."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from forecastle import log
from forecastle.automl import updating
from forecastle.fitted import Fitted
from forecastle.places import Place
from forecastle.resources import Deadline
from forecastle.storage import saving


@dataclass(frozen=True, eq=False)
class Update:
    """The arguments of ``TimeSeriesPredictor.update``, with the fit and its folder, if any."""

    fitted: Fitted
    place: Place | None
    trusted: bool
    data: Any
    overlap: str
    force: bool

    def changes(self) -> pd.DataFrame:
        """Check the rows, and list the values that they would add, change or remove."""
        place, stamp = self.place, self.fitted.stamp
        fitted = self._latest(saving.load_if_newer(place, stamp, self.trusted) if place else None)
        joined = updating.checked_rows(fitted, self.data, self.overlap, self.force)
        log.info(joined.summary(("would add", "change", "remove")))
        return fitted.validator.decode(joined.changes())

    def apply(self, deadline: Deadline) -> Fitted:
        """Return the fit that has learnt the rows. It is saved first, if there is a folder."""

        def updated(newer: Fitted | None) -> Fitted:
            fitted = self._latest(newer)
            joined = updating.checked_rows(fitted, self.data, self.overlap, self.force)
            return updating.update(fitted, joined, deadline)

        if self.place is None:
            return updated(None)
        return saving.update(self.place, self.fitted.stamp, self.trusted, deadline, updated)

    def _latest(self, newer: Fitted | None) -> Fitted:
        """Return the fit to build on. An interrupted one was never saved, so none is newer."""
        if newer is None or self.fitted.interrupted:
            return self.fitted
        log.info(f'"{self.place}" has changed since it was read, so the update builds on that.')
        return newer.running_on(self.fitted.settings.num_cpus, self.fitted.settings.device)
