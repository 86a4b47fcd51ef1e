"""Find series by their ids, from any thread."""

from __future__ import annotations

import numpy as np
import pandas as pd

from forecastle.resources import ForkSafeLock

# pandas builds an index's hash table at the first search. A second thread that searches meanwhile
# sees it half built, and takes the index for one with duplicates from then on.
_SEARCHING = ForkSafeLock()


def positions_in(index: pd.Index, ids: pd.Index) -> np.ndarray:
    """Return the position of each of ``ids`` in ``index``, or -1 if it is absent."""
    with _SEARCHING:
        return index.get_indexer(ids)
