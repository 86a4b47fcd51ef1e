"""Guides: external signals that may explain a series, and the features that describe them.

There are three guides: the learnt effects, the seasonality of related series, and the whole
trajectory of related series. Each is removed from the history, simple forecasts are made of what
remains, and the guide is put back. The network gets these forecasts, with a comparison of how
smooth the history is with and without the guide, and has learnt how far to trust them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forecastle.core.nanops import along_rows, shifted
from forecastle.models.pretrained.priornet.summaries import (
    Decomposed,
    Features,
    squashed,
    without_cycles,
)

MIN_FACTOR = 0.15  # dividing by less would mostly magnify noise, so the step is masked instead
FACTS = 8  # the columns of a guide's evidence
# The spans of the mean levels that are forecast, with no cycle, the short cycle and both taken out.
_LEVEL_SPANS = ((1, 3, 8, 24), (2, 8, 32), (2, 8, 32))
_COMPARED_FORECASTS = [1, 5, 7, 9]  # these are also given as a change from the unguided forecast
# The time constants, in steps, of the comparisons' moving averages.
_MEMORIES = np.array([6, 40, 600])


@dataclass(frozen=True)
class Guide:
    """The hypothesis that a series is ``shift + factor * rest``, with a more predictable rest."""

    shift: np.ndarray  # [series, step]
    factor: np.ndarray  # [series, step]
    evidence: np.ndarray  # [series, FACTS], whose first column is 0 for a series without this guide

    @classmethod
    def undoing(cls, shift: np.ndarray, factor: np.ndarray, counted: np.ndarray) -> Guide:
        """Return the guide that puts back effects which were taken out of the history.

        A series has it if there is an effect at any of the ``counted`` steps.
        """
        evidence = np.zeros((len(shift), FACTS))
        added, scaled = ((changed & counted).any(1) for changed in (shift != 0, factor != 1))
        evidence[:, 0], evidence[:, 1] = added | scaled, scaled
        factor = factor.clip(MIN_FACTOR, 1 / MIN_FACTOR)
        return cls(-shift / factor, 1 / factor, evidence)


def guide_features(
    series: Decomposed, guides: Sequence[Guide | None], past: np.ndarray, ahead: np.ndarray
) -> list[Features]:
    """Describe each guide, which is read at the columns ``past`` and ``ahead``.

    A series without the guide gets zeros, whether or not others in its batch have one.
    """
    given = {k: guide for k, guide in enumerate(guides) if guide and guide.evidence[:, 0].any()}
    features = [_absent(series.lead.shape)] * len(guides)
    if given:
        plain, *guided = _readings(series, [*given.values()], past, ahead)
        for (k, guide), reading in zip(given.items(), guided, strict=True):
            features[k] = _compared(series, reading, plain, guide.evidence)
    return features


class _Reading(NamedTuple):
    """The simple forecasts and the recent changes of a history with one guide removed."""

    forecasts: np.ndarray  # [forecast, series, step]
    log_factor: np.ndarray  # [series, step], the change of the guide's factor since the last step
    changes: np.ndarray  # [comparison, series, time], in the network's units


def _readings(
    series: Decomposed, guides: list[Guide], past: np.ndarray, ahead: np.ndarray
) -> list[_Reading]:
    """Read the history as it is, and then without each guide. All are worked out in one batch."""

    def stacked(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # each [guide, series, k]
        shifts = [np.zeros(columns.shape), *(along_rows(guide.shift, columns) for guide in guides)]
        factors = [np.ones(columns.shape), *(along_rows(guide.factor, columns) for guide in guides)]
        return np.array(shifts), np.array(factors)

    (shift, factor), (shift_ahead, factor_ahead) = stacked(past), stacked(ahead)
    log_factor = np.log((factor_ahead + 0.05) / (factor[..., -1:] + 0.05))
    factor[factor < MIN_FACTOR] = np.nan
    rest = (series.history[:, -past.shape[1] :] - shift) / factor
    rest = ((rest - series.centre) / series.spread).astype(np.float32).clip(-1e4, 1e4)
    lead = np.tile(series.lead, (len(rest), 1))
    rests, stages, seasons, _ = without_cycles(np.vstack(rest), series.cycles, lead)
    forecasts = np.concatenate(
        [
            stage.mean(-np.array(spans)[:, None, None]) + season
            for stage, season, spans in zip(stages, seasons, _LEVEL_SPANS, strict=True)
        ]
    ).reshape(-1, *shift_ahead.shape)
    forecasts = shift_ahead + factor_ahead * (series.centre + series.spread * forecasts)
    forecasts = series.in_units((forecasts - series.centre) / series.spread - series.base)

    short, long = series.cycles
    far = round(short) * max(round(long / short / 8), 1) if short and long else long / 8
    lags = (1, 3, max(round(far), 5))
    changes = np.array([rest - shifted(rest, lag) for rest in rests[::2] for lag in lags])
    changes = changes.reshape(-1, *rest.shape) * (factor / series.unit).astype(np.float32)
    by_guide = forecasts.clip(-100, 100).swapaxes(0, 1), log_factor, changes.swapaxes(0, 1)
    return list(map(_Reading, *by_guide))


def _compared(
    series: Decomposed, guided: _Reading, plain: _Reading, evidence: np.ndarray
) -> Features:
    seen = ~np.isnan(plain.changes + guided.changes)
    before, after = (np.where(seen, reading.changes, 0) for reading in (plain, guided))
    explained = (before - after).clip(-30, 30)
    ages = np.arange(seen.shape[-1])[::-1, None]
    weights = np.exp(-np.minimum(ages / _MEMORIES, 30)).astype(np.float32)
    count = seen.astype(np.float32) @ weights + 1e-3  # [comparison, series, memory]
    error_before, error_after = (
        np.abs(changes) @ weights / count + 0.01 for changes in (before, after)
    )
    energy = explained**2 @ weights
    # The amount of the guide that the history shows, where 1 is all of it, and its certainty.
    amount = ((explained * before.clip(-30, 30)) @ weights) / (energy + error_after**2)
    comparisons = [
        squashed(4 * np.log(error_after / error_before)),
        squashed(error_after),
        amount.clip(-2, 3),
        np.log1p(energy / error_after**2) / 4,
    ]
    window = np.hstack([evidence, *np.concatenate(comparisons)])
    changes = (guided.forecasts - plain.forecasts)[_COMPARED_FORECASTS]
    steps = [*squashed(guided.forecasts), *squashed(2 * changes), guided.log_factor]
    present = evidence[:, :1] > 0
    parts = (window, np.array(steps), guided.forecasts, changes / 2)
    return Features(*(np.where(present, part, 0) for part in parts))


def _absent(shape: tuple[int, ...]) -> Features:
    """Return zeros in the shapes that ``_compared`` gives."""
    forecasts, changes = sum(map(len, _LEVEL_SPANS)), len(_COMPARED_FORECASTS)
    window = np.zeros((shape[0], FACTS + 4 * 6 * len(_MEMORIES)), np.float32)
    rows = (forecasts + changes + 1, forecasts, changes)
    return Features(window, *(np.zeros((count, *shape), np.float32) for count in rows))
