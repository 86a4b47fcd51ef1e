"""Build WindowNet's inputs from windows of the panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import by_phase, forward_fill, nan_mean, zero_filled
from forecastle.models.neural.encoding import Encoding
from forecastle.models.windows.baseline_forecast import BaselineForecast
from forecastle.models.windows.plan import WindowPlan
from forecastle.models.windows.sampling import Windows
from forecastle.models.windows.scaler import WindowScaler

_COVARIATE_STEPS = 8  # a week and a day; each step adds an input for every covariate


@dataclass(frozen=True, kw_only=True)
class WindowNetPlan(WindowPlan, Encoding):
    """What the architecture takes from the training data."""


def build_inputs(
    windows: Windows, plan: WindowNetPlan, hidden: np.ndarray | None = None
) -> tuple[dict[str, np.ndarray], WindowScaler]:
    """Return the network's inputs.

    ``hidden`` marks context values that training treats as missing.
    """
    panel, length = windows.panel, plan.context
    values = windows.before(panel.values, length)
    if hidden is not None:
        values[hidden] = np.nan
    scaler = plan.scaler(windows, values)
    context = scaler.inward(values).astype(np.float32).clip(-20, 20)
    missing = np.isnan(context)

    static, past, known = map(plan.encoder, ("static", "past", "known"))
    flat = [missing, scaler.describe(), static.numbers(windows.static())]
    flat.append(windows.calendar(0, 1, plan.cycles)[:, 0])
    if plan.magnitude:
        flat.append(np.log(scaler.size / plan.empty_spread).clip(-8, 8) / 4)
    recent = min(length, _COVARIATE_STEPS)
    if panel.schema.past:
        flat.append(past.dense(windows.before(panel.past, recent)).reshape(len(windows), -1))
    per_step = np.empty((len(windows), windows.horizon, 0), np.float32)
    if panel.schema.known:
        before = known.dense(windows.before(panel.known, min(length, 64)))
        seen = ~missing[:, -before.shape[1] :, None]
        usual = (before * seen).sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
        before = (before - usual) * seen
        # How the series has moved with each covariate lately.
        moved = np.nan_to_num(context[:, None, -before.shape[1] :]) @ before
        slope = moved / ((before**2).sum(1, keepdims=True) + 1)
        flat += [before[:, -recent:].reshape(len(windows), -1), usual[:, 0], slope[:, 0]]
        ahead = known.dense(windows.future())
        change = ahead - usual
        previous = np.hstack([before[:, -1:], change[:, :-1]])
        waves = windows.calendar(0, windows.horizon, plan.cycles)
        per_step = np.dstack([ahead, change, previous, change * slope, waves])

    inputs = {
        "context": zero_filled(context),
        "flat": np.concatenate(flat, axis=1, dtype=np.float32),
        "codes": static.codes(windows.static()),
        "per_step": per_step,
        "base_forecasts": _base_forecasts(context, plan.periods, windows.horizon),
    }
    return inputs, scaler


def _base_forecasts(context: np.ndarray, periods: list[int], horizon: int) -> np.ndarray:
    """Simple forecasts ``[window, base forecast, horizon]`` that the network learns to blend.

    They hand it the seasonal alignment, which it would otherwise have to learn for every step.
    Training starts from the first.
    """
    baseline = BaselineForecast(context, periods, horizon)
    steps = np.arange(horizon)
    last = forward_fill(context[:, -8:])[:, -1:]
    base_forecasts = [
        baseline.forecast,
        baseline.season,
        baseline.level,
        last,
        baseline.slope * (steps + 1),
    ]
    detrended = context - baseline.slope * np.arange(context.shape[1], dtype=np.float32)
    for period in periods:
        folded = by_phase(detrended, period)
        folded = folded - nan_mean(folded, 0.0, axis=1)[:, None]
        base_forecasts += [folded[:, steps % period, -1], nan_mean(folded, 0.0)[:, steps % period]]
    return zero_filled(np.stack(np.broadcast_arrays(*base_forecasts), axis=1, dtype=np.float32))
