"""Put each series on its own scale, and a positive series on the log scale as well."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forecastle.core.nanops import in_single_precision, nan_mean

# Of the lowest value over the highest. Below, it would vanish in single precision; and above, the
# two scales are alike, and rounding would decide between them.
_LOGGED_RATIOS = (1e-30, 0.999)


@dataclass(frozen=True, eq=False)
class ScaledRows:
    """A row holds ``(value - centre) / size``, or the logarithm of ``value / size``."""

    values: np.ndarray  # [row, time], in single precision
    series: np.ndarray  # [row]
    logged: np.ndarray  # [row]; such a row follows its series' plain one
    centre: np.ndarray  # [series]
    size: np.ndarray  # [series]
    lowest: np.ndarray  # [series]

    @classmethod
    def of(cls, history: np.ndarray) -> ScaledRows:
        lowest, highest = (extreme.reduce(history, axis=1) for extreme in (np.fmin, np.fmax))
        centre, size = nan_mean(history), np.maximum(-lowest, highest) + 1e-300
        positive = (lowest > _LOGGED_RATIOS[0] * size) & (lowest < _LOGGED_RATIOS[1] * size)
        series = np.arange(len(history)).repeat(1 + positive)
        logged = np.append(False, series[1:] == series[:-1])
        values = np.empty((len(series), history.shape[1]), np.float32)
        values[~logged] = in_single_precision(history, centre[:, None], size[:, None])
        ratios = history[positive]
        ratios /= size[positive, None]
        values[logged] = np.log(ratios, dtype=np.float32)
        return cls(values, series, logged, centre, size, lowest)

    def blend(self, ahead: np.ndarray, evidence: np.ndarray, shifted: bool = True) -> np.ndarray:
        """Average the rows of each series, and return ``[series, ...]`` in the series' own units.

        Any logarithm has been undone in ``ahead [row, ...]``. ``evidence`` is the log of each row's
        weight. Pass ``shifted=False`` for a deviation, to which the centre is not added.
        """
        first = np.flatnonzero(~self.logged)
        last = np.append(first[1:], len(self.series)) - 1
        share = (1 + np.tanh((evidence[last] - evidence[first]) / 2)) / 2 * (last > first)
        blended = (1 - share) * self.size * ahead[first].T + share * self.size * ahead[last].T
        return np.ascontiguousarray((blended + shifted * (1 - share) * self.centre).T)
