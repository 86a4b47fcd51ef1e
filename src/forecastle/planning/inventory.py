"""Simulate the stock under sampled demand, and find the best order. Unmet demand is lost."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Shelf:
    """The stock and the demand of items that share a lead time and a review period."""

    demand: np.ndarray  # [step, item, sample]
    on_hand: np.ndarray  # [item, 1]
    incoming: np.ndarray  # [step, item, 1], on the shelf when the step begins
    period: slice  # the steps from the arrival of this order to that of the next one

    def run(self, stock: np.ndarray, steps: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the stock after some steps, and the sums of the units left and the sales lost."""
        held, lost = np.zeros((2, *self.demand.shape[1:]))
        for incoming, demand in zip(self.incoming[steps], self.demand[steps], strict=True):
            balance = stock + incoming - demand
            stock = np.maximum(balance, 0)
            held += stock
            lost += stock - balance
        return stock, held, lost

    @cached_property
    def at_arrival(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The result of ``run`` over the lead time."""
        return self.run(self.on_hand, slice(self.period.start))

    def run_period(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the result of ``run`` over the period, if each item gets its order."""
        return self.run(self.at_arrival[0] + order[:, None], self.period)

    @cached_property
    def shortfall(self) -> np.ndarray:
        """``[item, sample]``: what the period lacks without an order; negative for a surplus."""
        net_demand = self.demand[self.period] - self.incoming[self.period]
        return net_demand.cumsum(0).max(0) - self.at_arrival[0]


def sample_quantile(samples: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Reduce ``[..., item, sample]`` to the least sample that covers each item's ``level``."""
    rank = np.ceil(level * samples.shape[-1] - 1e-9).astype(int) - 1
    return np.sort(samples)[..., np.arange(len(level)), rank.clip(0)]


def cheapest_order(
    shelf: Shelf, holding: np.ndarray, shortage: np.ndarray, pack: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Return each item's order of the lowest expected cost: none, or packs of at least ``least``.

    The cost is that of the order's own period, and of what it leaves beyond that. Later steps are
    taken to be topped up to their own best level (a rollout of the base-stock policy), so only the
    stock above that level is due to this order.
    """
    later = slice(shelf.period.stop, None)
    levels = sample_quantile(shelf.demand[later], shortage / (holding + shortage))
    later_steps = list(zip(shelf.incoming[later], shelf.demand[later], levels, strict=True))

    def cost(packs: np.ndarray) -> np.ndarray:
        stock, held, lost = shelf.run_period(packs * pack)
        for incoming, demand, level in later_steps:
            stock = stock + incoming
            balance = np.maximum(stock, level[:, None]) - demand
            left = np.maximum(balance, 0)
            held += left
            lost += left - balance
            stock = np.maximum(stock - demand, 0)
        return holding * held.mean(1) + shortage * lost.mean(1)

    def is_cheaper(more: np.ndarray, fewer: np.ndarray) -> np.ndarray:
        """Ignore rounding errors, so that of two equally cheap orders the smaller is taken."""
        return cost(more) < cost(fewer) * (1 - 1e-10)

    # The cost is convex in the number of packs, so bisection finds where it stops falling.
    low, high = np.ceil(least / pack - 1e-9), np.ceil(shelf.shortfall.max(1) / pack)
    while (is_open := low < high).any():
        middle = (low + high) // 2
        falls = is_open & is_cheaper(middle + 1, middle)
        low, high = np.where(falls, middle + 1, low), np.where(falls, high, middle)
    if least.any():
        low *= is_cheaper(low, 0 * low)
    return low * pack
