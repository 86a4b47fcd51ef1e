"""Courses from outside a series that may explain it, and what PriorNet is told of them.

There are three guides: the learnt effects, the season of related series, and the whole course of
related series. Each is taken out of the history, simple forecasts are made of what remains, and the
guide is put back. The network gets these forecasts, with a comparison of how smooth the history is
with and without the guide, and has learnt how far to trust them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from forecastle.core.nanops import shifted, zero_filled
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
_MEMORIES = np.array([6, 40, 600])  # in steps, for the fading means of the comparisons


@dataclass(frozen=True)
class Guide:
    """The claim that a series is ``shift + factor * rest``, where the rest is easier to predict."""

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

    def at(self, columns: np.ndarray) -> Guide:
        """Return the guide at ``columns [series, k]``."""
        shift, factor = (np.take_along_axis(each, columns, 1) for each in (self.shift, self.factor))
        return replace(self, shift=shift, factor=factor)


def guide_features(
    series: Decomposed, guides: Sequence[Guide | None], past: np.ndarray, ahead: np.ndarray
) -> list[Features]:
    """Describe each guide, which is read at the columns ``past`` and ``ahead``.

    A series without the guide gets zeros, whether or not others in its batch have one.
    """
    plain, features = None, []
    for guide in guides:
        if guide is None or not guide.evidence[:, 0].any():
            features.append(_absent(series.lead.shape))
            continue
        if plain is None:
            nothing = Guide(np.zeros((1, 1)), np.ones((1, 1)), guide.evidence)
            plain = _Reading(series, past.shape[1], nothing, nothing)
        guided = _Reading(series, past.shape[1], guide.at(past), guide.at(ahead))
        features.append(_compared(series, guided, plain, guide.evidence))
    return features


class _Reading:
    """The latest steps of a history without a guide, and the forecasts that follow from them."""

    def __init__(self, series: Decomposed, length: int, past: Guide, ahead: Guide) -> None:
        factor = np.where(past.factor < MIN_FACTOR, np.nan, past.factor)
        rest = (series.history[:, -length:] - past.shift) / factor
        rest = ((rest - series.centre) / series.spread).clip(-1e4, 1e4).astype(np.float32)
        rests, stages, seasons, _ = without_cycles(rest, series.cycles, series.lead)
        forecasts = np.concatenate(
            [
                stage.mean(-np.array(spans)[:, None, None]) + season
                for stage, season, spans in zip(stages, seasons, _LEVEL_SPANS, strict=True)
            ]
        )
        forecasts = ahead.shift + ahead.factor * (series.centre + series.spread * forecasts)
        forecasts = (forecasts - series.centre) / series.spread - series.base
        self.forecasts = series.in_units(forecasts).clip(-100, 100)  # [forecast, series, step]
        self.log_factor = np.log((ahead.factor + 0.05) / (past.factor[:, -1:] + 0.05))

        short, long = series.cycles
        far = round(short) * max(round(long / short / 8), 1) if short and long else long / 8
        lags = (1, 3, max(round(far), 5))
        changes = [each - shifted(each, lag) for each in (rests[0], rests[-1]) for lag in lags]
        # [comparison, series, time], in the network's units
        self.changes = np.array(changes) * (factor / series.unit).astype(np.float32)


def _compared(
    series: Decomposed, guided: _Reading, plain: _Reading, evidence: np.ndarray
) -> Features:
    explained = (plain.changes - guided.changes).clip(-30, 30)
    seen = ~np.isnan(explained)
    before, after = (np.where(seen, each.changes, 0) for each in (plain, guided))
    explained = zero_filled(explained)
    ages = np.arange(seen.shape[-1])[::-1, None]
    weights = np.exp(-np.minimum(ages / _MEMORIES, 30)).astype(np.float32)
    count = seen.astype(np.float32) @ weights + 1e-3  # [comparison, series, memory]
    error_before, error_after = (np.abs(each) @ weights / count + 0.01 for each in (before, after))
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
