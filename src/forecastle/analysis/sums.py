"""Add up the effects of several series, and find the interval of such a sum."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.series_index import TOTAL
from forecastle.core.targets import named_like, target_codes
from forecastle.errors import check_choice
from forecastle.serving.requests import Call
from forecastle.transforms.pipeline import Request

NOTE = "These figures show what the model has learnt from the history. They are no proof of cause."


def summed(call: Call, by: str, cells: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """Return the ids of a result and their sums of ``cells [series, ...]``.

    They are the series and any aggregates, or with ``by="total"`` the total of each target.
    """
    check_choice("by", by, ("item", TOTAL))
    ids = call.panel.ids
    if by == "item":
        index = call.problem.index(Request.of_history(call.panel, 1))
        return ids.append(index.ids) if len(index.ids) else ids, index.with_sums(cells)
    _, first, target = np.unique(target_codes(call.panel), True, True)
    totals = np.array([cells[target == k].sum(0) for k in range(len(first))])
    return named_like([TOTAL] * len(first), ids[first]), totals


def margin(errors: np.ndarray, level: float, further: np.ndarray | int = 0) -> np.ndarray:
    """Return half the width of an interval, from a sum of ``Attribution.errors`` as ``[..., 3]``.

    Series borrow from the panel's effect, and so share its error. Their sum is no more uncertain
    than if they shared all of their error, nor than if each had borrowed nothing. ``further``
    is another standard error, which is independent of those.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level}.")
    pooled, independent, shared = np.moveaxis(errors, -1, 0)
    std_error = np.minimum(pooled, np.sqrt(independent + shared**2))
    return NormalDist().inv_cdf((1 + level) / 2) * np.hypot(std_error, further)


def noted(call: Call, columns: dict[str, object]) -> pd.DataFrame:
    """Return the table that the user gets, with the note that it is no proof of cause."""
    table = call.fitted.validator.decode(pd.DataFrame(columns))
    table.attrs["note"] = NOTE
    log.info(NOTE)
    return table
