"""Occasions laid over a grid of periods, as the columns of a regression."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from forecastle.core import clocks
from forecastle.core.holidays import period_edges
from forecastle.core.nanops import shifted, zero_filled
from forecastle.core.timeaxis import TimeAxis
from forecastle.transforms.rules.calendar_regressors import (
    CalendarRegressor,
    Prior,
    calendar_regressors,
)

_MAX_SHARE = 0.4  # of the periods; an occasion that holds more cannot be told from the level


@dataclass(frozen=True, eq=False)
class Listing:
    """The nonzero entries of a matrix ``[event, period]``, each row padded with zero amounts."""

    periods: np.ndarray  # [event, entry]
    amounts: np.ndarray  # [event, entry]
    signs: sparse.csr_array  # [event, period]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Listing:
        counts = np.diff(matrix.indptr)
        filled = np.arange(counts.max(initial=1)) < counts[:, None]
        listing = cls(
            np.zeros(filled.shape, int), np.zeros(filled.shape), matrix.sign().astype(np.float32)
        )
        listing.periods[filled], listing.amounts[filled] = matrix.indices, matrix.data
        return listing


@dataclass(frozen=True, eq=False)
class Design:
    """Where each event acts, and where that shows in the residuals.

    For days and weeks the two are the same. A month is compared with the same month a year
    earlier, so there only what differs between the years shows.
    """

    names: list[str]
    prior: np.ndarray  # [event]
    acts: Listing
    shows: Listing
    lag: int  # the steps between the periods that are compared, or 0


@functools.lru_cache(maxsize=16)
def design_for(axis: TimeAxis, tick: int, count: int, anchor: int, region: str | None) -> Design:
    """For ``count`` periods from ``tick`` on."""
    ticks = tick + axis.step * np.arange(count + 1)
    edges = period_edges(axis, ticks, np.full(count + 1, anchor))
    span = int(axis.step_length // clocks.DAY)
    first, last = 1970 + clocks.month_of(edges[[0, -1]]) // 12
    # A week that is dated on a Friday or the weekend is usually the one that ends then.
    ends_week = (
        7 <= span < clocks.SHORTEST_MONTH
        and axis.clock == "day"
        and clocks.weekday_of(edges[0]) >= 4
    )
    listed = calendar_regressors(int(first), int(last), region, span, (span - 1) * bool(ends_week))
    # A business day does not stand for the weekend that follows it.
    ends = edges[:-1] + 1 if span == 1 else edges[1:]
    days = np.concatenate([each.days for each in listed])
    event = np.repeat(np.arange(len(listed)), [len(each.days) for each in listed])
    period = np.searchsorted(edges, days, "right") - 1
    inside = (period >= 0) & (days < ends[period.clip(0, count - 1)])
    cells = event[inside], period[inside]
    matrix = sparse.csr_array((np.ones(inside.sum()), cells), (len(listed), count))
    if span < clocks.SHORTEST_MONTH:
        matrix = shows = matrix.sign()
        lag, periods = 0, np.diff(matrix.indptr)
        useful = np.flatnonzero((periods > 0) & (periods < _MAX_SHARE * count))
    else:
        lengths, columns = _month_lengths(edges)
        listed, dense, lag = (
            [*lengths, *listed],
            np.vstack([columns, matrix.toarray()]),
            axis.season_length,
        )
        matrix, shows = (
            sparse.csr_array(dense),
            sparse.csr_array(zero_filled(dense - shifted(dense, lag))),
        )
        useful = np.flatnonzero(np.diff(shows.indptr))
    return Design(
        [listed[k].name for k in useful],
        np.array([listed[k].prior for k in useful], int),
        Listing.of(matrix[useful]),
        Listing.of(shows[useful]),
        lag,
    )


def _month_lengths(edges: np.ndarray) -> tuple[list[CalendarRegressor], np.ndarray]:
    """The log of each period's count of some days, relative to the usual count."""
    kinds = {"weekdays": "1111100", "days": "1111111", "Mondays to Saturdays": "1111110"}
    kinds |= {"Saturdays and Sundays": "0000011", "Fridays to Sundays": "0000111"}
    dates = edges.astype("datetime64[D]")
    usual = round(float(np.diff(edges).mean()) / clocks.MEAN_MONTH) * clocks.MEAN_MONTH / 7
    columns = [
        np.log(np.busday_count(dates[:-1], dates[1:], weekmask=mask) / (usual * mask.count("1")))
        for mask in kinds.values()
    ]
    named = [CalendarRegressor(f"the number of {kind}", edges[:0], Prior.COMMON) for kind in kinds]
    return named, np.array(columns)
