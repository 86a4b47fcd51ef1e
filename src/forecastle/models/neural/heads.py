"""How each kind of loss trains a network's raw outputs, and turns them into a forecast."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from forecastle import losses
from forecastle.core.forecast import Forecast, normal_scores
from forecastle.core.nanops import nan_quantiles
from forecastle.errors import check_choice
from forecastle.losses.families import FAMILIES
from forecastle.losses.likelihood import Likelihood
from forecastle.models.base import Task
from forecastle.models.windows.scaler import WindowScaler

# "target" and "history" are standardised, and "zero" is where zero lies on that scale. "actual"
# is the target in the series' own units, and "level" its mean size there.
Batch = Mapping[str, Tensor]
_WITHOUT_ARGUMENTS = (  # the losses that a name is enough for
    "MAE",
    "MSE",
    "RMSE",
    "MAPE",
    "SMAPE",
    "relMSE",
    "HuberLoss",
    "TukeyLoss",
    "MQLoss",
    "HuberMQLoss",
    "sCRPS",
    "PMM",
    "GMM",
    "NBMM",
)


class Head:
    """One output per step, trained by a point loss. Its quantiles come from held-out errors."""

    needs_held_out_errors = True

    def __init__(self, loss: Any, task: Task) -> None:
        # A copy, since it follows the network to its device.
        self.loss, self.levels = copy.deepcopy(loss), task.quantile_levels
        self.start = [0.0]  # the initial value of each output
        self.located = [True]  # whether each output moves with the level of the window

    @property
    def aim(self) -> float | None:
        """Return the quantile level that the output estimates, or None for the mean."""
        is_mean = isinstance(self.loss, losses.MSE | losses.relMSE)
        return None if is_mean else getattr(self.loss, "q", 0.5)

    def check(self, values: np.ndarray) -> None:
        """Refuse target values that the loss cannot take."""

    def objective(self, raw: Tensor, batch: Batch) -> Tensor:
        return _apply(self.loss, raw[..., 0], batch)

    def forecast(self, raw: Tensor, scaler: WindowScaler, offsets: np.ndarray | None) -> Forecast:
        offsets = np.zeros(len(self.levels)) if offsets is None else offsets
        return scaler.around_point(raw.cpu().numpy().astype(float), offsets, self.levels, self.aim)


class QuantileHead(Head):
    """One output per quantile level, and one more if a point loss is trained beside them."""

    needs_held_out_errors = False

    def __init__(self, loss: losses.MQLoss, task: Task, point: Any = None) -> None:
        super().__init__(loss, task)
        self.trained = sorted(round(level, 6) for level in loss.quantiles.tolist())
        self.point, self.has_mean = point, isinstance(point, losses.MSE)
        self.start = normal_scores(loss.quantiles.tolist()).tolist()
        if self.has_mean:
            self.start.append(0.0)
        self.located = [True] * len(self.start)

    def objective(self, raw: Tensor, batch: Batch) -> Tensor:
        total = _apply(self.loss, raw[..., : len(self.trained)], batch)
        if self.point is None:
            return total
        output = raw[..., -1 if self.has_mean else self.trained.index(0.5)]
        return total + _apply(self.point, output, batch)

    def forecast(self, raw: Tensor, scaler: WindowScaler, offsets: np.ndarray | None) -> Forecast:
        outputs = raw.cpu().numpy().astype(float)
        trained = outputs[..., : len(self.trained)]
        forecast = scaler.between_quantiles(trained, self.trained, self.levels)
        if self.has_mean:
            return Forecast(scaler.outward(outputs)[..., -1], forecast.quantiles, self.levels)
        return forecast


class LikelihoodHead(Head):
    """The arguments of a distribution. Only real-valued ones see standardised values."""

    needs_held_out_errors = False

    def __init__(self, loss: losses.DistributionLoss, task: Task) -> None:
        super().__init__(loss, task)
        self.family = family = FAMILIES[loss.distribution]
        self.real = family.support == "real"
        self._likelihood = Likelihood(self.loss)
        self.start = [0.0] * self._likelihood.output_size
        self.located = [k % family.size == 0 for k in range(len(self.start))]

    def check(self, values: np.ndarray) -> None:
        self._likelihood.check_support(torch.from_numpy(values))

    def _arguments(self, raw: Tensor, level: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
        if self.family.support == "non-negative":
            # The first output is in units of the spread; a rate is in those of the level.
            located = raw.new_tensor(self.located) > 0
            raw = raw * torch.where(located, noise.clamp(max=1)[..., None], 1)
        return self._likelihood.link(raw, level)

    def objective(self, raw: Tensor, batch: Batch) -> Tensor:
        arguments = self._arguments(raw, batch["level"], batch["spread"] / batch["level"])
        loss = self.loss.to(raw.device)
        if self.real:
            return loss(y=batch["target"], distr_args=arguments, mask=batch["mask"])
        return loss(y=batch["actual"], distr_args=arguments, mask=(batch["mask"] > 0).float())

    def forecast(self, raw: Tensor, scaler: WindowScaler, offsets: np.ndarray | None) -> Forecast:
        level = raw.new_tensor(level_of(scaler))
        distribution = self._likelihood.build(
            self._arguments(raw, level, raw.new_tensor(scaler.spread) / level)
        )
        samples = distribution.sample((self.loss.num_samples,)).movedim(0, -1).cpu().numpy()
        mean = distribution.mean[..., None].cpu().numpy().astype(float)
        quantiles = nan_quantiles(samples, self.levels).astype(float)
        if self.real:
            mean, quantiles = scaler.outward(mean), scaler.outward(quantiles)
        return Forecast(mean[..., 0], quantiles, self.levels)


def level_of(scaler: WindowScaler) -> np.ndarray:
    """Return a positive size for each window, to which a rate or a count's mean is relative."""
    return np.maximum(scaler.centre, 0.5 * scaler.spread)


def _apply(loss: Any, output: Tensor, batch: Batch) -> Tensor:
    """Call a point or quantile loss with the arguments that it takes."""
    target = batch["target"]
    if isinstance(loss, torch.nn.Module):
        loss.to(output.device)
    if getattr(loss, "in_original_units", False):
        # Dividing both by the spread changes no relative error, and keeps float32 accurate.
        target = torch.where(batch["actual"] == 0, 0, target - batch["zero"])
        output = output - (batch["zero"] if output.dim() == 2 else batch["zero"][..., None])
    if "y_insample" in inspect.signature(getattr(loss, "forward", loss)).parameters:
        loss = partial(loss, y_insample=batch["history"])
    return loss(y=target, y_hat=output, mask=batch["mask"])


def choose_head(loss: Any, task: Task) -> Head:
    """Return the head for a loss, its name, or None for one that serves the predictor's metric."""
    if loss is None:
        levels = sorted({*task.quantile_levels, 0.1, 0.3, 0.7, 0.9})
        points = {
            "absolute": losses.MAE,
            "squared": losses.MSE,
            "mape": losses.MAPE,
            "smape": losses.SMAPE,
        }
        point = points[task.objective]() if task.objective in points else None
        return QuantileHead(losses.MQLoss(quantiles=levels), task, point)
    if isinstance(loss, str):
        check_choice("loss", loss, [*_WITHOUT_ARGUMENTS, *FAMILIES])
        loss = losses.DistributionLoss(loss) if loss in FAMILIES else getattr(losses, loss)()
    if isinstance(loss, losses.Accuracy):
        raise ValueError(
            'Accuracy has no gradient, so it cannot train. Try DistributionLoss("Bernoulli").'
        )
    if isinstance(loss, losses.DistributionLoss):
        return LikelihoodHead(loss, task)
    if isinstance(loss, losses.MQLoss):
        if len(loss.quantiles) < 2:
            raise ValueError(
                "A multi-quantile loss needs at least two levels. For one, use QuantileLoss."
            )
        return QuantileHead(loss, task)
    return Head(loss, task)
