"""WindowNet's view of a window."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from forecastle.models import calendar
from forecastle.models.deep.encoding import Encoder
from forecastle.models.matrices import by_phase, forward_fill, nan_mean
from forecastle.models.windows import Scaling, Windows

_COVARIATE_STEPS = 8
_LOG_KNEE = 0.1  # of the window's magnitude; below it the log transform turns linear


@dataclass(frozen=True)
class Units:
    """The way between a window's values and the network's. Arrays are ``[window, 1]``."""

    scaling: Scaling
    knee: np.ndarray | None  # set if the network works on a log-like scale

    def inward(self, values: np.ndarray) -> np.ndarray:
        return self.scaling.apply(values if self.knee is None else np.arcsinh(values / self.knee))

    def outward(self, outputs: np.ndarray) -> np.ndarray:
        """For ``outputs [window, horizon, k]``."""
        values = self.scaling.centre[..., None] + self.scaling.spread[..., None] * outputs
        return values if self.knee is None else np.sinh(values.clip(-12, 12)) * self.knee[..., None]

    @property
    def size(self) -> np.ndarray:
        """About how much one unit of the network's is in the series' own."""
        return self.scaling.spread * (1 if self.knee is None else self.knee / _LOG_KNEE)


def build_inputs(
    windows: Windows,
    plan: Mapping[str, Any],
    encoders: Mapping[str, Encoder],
    hidden: np.ndarray | None = None,
) -> tuple[dict[str, np.ndarray], Units]:
    """The network's inputs. ``hidden`` marks context values that training treats as missing."""
    panel, length = windows.panel, plan["context"]
    values, knee = windows.before(panel.values, length), None
    if hidden is not None:
        values[hidden] = np.nan
    if plan["log"]:
        magnitude = nan_mean(np.abs(values), 0.0)[:, None]
        knee = _LOG_KNEE * np.where(magnitude > 0, magnitude, plan["empty_spread"])
        values = np.arcsinh(values / knee)
    scaling = Scaling.of(values, plan["season"], 1.0 if plan["log"] else plan["empty_spread"])
    context = scaling.apply(values).astype(np.float32).clip(-20, 20)
    missing = np.isnan(context)

    flat = [missing, scaling.describe(), encoders["static"].numbers(windows.static())]
    flat.append(
        calendar.waves(calendar.phases(panel, windows.series, windows.steps(0, 1), plan["cycles"]))[
            :, 0
        ]
    )
    recent = min(length, _COVARIATE_STEPS)
    if panel.schema.past:
        flat.append(
            encoders["past"].dense(windows.before(panel.past, recent)).reshape(len(windows), -1)
        )
    per_step = np.empty((len(windows), windows.horizon, 0), np.float32)
    if panel.schema.known:
        before = encoders["known"].dense(windows.before(panel.known, min(length, 64)))
        seen = ~missing[:, -before.shape[1] :, None]
        usual = (before * seen).sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
        before = (before - usual) * seen
        # How the series has moved with each covariate lately.
        moved = np.nan_to_num(context[:, None, -before.shape[1] :]) @ before
        slope = moved / ((before**2).sum(1, keepdims=True) + 1)
        flat += [before[:, -recent:].reshape(len(windows), -1), usual[:, 0], slope[:, 0]]
        ahead = encoders["known"].dense(windows.future())
        change = ahead - usual
        previous = np.concatenate([before[:, -1:], change[:, :-1]], axis=1)
        cycles = calendar.phases(
            panel, windows.series, windows.steps(0, windows.horizon), plan["cycles"]
        )
        per_step = np.concatenate(
            [ahead, change, previous, change * slope, calendar.waves(cycles)], axis=-1
        )

    inputs = {
        "context": np.where(missing, 0, context),
        "flat": np.concatenate(flat, axis=1, dtype=np.float32),
        "codes": encoders["static"].codes(windows.static()),
        "per_step": per_step,
        "guides": _guides(context, plan["periods"], windows.horizon),
    }
    return inputs, Units(scaling, knee)


def _guides(context: np.ndarray, periods: list[int], horizon: int) -> np.ndarray:
    """Simple forecasts ``[window, guide, horizon]`` that the network learns to blend.

    They hand it the seasonal alignment, which it would otherwise have to learn for every step.
    """
    steps, guides = np.arange(horizon, dtype=np.float32), []
    last = forward_fill(context[:, -8:])[:, -1:]
    guides.append(np.broadcast_to(last, (len(context), horizon)))
    lag = periods[0] if periods and 2 * periods[0] <= context.shape[1] else 1
    slope = nan_mean(context[:, lag:] - context[:, :-lag], 0.0)[:, None] / lag
    guides.append(slope * (steps + (lag + 1) / 2))
    for period in periods:
        folded = by_phase(
            context - np.float32(slope) * np.arange(-context.shape[1], 0, dtype=np.float32), period
        )
        folded = folded - nan_mean(folded, 0.0, axis=1)[:, None]
        phase = np.arange(horizon) % period
        guides += [
            folded[:, phase, -1],
            nan_mean(folded[..., -3:], 0.0)[:, phase],
            nan_mean(folded, 0.0)[:, phase],
        ]
    stacked = np.stack(guides, axis=1, dtype=np.float32)
    return np.where(np.isnan(stacked), 0, stacked)
