"""A surprise in the last step or two, which may be an error or the start of a real change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import count_true, nan_mean, nan_median, shifted
from forecastle.transforms.outliers.single import Contrasts

# That the less likely reading is the right one, by the number of odd steps.
_CHANCES = np.array([0.0, 0.2, 0.4])
_PERSISTENCE = 1.8  # of eight steps' change over one's; a random walk has 2.8, and noise has 1
_MODERATE = 0.5  # of the level
_ABSURD = 3.0  # times the level; so large a surprise is hardly ever real
_SWING_STEPS = 24  # recent ones, which show how far the series usually moves
_SWINGS_BELIEVED = (2, 10)  # times that, for a series that is never negative and for any other
_FAR_LAG = 8
_LIKE_SIZE = 0.4  # of a surprise; an earlier jump of this size is a precedent for it
_MIN_PRECEDENTS = 3  # one episode alone has two edges that last
_LASTING_ODDS = 2  # to one, for earlier jumps to vouch for a surprise
_MIN_JUMP = 3.0  # one-step errors; a smaller change is noise, whatever follows it


@dataclass(frozen=True, eq=False)
class Hedge:
    """The forecast starts from the likelier level, and its interval reaches towards the other."""

    believed: np.ndarray  # [series], whether the new level is the likelier
    jump: np.ndarray  # [series], from the likelier level to the other
    chance: np.ndarray  # [series], of the other

    @classmethod
    def of(
        cls, values: np.ndarray, expected: np.ndarray, surprises: np.ndarray, contrasts: Contrasts
    ) -> Hedge:
        """All are ``[series, time]``."""
        old, new = (nan_mean(np.where(surprises, each, np.nan)) for each in (expected, values))
        moderate = np.abs(new - old) < _MODERATE * np.abs(old)
        believed = moderate & _changes_last(np.where(surprises, np.nan, contrasts.level))
        believed |= _jumps_have_lasted(contrasts, surprises)
        # An absurd value must not make the interval absurd. The level is the measure of that,
        # or the usual swings for a series that lives around zero.
        swing = nan_median(np.abs(values - old[:, None])[:, -_SWING_STEPS:])
        signed = np.fmin.reduce(np.where(surprises, np.nan, values), axis=1) < 0
        reach = np.fmax(np.abs(old), swing * np.take(_SWINGS_BELIEVED, signed))
        reach /= 1 + (np.abs(new - old) > _ABSURD * reach)
        jump = np.where(believed, old - new, np.clip(new - old, -reach, reach))
        return cls(believed, jump, _CHANCES[np.where(believed, 1, surprises.sum(1))])


def _changes_last(level: np.ndarray) -> np.ndarray:
    near, far = (np.abs(level[:, lag:] - level[:, :-lag]) for lag in (1, _FAR_LAG))
    if not far.size:
        return np.zeros(len(level), bool)
    # A price or a tariff mostly does not move at all, so there only the means tell.
    stepwise = nan_median(near) < 1e-9 * nan_mean(near)
    by_means = nan_mean(far) > 2 * _PERSISTENCE * nan_mean(near)
    return np.where(stepwise, by_means, nan_median(far) > _PERSISTENCE * nan_median(near))


def _jumps_have_lasted(contrasts: Contrasts, surprises: np.ndarray) -> np.ndarray:
    """Whether the series has jumped about as far before, and has then mostly stayed there."""
    jump = contrasts.level - contrasts.before
    size = np.fmax.reduce(np.where(surprises, np.abs(jump), np.nan), axis=1, keepdims=True)
    alike = (np.abs(jump) > np.maximum(_LIKE_SIZE * size, _MIN_JUMP * contrasts.noise)) & ~surprises
    alike &= shifted(1.0 * alike, 1) != 1  # a jump counts once, though it shows in two steps
    lasted = count_true(alike & ((contrasts.after - contrasts.before) / jump > 0.5))
    return lasted >= np.maximum(_LASTING_ODDS * (count_true(alike) - lasted), _MIN_PRECEDENTS)
