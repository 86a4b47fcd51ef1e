"""An ordinary series to which something is done, and the test of its forecast."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

# By frequency: the range of history lengths, the range of horizons, and the season.
_SHAPES = {
    "h": ((500, 1500), (12, 48), 24),
    "D": ((120, 900), (7, 28), 7),
    "B": ((120, 600), (5, 20), 5),
    "W": ((60, 260), (4, 13), 1),
    "MS": ((48, 130), (3, 12), 12),
    "QS": ((28, 60), (2, 6), 4),
}


@dataclass
class Situation:
    """Arrays run over the history and then the horizon."""

    random: np.random.Generator
    stamps: pd.DatetimeIndex
    horizon: int
    level: float
    noise: float  # relative to the level
    truth: np.ndarray  # what a value is on average
    errors: np.ndarray  # what is added to that, which includes any faults
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    holidays: str | None = None
    focus: np.ndarray | None = None  # the steps that are each tested, and not only on average
    faults: list[int] = field(default_factory=list)  # the steps that may be masked
    tolerance: float = 0.12  # of the truth or the level, whichever is greater
    story: str = ""  # the effects that were combined
    also: Callable[[pd.DataFrame], bool] = lambda forecast: True

    @classmethod
    def ordinary(
        cls,
        random: np.random.Generator,
        freqs: str,
        years: tuple[float, float] | None = None,
        *,
        signed: bool = False,
        trending: bool = True,
    ) -> Situation:
        """A level with noise, and maybe a season and a trend. ``signed`` ones may be negative."""
        freq = str(random.choice(freqs.split()))
        lengths, horizons, season = _SHAPES[freq]
        horizon, length = int(random.integers(*horizons) + 1), int(random.integers(*lengths))
        start = pd.Timestamp("2005-01-01") + pd.Timedelta(days=int(random.integers(4000)))
        if years is not None:
            span = pd.Timedelta(days=365.25 * random.uniform(*years))
            length = len(pd.date_range(start, start + span, freq=freq))
        stamps = pd.date_range(start, periods=length + horizon, freq=freq)
        time = np.arange(len(stamps))
        level, noise = 10 ** random.uniform(0.5, 5), random.uniform(0.02, 0.06)
        shape = np.sin(2 * np.pi * (np.arange(season) / season + random.random()))
        shape = (shape + 0.5 * random.normal(size=season)) * random.uniform(0.05, 0.2)
        shape = (shape - shape.mean()).clip(-0.4, 0.4) * (random.random() < 0.7)
        growth = random.uniform(-0.15, 0.3) * (trending and random.random() < 0.5)
        truth = level * (1 + shape[time % season]) * (1 + growth * (time / length - 1))
        errors = noise * (truth if random.random() < 0.5 else level) * random.normal(size=len(time))
        if signed and random.random() < 0.25:
            truth = truth - level * random.uniform(0.8, 2)
        return cls(random, stamps, horizon, level, noise, truth, errors)

    @property
    def length(self) -> int:
        return len(self.stamps) - self.horizon

    def scale(self, where: np.ndarray, factor: float | np.ndarray) -> None:
        """A real effect, which the forecast has to repeat."""
        factors = np.where(where, factor, 1.0)
        self.truth, self.errors = self.truth * factors, self.errors * factors

    def spoil(self, steps: np.ndarray, values: float | np.ndarray) -> None:
        """Wrong or one-off values, which the forecast has to ignore."""
        self.errors[steps] = values - self.truth[steps]
        self.faults += list(steps)

    def end_before(self, marked: np.ndarray) -> None:
        """Cut the series so that its horizon holds the last marked step, and test those steps."""
        last = np.flatnonzero(marked[: self.length]).max(initial=self.length // 2)
        stop = last + 1 + self.random.integers(self.horizon)
        self.stamps, self.truth, self.errors = (
            self.stamps[:stop],
            self.truth[:stop],
            self.errors[:stop],
        )
        self.covariates = {name: each[:stop] for name, each in self.covariates.items()}
        self.focus = marked[:stop]

    def table(self, item: str) -> pd.DataFrame:
        values = (self.truth + self.errors).round(6)
        columns = {"item_id": item, "timestamp": self.stamps, "target": values}
        return pd.DataFrame(columns | self.covariates)

    def neighbour(self, item: str) -> pd.DataFrame:
        """A series of the same dates to which nothing was done."""
        values = (
            self.level * self.random.uniform(0.3, 3) * self.random.normal(1, 0.05, len(self.stamps))
        )
        return self.table(item).assign(target=values)

    def error(self, forecast: pd.DataFrame) -> float:
        """The median's mean absolute error against the truth, relative to the level."""
        return float(np.abs(forecast["0.5"] - self.truth[self.length :]).mean() / self.level)

    def is_right(self, forecast: pd.DataFrame) -> bool:
        truth = self.truth[self.length :]
        allowed = self.tolerance * np.maximum(np.abs(truth), self.level)
        misses = np.abs(forecast[["mean", "0.5"]].to_numpy().T - truth) / allowed
        focus = np.zeros(self.horizon, bool) if self.focus is None else self.focus[self.length :]
        near = misses.mean(1).max() < 0.7 and misses.max() < 2 and (misses[:, focus] < 1.25).all()
        return bool(near and self.also(forecast))
