"""Drop the members of an ensemble whose forecasts take more time than they are worth."""

from __future__ import annotations

import numpy as np

from forecastle.ensemble.out_of_fold import OutOfFold
from forecastle.ensemble.quadratic_loss import EPSILON, quadratic_loss

# These three state a preference between time and accuracy, which no benchmark can settle. The last
# two are shares of the latency tolerance.
_NOTICEABLE_SECONDS = 0.5  # A quicker forecast is not worth any loss of accuracy.
_MAX_EXTRA_LOSS = 0.25  # For the default preset, this is 1% of the loss.
_PRICE_OF_TIME = 0.5  # This much loss is worth a forecast that is quicker by a factor of e.


def price_of_time(seconds: float) -> float:
    """Return the gain that would make a forecast of so many seconds worth the wait.

    It is a share of the latency tolerance, and zero for a forecast that is too quick to notice.
    """
    return _PRICE_OF_TIME * float(np.log(max(seconds / _NOTICEABLE_SECONDS, 1)))


def prune_slow_members(
    weights: np.ndarray, form: np.ndarray, validation: OutOfFold, uncertainty: float
) -> np.ndarray:
    """Return the weights that best trade expected loss against prediction time.

    The options are every subset of the ensemble, every single model and every equal-weight pair. On
    few rows, an option may validate well by luck. Its expected extra loss therefore mixes the
    validated one with the one it would have if ``weights`` were optimal, which gets the share
    ``uncertainty``.
    """
    costs = np.array([validation.costs.get(name, 0.0) for name in validation.names])
    tolerance = validation.latency_tolerance
    if not tolerance or costs @ (weights > 0) <= _NOTICEABLE_SECONDS:
        return weights

    # [subset, member]: the binary digits of each number mark one subset of the members.
    subsets = np.arange(1, 2 ** len(weights))[:, None] >> np.arange(len(weights)) & 1
    options = np.vstack([(subsets * weights)[subsets @ weights > 0], subsets[subsets.sum(1) <= 2]])
    options /= options.sum(axis=1, keepdims=True)

    loss = quadratic_loss(weights, form)
    validated = quadratic_loss(options, form) - loss
    if_best = quadratic_loss(options - weights, form)
    extra_loss = ((1 - uncertainty) * validated + uncertainty * if_best) / (abs(loss) + EPSILON)
    log_time = np.log((options > 0) @ costs + _NOTICEABLE_SECONDS)
    total = extra_loss + _PRICE_OF_TIME * tolerance * log_time
    return options[np.where(extra_loss <= _MAX_EXTRA_LOSS * tolerance, total, np.inf).argmin()]
