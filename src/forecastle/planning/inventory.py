"""A shelf under sampled demand, where a sale that finds no stock is lost. Arrays alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Shelf:
    """Items that share a lead time and a review period."""

    demand: np.ndarray  # [step, item, sample]
    on_hand: np.ndarray  # [item, 1]
    incoming: np.ndarray  # [step, item, 1], on the shelf when the step begins
    lead_time: int
    review_period: int

    @property
    def period(self) -> range:
        """The steps that this order must serve, since the next one arrives only after them."""
        return range(self.lead_time, self.lead_time + self.review_period)

    def run(self, stock: np.ndarray, steps: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stock after the steps, and the sums of the units left and of the sales lost."""
        held, lost = np.zeros((2, *self.demand.shape[1:]), self.demand.dtype)
        for step in steps:
            balance = stock + self.incoming[step] - self.demand[step]
            stock = np.maximum(balance, 0)
            held += stock
            lost += stock - balance
        return stock, held, lost

    @cached_property
    def before(self) -> tuple[np.ndarray, np.ndarray]:
        """``[item, sample]``: the stock when the order arrives, and the sales lost until then."""
        stock, _, lost = self.run(self.on_hand, range(self.lead_time))
        return np.broadcast_to(stock, lost.shape), lost

    @cached_property
    def shortfall(self) -> np.ndarray:
        """``[item, sample]``: what the period lacks without an order; negative for a surplus."""
        steps = slice(self.period.start, self.period.stop)
        return (self.demand[steps] - self.incoming[steps]).cumsum(0).max(0) - self.before[0]


def order_for_service(shelf: Shelf, level: np.ndarray) -> np.ndarray:
    """``[item]``: the least order that loses no sale in this share of the paths, or less than 0."""
    return _quantile(shelf.shortfall, level)[:, 0]


def _quantile(samples: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Reduce ``[..., item, sample]`` to the least sample that covers each item's ``level``."""
    rank = np.ceil(level * samples.shape[-1] - 1e-9).astype(int) - 1
    return np.sort(samples)[..., np.arange(len(level)), rank.clip(0), None]


class Costs:
    """The expected cost of an order: over its own period, and for what it leaves beyond that.

    Later steps are taken to be topped up to their own best level (a rollout of the base-stock
    policy), so only the stock above that level is this order's doing.
    """

    def __init__(self, shelf: Shelf, holding: np.ndarray, shortage: np.ndarray) -> None:
        self._shelf, self._holding, self._shortage = shelf, holding, shortage
        self._levels = _quantile(shelf.demand[shelf.period.stop :], shortage / (holding + shortage))

    def of(self, order: np.ndarray) -> np.ndarray:
        shelf = self._shelf
        stock, held, lost = shelf.run(
            shelf.before[0] + order[:, None].astype(shelf.demand.dtype), shelf.period
        )
        for step, level in enumerate(self._levels, shelf.period.stop):
            topped_up = np.maximum(stock + shelf.incoming[step], level)
            balance = topped_up - shelf.demand[step]
            left = np.maximum(balance, 0)
            held += left
            lost += left - balance
            stock = np.maximum(stock + shelf.incoming[step] - shelf.demand[step], 0)
        return self._holding * held.mean(1, dtype=float) + self._shortage * lost.mean(
            1, dtype=float
        )

    def cheapest(self, pack: np.ndarray, least: np.ndarray) -> np.ndarray:
        """``[item]``: nothing, or a number of packs that is at least ``least``.

        The cost is convex in the order, so bisection finds where it stops falling.
        """
        low = np.ceil(least / pack - 1e-9)
        high = np.maximum(np.ceil(self._shelf.shortfall.max(1) / pack), low)
        while (low < high).any():
            middle = (low + high) // 2
            falls = (low < high) & _is_below(self.of((middle + 1) * pack), self.of(middle * pack))
            low, high = np.where(falls, middle + 1, low), np.where(falls, high, middle)
        if not least.any():
            return low * pack
        return np.where(_is_below(self.of(low * pack), self.of(0 * low)), low * pack, 0)


def _is_below(cost: np.ndarray, other: np.ndarray) -> np.ndarray:
    """By more than rounding, so that of two equal orders the smaller is taken."""
    return cost < other - 1e-10 * np.abs(other)
