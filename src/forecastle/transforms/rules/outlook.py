"""What the history implies for the horizon, whichever model forecasts it."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from forecastle.core.forecast import Forecast, normal_scores

_RAMP = 0.2  # of probability, over which a quantile passes from one outcome to the other


@dataclass(frozen=True, eq=False)
class Outlook:
    factor: np.ndarray  # [series, horizon]; with ``shift``, the events and seasons
    shift: np.ndarray  # [series, horizon]
    std_error: np.ndarray  # [series, horizon], the standard deviation that they add
    zero: np.ndarray  # [series, horizon], where the series is zero without exception
    jump: np.ndarray  # [series], to the level that a late surprise leaves possible
    chance: np.ndarray  # [series], of that level
    direction: np.ndarray  # [series]; 1 if it never falls, and -1 if it never rises
    last: np.ndarray  # [series]
    centre: np.ndarray  # [series, horizon], NaN unless the level never wanders
    offsets: np.ndarray  # [series, level], the quantiles around that centre
    play: np.ndarray  # [series, level], by which a forecast may differ from them
    bend: np.ndarray  # [series], more play for each step ahead

    @classmethod
    def plain(cls, series: int, horizon: int, levels: int) -> Outlook:
        """One that changes no forecast."""
        steps = {name: np.zeros((series, horizon)) for name in ("shift", "std_error")}
        each = {name: np.zeros(series) for name in ("jump", "chance", "direction", "last", "bend")}
        by_level = {name: np.zeros((series, levels)) for name in ("offsets", "play")}
        factor, centre = (np.full((series, horizon), value) for value in (1.0, np.nan))
        zero = np.zeros((series, horizon), bool)
        return cls(factor=factor, zero=zero, centre=centre, **steps, **each, **by_level)

    def take(self, series: np.ndarray | slice) -> Outlook:
        return Outlook(*(getattr(self, each.name)[series] for each in fields(self)))

    def put(self, series: np.ndarray, other: Outlook) -> None:
        for each in fields(self):
            getattr(self, each.name)[series] = getattr(other, each.name)

    def with_effects(self, forecast: Forecast) -> Forecast:
        """The forecast of an adjusted history, with the events and seasons put back."""
        rows = np.flatnonzero(
            ((self.factor != 1) | (self.shift != 0) | (self.std_error != 0)).any(1)
        )
        if not rows.size:
            return forecast
        part = forecast.take(rows).rescale(self.shift[rows], self.factor[rows])
        median, scores = part.median[..., None], normal_scores(forecast.levels)
        reach = np.hypot(part.quantiles - median, self.std_error[rows, :, None] * scores)
        return _replaced(forecast, rows, part.mean, median + np.sign(scores) * reach)

    def hedged(self, forecast: Forecast) -> Forecast:
        """With the outer quantiles on one side reaching to the other possible level."""
        if not (rows := np.flatnonzero(self.chance)).size:
            return forecast
        jump, chance = self.jump[rows, None], self.chance[rows, None]
        levels = np.array(forecast.levels)
        tail = np.where(jump > 0, 1 - levels, levels)
        reached = np.clip((chance - tail) / _RAMP + 0.5, 0, 1) * (tail < 0.5)
        quantiles = forecast.quantiles[rows] + (jump * reached)[:, None]
        return _replaced(forecast, rows, forecast.mean[rows] + chance / 2 * jump, quantiles)

    def constrained(self, forecast: Forecast) -> Forecast:
        """Within the rules that the history keeps without exception."""
        if (rows := np.flatnonzero(~np.isnan(self.centre[:, 0]))).size:
            centre, steps = self.centre[rows], np.arange(self.centre.shape[1])
            play = self.play[rows, None] + (self.bend[rows, None] * steps)[..., None]
            usual = centre[..., None] + self.offsets[rows, None]
            quantiles = np.sort(np.clip(forecast.quantiles[rows], usual - play, usual + play))
            mean = np.clip(forecast.mean[rows], centre - play.min(-1), centre + play.min(-1))
            forecast = _replaced(forecast, rows, mean, quantiles)
        if (rows := np.flatnonzero(self.direction)).size:
            sign, last = self.direction[rows, None, None], self.last[rows, None, None]
            both = np.concatenate([forecast.mean[rows, :, None], forecast.quantiles[rows]], axis=-1)
            both = sign * np.maximum.accumulate(np.maximum(sign * both, sign * last), axis=1)
            forecast = _replaced(forecast, rows, both[..., 0], both[..., 1:])
        if self.zero.any():
            forecast = forecast.copy()
            forecast.mean[self.zero] = forecast.quantiles[self.zero] = 0
        return forecast


def _replaced(
    forecast: Forecast, rows: np.ndarray, mean: np.ndarray, quantiles: np.ndarray
) -> Forecast:
    result = forecast.copy()
    result.put(rows, Forecast(mean, quantiles, forecast.levels))
    return result
