"""Remember the two costliest computations, which most parts leave unchanged for most series."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Iterator
from unittest import mock

import numpy as np

from forecastle.models import Forecast
from forecastle.models.pretrained.priornet.model import PriorNet
from forecastle.transforms import preprocessor


def _digest(*arrays: np.ndarray) -> bytes:
    return hashlib.sha1(b"".join(array.tobytes() for array in arrays)).digest()


@contextlib.contextmanager
def remembered_forecasts(memo: dict) -> Iterator[None]:
    """Let PriorNet forecast only the series that it has not seen in just this form."""
    predict = PriorNet.predict

    def remembered(model, panel, future):
        keys, settings = [], (str(model.hyperparameters), model.task.quantile_levels)
        for k, rows in enumerate(map(slice, panel.begin, panel.end)):
            inputs = panel.values[rows], panel.known[rows], panel.past[rows], future[k]
            keys.append((settings, future.shape[1], panel.start[k], _digest(*inputs)))
        if (new := np.flatnonzero([key not in memo for key in keys])).size:
            forecast = predict(model, panel.take(new), future[new])
            memo.update({keys[k]: forecast.take([row]) for row, k in enumerate(new)})
        return Forecast.concatenate([memo[key] for key in keys])

    with mock.patch.object(PriorNet, "predict", remembered):
        yield


@contextlib.contextmanager
def remembered_effects(memo: dict) -> Iterator[None]:
    """Let the learner of effects run only once for a sample."""
    learn = preprocessor.learn_effects

    def remembered(batch, *settings):
        if (key := _digest(batch.values, batch.panel.stop)) not in memo:
            memo[key] = learn(batch, *settings)
        return memo[key]

    with mock.patch.object(preprocessor, "learn_effects", remembered):
        yield
