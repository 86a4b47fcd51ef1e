"""Run any model in bounded memory, with a fallback where its output is not finite or explodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from forecastle.core.forecast import MEAN, Forecast
from forecastle.core.panel import Panel
from forecastle.models import means
from forecastle.models.base import Model
from forecastle.models.baselines.naive import SeasonalNaive
from forecastle.models.traits import Traits
from forecastle.resources import map_in_threads

_CHUNK_VALUES = 1_500_000  # bounds a model's working memory
_MIN_THREAD_VALUES = 40_000  # with fewer values, Python's overhead outweighs the gain from a thread
_EXPLOSION = 100  # a forecast has failed if it exceeds this multiple of the series' largest value
_RECENT_STEPS = 2500  # the steps of history that determine a series' magnitude


def predict_with_fallback(
    model: Model, panel: Panel, future: np.ndarray, traits: Traits
) -> tuple[Forecast, int]:
    """Return the forecast, and the number of series for which a fallback had to stand in.

    A series without any value is forecast as zero, and counts as one of those.
    """
    trimmed = panel.trimmed()
    shown = panel if traits.reads_leading_gaps else trimmed
    # NumPy code releases the GIL, so it runs in threads here. Other libraries start their own.
    threads = model.task.threads if traits.in_process else 1
    shape, levels = future.shape[:2], model.task.quantile_levels
    result = Forecast(np.zeros(shape), np.zeros((*shape, len(levels))), levels)
    observed = np.flatnonzero(trimmed.has_values())
    fallbacks = len(panel) - len(observed)
    # Models pad a chunk to its longest series, so series of like length go together.
    observed = observed[np.argsort(trimmed.lengths[observed], kind="stable")]
    recent = trimmed.take(observed).last(_RECENT_STEPS)
    overhead = 12 * shape[1]
    share = (recent.lengths.sum() + overhead * len(observed)) // threads + 1
    chunks = recent.chunks(int(np.clip(share, _MIN_THREAD_VALUES, _CHUNK_VALUES)), overhead)
    groups = [observed[chunk] for chunk in chunks if observed.size]

    parts = map_in_threads(
        lambda rows: _checked_forecast(model, shown.take(rows), future[rows], traits),
        groups,
        threads,
    )
    for series, (forecast, failed) in zip(groups, parts, strict=True):
        result.put(series, forecast)
        fallbacks += failed
    return result, fallbacks


@np.errstate(all="ignore")
def _checked_forecast(
    model: Model, panel: Panel, future: np.ndarray, traits: Traits
) -> tuple[Forecast, int]:
    """Forecast one chunk of series, correct its means, and replace the forecasts that failed."""
    forecast = model.predict(panel, future)
    panel, levels = panel.trimmed(), model.task.quantile_levels
    expected = (*future.shape[:2], len(levels))
    if not isinstance(forecast, Forecast):
        raise TypeError(f"predict must return a Forecast, got a {type(forecast).__name__}.")
    if forecast.quantiles.shape != expected or forecast.mean.shape != expected[:2]:
        raise ValueError(
            f"predict must return a mean of shape {expected[:2]} and quantiles of shape "
            f"{expected}, got {forecast.mean.shape} and {forecast.quantiles.shape}."
        )
    forecast = replace(forecast.copy(), levels=levels).ordered()
    recent = panel.last(_RECENT_STEPS).compact()
    if forecast.point != MEAN:
        forecast = means.with_mean(forecast, recent)
    elif traits.scales_windows:
        forecast = means.at_recent_rate(forecast, recent)

    largest = np.fmax.reduceat(np.abs(recent.values), recent.begin)
    # NaN sorts last, so any NaN shows among these extremes.
    extremes = [forecast.mean, forecast.quantiles[..., 0], forecast.quantiles[..., -1]]
    reach = np.abs(extremes).max(axis=(0, 2))
    # A straight line through the first few values may rightly go far beyond them.
    allowed = _EXPLOSION * largest * np.maximum(future.shape[1] / recent.lengths, 1)
    failed = ~np.isfinite(reach) | ((reach > allowed) & (largest > 0))
    if failed.any():
        backup = SeasonalNaive(model.task).predict(panel.take(failed), future[failed])
        mean = np.nan_to_num(backup.mean)
        quantiles = np.where(np.isfinite(backup.quantiles), backup.quantiles, mean[..., None])
        forecast.put(failed, Forecast(mean, quantiles, levels).ordered())
    return forecast, int(failed.sum())
