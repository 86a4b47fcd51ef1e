"""Fine-tune PriorNet on windows of the user's panel."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from forecastle.core.panel import Panel
from forecastle.models.base import Task
from forecastle.models.neural.optimizer import AdamW, schedule
from forecastle.models.neural.session import load_weights, tensors, torch_session, weights_of
from forecastle.models.pretrained.priornet import trainable
from forecastle.models.pretrained.priornet.inputs import Inputs
from forecastle.models.pretrained.priornet.network import Weights
from forecastle.models.windows.sampling import Windows, WindowSampler
from forecastle.resources import Deadline

_STEPS_PER_WINDOW = 10  # as in pretraining
_BATCHES_PER_DRAW = 2  # building inputs costs less in bulk
_WARM_UP_STEPS = 10  # Adam's first steps are large, and would undo the pretraining


@dataclass(frozen=True)
class Training:
    steps: int
    learning_rate: float
    batch_size: int


def fine_tune(
    weights: Weights,
    build_inputs: Callable[[Windows, np.ndarray], Inputs],
    panel: Panel,
    training: Training,
    task: Task,
    deadline: Deadline,
) -> Weights:
    """Return fine-tuned weights. The learning rate decays by the last step or the deadline."""
    with torch_session(task) as device:
        network = trainable.PriorNetwork(trainable.Shape.of(weights))
        load_weights(network, dict(weights))
        optimizer = AdamW(network.to(device))
        factors = schedule(training.steps, deadline, _WARM_UP_STEPS)
        batches = _batches(panel, build_inputs, training.batch_size, task)
        for factor, (given, wanted) in zip(factors, batches, strict=False):
            mean, quantiles = network([tensors(given, device)])
            trainable.loss(mean, quantiles, tensors(wanted, device)).backward()
            optimizer.step(training.learning_rate * factor)
        return weights_of(network)


def _batches(
    panel: Panel,
    build_inputs: Callable[[Windows, np.ndarray], Inputs],
    size: int,
    task: Task,
) -> Iterator[tuple[dict[str, np.ndarray], dict[str, np.ndarray]]]:
    sampler, count = WindowSampler(panel, task), min(task.horizon, _STEPS_PER_WINDOW)
    while True:
        windows = sampler.draw(size * _BATCHES_PER_DRAW)
        strata = np.arange(count) + sampler.random.random((len(windows), count))
        steps = (strata * task.horizon / count).astype(int)
        with np.errstate(all="ignore"):
            inputs = build_inputs(windows, steps)
        empty = np.isnan(windows.before(panel.values, inputs.memory["rest"].shape[1])).all(1)
        actual = panel.gather(panel.values, windows.series, windows.origin[:, None] + steps)
        truth = trainable.targets_of(inputs, np.where(empty[:, None], np.nan, actual))
        for first in range(0, len(windows), size):
            given, wanted = (
                {name: array[first : first + size] for name, array in arrays.items()}
                for arrays in (inputs.arrays, truth)
            )
            yield given, wanted
