"""Go on training PriorNet on windows of the user's panel."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from forecastle.core.panel import Panel
from forecastle.models.base import Task
from forecastle.models.neural.optimizer import AdamW
from forecastle.models.neural.session import load_weights, tensors, torch_session, weights_of
from forecastle.models.pretrained.priornet import trainable
from forecastle.models.pretrained.priornet.context import inputs_of
from forecastle.models.pretrained.priornet.exogenous import ExogenousFeatures
from forecastle.models.pretrained.priornet.network import Weights
from forecastle.models.windows.sampling import WindowSampler
from forecastle.resources import Deadline

_STEPS_PER_WINDOW = 10  # as in pretraining
_BATCHES_PER_DRAW = 2  # building inputs costs less in bulk
_WARM_UP_STEPS = 10  # Adam's first steps are large, and would undo the pretraining


@dataclass(frozen=True)
class Schedule:
    steps: int
    learning_rate: float
    batch_size: int


def fine_tune(
    weights: Weights,
    exogenous: ExogenousFeatures,
    panel: Panel,
    context: int,
    schedule: Schedule,
    task: Task,
    deadline: Deadline,
) -> Weights:
    """The learning rate runs its course by the last step, or the deadline if that is sooner."""
    with torch_session(task) as device:
        network = trainable.PriorNetwork(trainable.Shape.of(weights))
        load_weights(network, dict(weights))
        optimizer = AdamW(network.to(device))
        started, allowed = time.monotonic(), max(deadline.remaining, 1e-3)
        for step, (given, wanted) in enumerate(
            _batches(panel, exogenous, context, schedule.batch_size, task)
        ):
            progress = max(step / schedule.steps, (time.monotonic() - started) / allowed)
            if progress >= 1:
                break
            with torch.enable_grad():
                mean, quantiles = network([tensors(given, device)])
                trainable.loss(mean, quantiles, tensors(wanted, device)).backward()
            optimizer.step(
                schedule.learning_rate * min((step + 1) / _WARM_UP_STEPS, 1) * (1 - progress)
            )
        return weights_of(network)


def _batches(
    panel: Panel,
    exogenous: ExogenousFeatures,
    context: int,
    size: int,
    task: Task,
) -> Iterator[tuple[dict[str, np.ndarray], dict[str, np.ndarray]]]:
    sampler, count = WindowSampler(panel, task), min(task.horizon, _STEPS_PER_WINDOW)
    while True:
        windows = sampler.draw(size * _BATCHES_PER_DRAW)
        strata = np.arange(count) + sampler.random.random((len(windows), count))
        steps = (strata * task.horizon / count).astype(int)
        with np.errstate(all="ignore"):
            inputs = exogenous.added_to(inputs_of(windows, context, steps), windows, steps)
        empty = np.isnan(windows.before(panel.values, min(context, int(windows.origin.max())))).all(
            1
        )
        actual = panel.gather(panel.values, windows.series, windows.origin[:, None] + steps)
        truth = trainable.targets_of(inputs, np.where(empty[:, None], np.nan, actual))
        for first in range(0, len(windows), size):
            given, wanted = (
                {name: array[first : first + size] for name, array in each.items()}
                for each in (inputs.arrays, truth)
            )
            yield given, wanted
