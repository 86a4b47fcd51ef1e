"""Put each series on its own scale, and a positive series on the log scale as well."""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import in_single_precision, nan_mean

# A series gets a log scale if its lowest value over its highest lies in this range. Below, the
# lowest would vanish in single precision. Above, the two scales differ only by rounding.
_LOGGED_RATIOS = (1e-30, 0.999)


class ScaledRows:
    """One row of ``(value - centre) / size`` for each series, and two for a positive series.

    The second holds the logarithm of ``value / size``, and comes directly after the first.
    """

    def __init__(self, history: np.ndarray) -> None:
        lowest, highest = (extreme.reduce(history, axis=1) for extreme in (np.fmin, np.fmax))
        size = np.maximum(-lowest, highest) + 1e-300
        self.lowest, self.centre, self.size = lowest, nan_mean(history), size  # [series]
        positive = (lowest > _LOGGED_RATIOS[0] * size) & (lowest < _LOGGED_RATIOS[1] * size)
        self.series = series = np.arange(len(history)).repeat(1 + positive)  # [row]
        self.logged = logged = np.append(False, np.diff(series) == 0)  # [row]
        self.values = np.empty((len(series), history.shape[1]), np.float32)  # [row, time]
        self.values[~logged] = in_single_precision(history, self.centre[:, None], size[:, None])
        self.values[logged] = np.log(history[positive] / size[positive, None], dtype=np.float32)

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
