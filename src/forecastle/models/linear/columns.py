"""The columns of PanelRegression, over the history and the horizon."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from forecastle.core.covariates import Moments, one_hot
from forecastle.core.nanops import fill_both_ways, is_flag, nan_mean, zero_filled
from forecastle.core.panel import Panel
from forecastle.core.seasonality import harmonic_waves

_RAMPS = 14  # the number of pieces in the trend
_HARMONICS = (8, 14)  # of the shorter and of the longer cycle
_BENDS = (-0.8, 0.0, 0.8)  # standard deviations at which a covariate's effect may change its slope
_STEPS_FOR_BENDS = 250  # on a shorter series, bends would fit the noise
# A sample of this many series, with more than this many distinct values, distinguishes a quantity
# from a code or a flag.
_SERIES_FOR_BENDS, _VALUES_FOR_BENDS = 20, 20
_NARROWING = 1.5  # the ramps get shorter towards the end, where the level matters most
_SMOOTHNESS = 0.7  # the power by which a harmonic's prior falls; for a sawtooth it is 1
_MAX_SCORE = 4.0  # z-scores are clipped here, for a covariate far outside its past range
LEVEL, LINE, RAMPS = range(3)  # the first groups of columns; those of the cycles follow


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """Columns that all series share. The columns of one group share a prior variance."""

    values: np.ndarray  # [time + horizon, column]
    group: np.ndarray  # [column]
    spacing: float  # the steps that one ramp takes


@functools.lru_cache(maxsize=32)
def time_columns(length: int, horizon: int, cycles: tuple[float, ...]) -> TimeColumns:
    """Return columns for a level, a line, ramps that shift the level permanently, and waves.

    The ramps end where the history does, so the forecast starts from the latest level. Higher
    harmonics are scaled down, which makes a smooth cycle likelier than a rough one.
    """
    time = np.arange(-length, horizon) + 1.0
    spacing = max(length / _RAMPS, 2.0)
    damped = np.where(time > 0, -length * np.expm1(-time.clip(min=0) / length), time)
    edges = -length * np.linspace(1, 0, round(length / spacing) + 1) ** _NARROWING
    ramps = ((time[:, None] - edges[1:]) / np.diff(edges)).clip(-1, 0)
    blocks = [
        np.ones((len(time), 1)),
        damped[:, None] / length,
        ramps * np.sqrt(np.diff(edges) / spacing),
    ]
    shorter = np.inf
    for period, most in zip(cycles, _HARMONICS[len(cycles) == 1 :], strict=False):
        harmonics = np.arange(1, min(int(period // 2), most) + 1)
        harmonics = harmonics[np.abs(harmonics * shorter / period - 1) > 1e-6]
        waves = harmonic_waves(time, period, harmonics) / np.tile(harmonics, 2) ** _SMOOTHNESS
        blocks.append(waves[:, np.abs(waves).max(0) > 1e-6])
        shorter = period
    group = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    return TimeColumns(np.hstack(blocks).astype(np.float32), group, spacing)


def covariate_columns(
    panel: Panel, future: np.ndarray, observed: np.ndarray, curved: list[int]
) -> np.ndarray:
    """Return the columns ``[series, column, time + horizon]``, centred over the observed steps.

    A number is in units of its own standard deviation in the series, and the covariates ``curved``
    get further columns for bends. A flag or category keeps its own unit.
    """
    length, columns = observed.shape[1], []
    known = np.hstack([panel.tail(length, panel.known), future])

    def centred(column: np.ndarray) -> np.ndarray:
        return column - nan_mean(np.where(observed, column[:, :length], np.nan), 0.0)[:, None]

    for k, feature in enumerate(panel.schema.known):
        encoded = np.moveaxis(one_hot(known[..., [k]], [feature]).values, 2, 0)
        past = np.where(observed, encoded[..., :length], np.nan)
        # In units of two deviations, a number compares with a flag (Gelman, 2008).
        scores = Moments.of(past, flag_deviation=0.5).scores(encoded, _MAX_SCORE) / 2
        if feature.categories is not None:
            columns += list(scores)
            continue
        scores, flag = zero_filled(scores[0]), is_flag(past[0])
        columns.append(scores)
        if k in curved:
            columns += [centred(np.abs(scores - bend / 2)) * ~flag for bend in _BENDS]
            if panel.axis.season_length >= 12 and len(panel.axis.cycles) > 1:
                columns.append(centred(_lingering(scores, panel.axis.season_length // 2)) * ~flag)
    if not columns:
        return np.empty((len(panel), 0, known.shape[1]), np.float32)
    return np.stack(columns, axis=1, dtype=np.float32)


def curved_covariates(panel: Panel) -> list[int]:
    """Find the covariates with enough different values, and enough steps, to show a curve."""
    if np.median(panel.lengths) < _STEPS_FOR_BENDS:
        return []
    recent = panel.take(slice(_SERIES_FOR_BENDS)).tail(_STEPS_FOR_BENDS, panel.known)
    return [
        k
        for k, feature in enumerate(panel.schema.known)
        if feature.categories is None
        and len(np.unique(fill_both_ways(recent[..., k]))) > _VALUES_FOR_BENDS
    ]


def _lingering(scores: np.ndarray, width: int) -> np.ndarray:
    """Average the latest steps, for effects that build up, as heat does in a building."""
    total = np.pad(scores, ((0, 0), (width, 0))).cumsum(1)
    return (total[:, width:] - total[:, :-width]) / width
