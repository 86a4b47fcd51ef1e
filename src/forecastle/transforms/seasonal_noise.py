"""Widen intervals for seasonal noise, which a model that looks at recent errors misses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.nanops import centred_mean, nan_mean, shifted, zero_filled
from forecastle.transforms.batch import MIN_CYCLES, Batch, by_series
from forecastle.transforms.pipeline import Applied, Request, Transform

_SPELL_DAYS = 15  # the window, in days, over which the noise is measured
_MIN_SPELL = 7  # the fewest steps in that window
_AGREEMENT = (0.5, 0.8)  # the correlations between years at which the weight is 0 and 1
_DEVIATION_PER_CHANGE = np.sqrt(np.pi) / 2  # for white noise, over its mean absolute change


@dataclass(frozen=True)
class SeasonalNoise(Transform):
    """Makes each interval at least as wide as the noise of earlier years around its date."""

    alters_history = False

    def apply(self, request: Request) -> Applied:
        panel = request.panel
        year = panel.axis.steps_in_year
        if not 4 * _MIN_SPELL < year < 367 or panel.lengths.max(initial=0) < MIN_CYCLES * year:
            return Applied()
        noise = zero_filled(by_series(request, _noise_ahead, request.horizon))
        widened = partial(Forecast.widened, deviation=noise, combine=np.maximum)
        return Applied(invert=widened) if noise.any() else Applied()


def _noise_ahead(batch: Batch) -> np.ndarray:
    """Return the standard deviation ``[series, horizon]``, or 0 where the years do not agree."""
    year, spell = batch.year, max(round(_SPELL_DAYS / batch.step_days), _MIN_SPELL)
    if batch.length < MIN_CYCLES * year:
        return np.zeros((len(batch), batch.horizon))
    lags = {1, batch.panel.axis.season_length}
    changes = [np.abs(batch.values - shifted(batch.values, lag)) for lag in lags]
    noise = np.fmin.reduce([centred_mean(change, spell, least=0.5) for change in changes])
    logs = np.log(np.where(noise > 0, noise, np.nan))
    season = logs - centred_mean(logs, round(year), least=0.4)
    agreement = nan_mean(season * shifted(season, round(year))) / nan_mean(season**2)
    weight = np.interp(agreement, _AGREEMENT, (0, 1))[:, None]
    years = np.arange(1, batch.length // year + 1)[:, None]
    dates = np.rint(np.arange(batch.horizon) % int(year) - years * year).astype(int)
    ahead = nan_mean(logs[:, -round(year) :])[:, None] + nan_mean(season[:, dates], axis=1)
    return weight * _DEVIATION_PER_CHANGE * np.exp(ahead)
