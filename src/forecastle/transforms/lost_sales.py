"""Estimate demand during stock-outs, when the sales are only a lower bound on it.

This is a Tobit model on the square-root scale, fitted by expectation-maximisation.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.nanops import (
    centred_mean,
    count_observed,
    fill_both_ways,
    is_whole,
    nan_mean,
    zero_filled,
)
from forecastle.core.panel import Panel
from forecastle.core.schema import require_column
from forecastle.core.seasonality import phase_means, repeated
from forecastle.core.targets import is_limited_by
from forecastle.errors import DataError
from forecastle.transforms.batch import BATCH_VALUES
from forecastle.transforms.findings import Findings
from forecastle.transforms.pipeline import Applied, Request, Transform

_MIN_SHARE = 0.2  # sales are scaled up only if the item was in stock for this share of a step
_LEVEL_STEPS = 29  # the window for the level, or four cycles; a shorter one would follow the noise
_ROUNDS = 8
_MIN_VISITS = 4  # the observations of each phase that a seasonal pattern needs
_MAX_SCORE = 5.0  # a bound this many deviations above the level is treated as the value itself
_GOLDEN = 0.6180339887498949  # its multiples spread evenly over (0, 1)


@dataclass(frozen=True)
class LostSales(Transform):
    """Replaces sales by estimated demand.

    ``column`` is a past covariate: 1 in stock, 0 out of stock, or the share of a step in stock.
    """

    column: Hashable

    def apply(self, request: Request) -> Applied:
        """Put demand in place of sales. The column is blank afterwards, having been used."""
        panel = request.panel
        k, values, past = self._position(panel), panel.values.copy(), panel.past.copy()
        findings = []
        is_short = is_limited_by(panel, panel.own_rows(past[:, k]))
        for series in panel.by_length(is_short, BATCH_VALUES):
            part = panel.take(series)
            longest = part.lengths.max()
            sales, share = part.tail(longest), part.tail(longest, past[:, k])
            steps = part.lengths[:, None] + np.arange(-longest, 0)
            with np.errstate(all="ignore"):
                demand, expected = _demand(sales, share, steps, panel.axis.cycles)
            values[part.rows()] = demand[steps >= 0]
            units = np.nansum(expected - sales, axis=1)
            lost_share = units / np.maximum(np.nansum(expected, axis=1), 1e-300)
            facts = {"count": (share < 1).sum(1), "units": units, "share": lost_share}
            detail = (
                "out of stock in {count} steps, which lost about {units:,.0f} units, "
                "{share:.0%} of demand"
            )
            action = "the models learn the demand"
            findings.append(Findings("lost_sales", series, detail, action, facts))
        past[:, k] = np.nan
        panel = replace(panel, values=values, past=past)
        return Applied(replace(request, panel=panel), findings=findings)

    def _position(self, panel: Panel) -> int:
        """Check the availability column, and return its position among the past covariates."""
        names = panel.schema.names("past")
        k = names.index(require_column(names, self.column, "availability column"))
        shares = panel.past[panel.rows(), k]
        if panel.schema.past[k].categories is not None:
            raise DataError(f'"{names[k]}" must hold flags, or shares from 0 to 1, and not text.')
        if (odd := (shares < 0) | (shares > 1)).any():
            raise DataError(
                f'"{names[k]}" must hold flags, or shares from 0 to 1, but series '
                f'"{panel.ids.repeat(panel.lengths)[odd.argmax()]}" has {shares[odd][0]:g}.'
            )
        return k


def _demand(
    sales: np.ndarray, share: np.ndarray, steps: np.ndarray, cycles: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return an imputed demand with realistic variance for the models, and its expected value.

    A step without stock and without sales carries no information, and is missing for the models.
    """
    from scipy.special import ndtr, ndtri

    scaled = (share < 1) & (share >= _MIN_SHARE)
    values = np.where(scaled, sales / share, sales)
    empty = (share < _MIN_SHARE) & ~(sales > 0)
    bounded = (share < _MIN_SHARE) & (sales > 0)
    roots = np.where(empty, np.nan, np.sqrt(values.clip(0)))
    filled, spread = roots, np.zeros_like(roots)
    for _ in range(_ROUNDS):
        centre = _centre(filled, cycles)
        deviation = np.sqrt(nan_mean((filled - centre) ** 2 + spread, 0.0))[:, None] + 1e-9
        score = zero_filled((roots - centre) / deviation).clip(-_MAX_SCORE, _MAX_SCORE)
        beyond = ndtr(-score)
        hazard = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / beyond  # the inverse Mills ratio
        filled = np.where(bounded, roots + deviation * (hazard - score), roots)
        spread = bounded * deviation**2 * (1 + score * hazard - hazard**2)
    evenly = (steps * _GOLDEN) % 1 * 0.98 + 0.01
    drawn = (roots + deviation * (-ndtri(evenly * beyond) - score).clip(0)) ** 2
    demand = np.where(bounded, drawn, np.where(empty, np.nan, values))
    expected = np.where(
        empty, centre**2 + deviation**2, np.where(bounded, filled**2 + spread, values)
    )
    demand = np.where(is_whole(sales), np.rint(demand), demand)
    return demand, np.where(steps >= 0, expected, np.nan)


def _centre(roots: np.ndarray, cycles: tuple[float, ...]) -> np.ndarray:
    """Estimate the mean as a moving level plus the seasonal pattern of the shortest cycle."""
    period = round(cycles[0]) if cycles else 1
    width = _LEVEL_STEPS if len(cycles) < 2 else max(_LEVEL_STEPS, 4 * period + 1)
    level = fill_both_ways(centred_mean(roots, width, least=0.0))
    seen = count_observed(roots)[:, None] >= _MIN_VISITS * period
    return level + seen * repeated(phase_means(roots - level, period), roots.shape[1])
