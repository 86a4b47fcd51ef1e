"""The sampling frequencies that series are drawn at, with their usual histories and horizons."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Frequency:
    share: float  # of the training windows
    per_year: float  # steps
    cycles: tuple[float, ...]  # as the time axis reports them
    lengths: tuple[int, int]  # the range of ordinary histories
    horizon: int  # the longest that is common
    families: dict[str, float]  # the share of each family of series

    @property
    def subdaily(self) -> bool:
        return self.per_year > 400


_SLOW = {"economic": 7, "demand": 0.8, "sensor": 0.4, "sarima": 1, "waves": 0.4, "curve": 0.4}
_MONTHS = {
    **{"economic": 6, "demand": 2.2, "sensor": 0.5, "sarima": 0.8, "waves": 0.2, "curve": 0.2},
    **{"load": 0.4, "visits": 0.4, "epidemic": 0.15},
}
_WEEKS = {
    **{"economic": 1.8, "demand": 4.5, "sensor": 1.4, "sarima": 0.6, "waves": 0.3, "regimes": 0.3},
    **{"curve": 0.2, "epidemic": 0.7, "attention": 0.9, "load": 0.5, "visits": 0.9, "weather": 0.2},
}
_DAYS = {
    **{"economic": 1.1, "demand": 4, "sensor": 1.6, "sarima": 0.5, "waves": 0.3, "regimes": 0.4},
    **{"curve": 0.2, "pipeline": 0.1, "epidemic": 0.15, "attention": 1.2, "load": 1.2},
    **{"visits": 2.6, "price": 0.3, "pollution": 0.4, "weather": 0.4},
}
_FAST = {
    **{"activity": 2.2, "sensor": 2.4, "demand": 0.4, "economic": 0.2, "sarima": 0.4},
    **{"waves": 0.3, "regimes": 0.9, "pipeline": 0.8, "attention": 0.2, "server": 0.6},
    **{"load": 3, "visits": 1.9, "price": 1.1, "pollution": 0.8, "weather": 1.2},
}
_FASTEST = {
    "activity": 2,
    "sensor": 3,
    "sarima": 1,
    "waves": 2,
    "regimes": 3,
    "pipeline": 1,
    "server": 2,
}


def _minutes(share: float, minutes: int) -> Frequency:
    day = 1440 / minutes
    lengths = (min(int(5 * day), 2000), int(min(60 * day, 6500)))
    families = _FAST | {"server": 15 / minutes if minutes >= 5 else 4}
    return Frequency(share, 365.25 * day, (day, 7 * day), lengths, int(min(3 * day, 720)), families)


FREQUENCIES = (
    Frequency(8, 1, (), (10, 70), 8, _SLOW),
    Frequency(8, 4, (4,), (16, 130), 10, _SLOW),
    Frequency(23, 12, (12,), (24, 400), 24, _MONTHS),
    Frequency(0.5, 26.0893, (26.0893,), (30, 300), 20, _WEEKS),
    Frequency(17, 52.1786, (52.1786,), (45, 500), 40, _WEEKS),
    Frequency(22, 365.25, (7, 365.25), (80, 3000), 70, _DAYS),
    Frequency(1.5, 260.8929, (5, 260.8929), (60, 1500), 40, _DAYS),
    Frequency(1, 1461, (4, 28), (60, 1500), 40, _FAST),
    Frequency(1, 2922, (8, 56), (100, 2000), 60, _FAST),
    Frequency(20, 8766, (24, 168), (400, 2800), 200, _FAST),
    _minutes(2, 30),
    _minutes(3, 15),
    _minutes(1, 10),
    _minutes(2.5, 5),
    _minutes(0.5, 1),
    Frequency(1.5, 3_155_760, (6, 360, 8640), (500, 6000), 200, _FASTEST),
    Frequency(0.5, 31_557_600, (60, 3600, 86_400), (200, 4000), 200, _FASTEST),
)


def draw_frequency(random: np.random.Generator) -> Frequency:
    shares = np.array([each.share for each in FREQUENCIES])
    return FREQUENCIES[random.choice(len(shares), p=shares / shares.sum())]
