"""The parts that synthetic series are made of. Unless it says otherwise, a part is of size 1."""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import lfilter


class Parts:
    """Draws random numbers, and random processes of one length."""

    def __init__(self, random: np.random.Generator, length: int) -> None:
        self.random, self.length, self.time = random, length, np.arange(length)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self.random.random()

    def scale(self, low: float, high: float) -> float:
        """Uniform on the log scale."""
        return low * (high / low) ** self.random.random()

    def shocks(self, count: int | None = None) -> np.ndarray:
        """Independent noise, which is normal or has heavy tails."""
        count = self.length if count is None else count
        noise = self.random.standard_normal(count)
        if self.chance(0.5):
            tails = self.between(0.2, 0.7)
            noise *= np.exp(tails * self.random.standard_normal(count) - 0.7 * tails**2)
        return noise

    def reverting(self, memory: float, count: int | None = None) -> np.ndarray:
        """An AR(1) process that forgets in ``memory`` steps."""
        phi, shocks = math.exp(-1 / memory), self.shocks(count)
        shocks[1:] *= math.sqrt(1 - phi**2)
        return lfilter([1.0], [1.0, -phi], shocks)

    def smooth(self, memory: float) -> np.ndarray:
        """A stationary process without kinks, which turns about every ``memory`` steps."""
        if memory < 2:
            return self.reverting(memory)
        position = self.time / memory + self.random.random()
        knot = position.astype(int)
        share, knots = position - knot, self.random.standard_normal(knot[-1] + 3)
        before, after = (1 - share) ** 2 / 2, share**2 / 2
        middle = knots[knot + 1]
        return 1.35 * (
            middle + before * (knots[knot] - middle) + after * (knots[knot + 2] - middle)
        )

    def noise(self) -> np.ndarray:
        """Shocks whose size may change with time."""
        shocks = self.shocks()
        if self.chance(0.45):
            memory = self.scale(4, max(self.length, 8))
            shocks *= np.exp(self.between(0.15, 0.6) * self.smooth(memory))
        return shocks

    def arrivals(self, count: float) -> np.ndarray:
        return self.random.integers(self.length, size=self.random.poisson(count))

    def spikes(self, count: float) -> np.ndarray:
        spikes, moments = np.zeros(self.length), self.arrivals(count)
        spikes[moments] = self.random.standard_normal(len(moments))
        return spikes

    def shifts(self, count: float) -> np.ndarray:
        """Steps in the level, which last or fade."""
        keep = 1.0 if self.chance(0.6) else math.exp(-1 / self.scale(1.5, max(self.length / 4, 3)))
        return lfilter([1.0], [1.0, -keep], self.spikes(count))

    def spells(self, duration: float, regularity: float = 1.0) -> np.ndarray:
        """The number of the spell that each step is in. Spells last ``duration`` on average."""
        count = int(2 * self.length / duration) + 4
        ends = np.cumsum(self.random.gamma(regularity, duration / regularity, count))
        return np.searchsorted(ends, self.time + duration * self.random.random())

    def episodes(self, count: float, duration: float) -> np.ndarray:
        """1 during episodes, and 0 between them."""
        inside, starts = np.zeros(self.length + 1), self.arrivals(count)
        ends = starts + 1 + self.random.exponential(duration, len(starts)).astype(int)
        np.add.at(inside, starts, 1)
        np.add.at(inside, np.minimum(ends, self.length), -1)
        return np.minimum(inside[:-1].cumsum(), 1)

    def shape(self, width: int) -> np.ndarray:
        """One cycle: a smooth wave, a rough one, a few peaks, or a plateau."""
        kind, phase = self.random.random(), np.arange(width) / width
        if width == 7 and self.chance(0.4):  # working days and a weekend
            shape = np.array([0, 0, 0, 0, 0, self.between(0.3, 1), 1]) * self.random.normal(-1, 1)
            shape = np.roll(shape + self.scale(0.03, 0.3) * self.shocks(7), int(7 * kind))
        elif kind < 0.55 or width < 6:
            harmonics = np.arange(1, width // 2 + 1)
            decay = self.between(0, 1.6) if width <= 13 else self.between(0.7, 2.6)
            spectrum = self.random.standard_normal(2 * len(harmonics)).view(complex)
            shape = np.fft.irfft(np.append(0, spectrum * harmonics**-decay), width)
        elif kind < 0.85:
            shape = np.zeros(width)
            for _ in range(self.random.integers(1, 5)):
                apart = (phase - self.random.random() + 0.5) % 1 - 0.5
                reach = self.scale(max(0.4 / width, 0.01), 0.2)
                shape += self.between(-0.3, 1) * np.exp(-np.minimum((apart / reach) ** 2 / 2, 30))
        else:
            wave = np.cos(2 * np.pi * (phase - self.random.random())) + self.between(-0.7, 0.7)
            shape = np.tanh(wave * self.scale(2, 30)) + 0.1 * self.shape(width)
        shape = shape - shape.mean()
        return shape / (shape.std() + 1e-9)

    def repeat(self, shape: np.ndarray, period: float) -> np.ndarray:
        return shape[(self.time % period * (len(shape) / period)).astype(int) % len(shape)]

    def season(self, period: float) -> np.ndarray:
        """A cycle whose shape and size may drift."""
        width = max(round(period), 2)
        season = self.repeat(self.shape(width), period)
        if self.chance(0.55):
            drift = self.smooth(period * self.scale(2, 30)) * self.scale(0.08, 0.6)
            season = season + drift * self.repeat(self.shape(width), period)
        if self.chance(0.4):
            season *= np.exp(self.scale(0.05, 0.4) * self.smooth(period * self.scale(1, 30)))
        return season

    def echoing(self, period: int, noise: np.ndarray, keep: float) -> np.ndarray:
        """A seasonal AR(1) process: each step keeps a share of the one a cycle before."""
        cycles = np.append(noise, np.zeros(-len(noise) % period)).reshape(-1, period)
        cycles[1:] *= math.sqrt(1 - keep**2)
        return lfilter([1.0], [1.0, -keep], cycles, axis=0).ravel()[: self.length]

    def anniversaries(self, period: float) -> np.ndarray:
        """A few sharp peaks and dips that return each cycle, some of them a little out of place."""
        effect, cycles = np.zeros(self.length), np.arange(-1, self.length / period + 1)
        for _ in range(self.random.integers(1, 7)):
            moves = self.chance(0.25) * period / 30 * self.random.uniform(-1, 1, len(cycles))
            days = np.rint((cycles + self.random.random()) * period + moves).astype(int)
            sizes = self.random.normal(0, 1) * self.random.normal(1, 0.15, len(cycles))
            build_up = 1 + int(self.chance(0.5) * self.random.random() * period / 12)
            for before in range(build_up):
                inside = (days >= before) & (days - before < self.length)
                effect[days[inside] - before] += sizes[inside] * (1 - before / build_up) ** 2
        return effect
