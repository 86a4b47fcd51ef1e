"""What WindowNet and the GluonTS models share: a plan, weights as arrays, and a lazy network."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel
from forecastle.models.base import Hyperparameters
from forecastle.models.neural.session import load_weights, torch_session
from forecastle.models.stateful import StatefulModel
from forecastle.models.traits import Traits
from forecastle.models.windows.sampling import Windows


class NetworkModel(StatefulModel):
    _weights: dict[str, np.ndarray] | None = None
    _network: Any = None

    @classmethod
    def traits_for(cls, hyperparameters: Hyperparameters) -> Traits:
        """Leave the effects in for a user's likelihood, which may need whole numbers."""
        if any(hyperparameters.get(name) is not None for name in ("loss", "distr_output")):
            return replace(cls._traits, covariate_regressor=None)
        return cls._traits

    def _ready_network(self, example: Windows, device: str) -> Any:
        """Return the network, which is built on first use from the shapes of an example.

        It is built again for another device, since a forked child cannot read its parent's GPU.
        """
        if self._network is None or next(self._network.parameters()).device.type != device:
            import torch

            # Building draws random weights, which must not shift the samples drawn afterwards.
            with torch.random.fork_rng([]):
                network = self._build(example.take(slice(1)))
            if self._weights is not None:
                load_weights(network, self._weights)
            self._network = network.to(device)
        return self._network

    def _build(self, example: Windows) -> Any:
        raise NotImplementedError

    def _forecast(self, windows: Windows, device: str) -> Forecast:
        raise NotImplementedError

    def _prediction_batch(self) -> int:
        raise NotImplementedError

    def _forecast_in_batches(self, windows: Windows, device: str) -> Forecast:
        import torch

        if (network := self._ready_network(windows, device)).training:
            network.eval()
        with torch.no_grad():
            batches = windows.batches(self._prediction_batch())
            return Forecast.concatenate([self._forecast(batch, device) for batch in batches])

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        with torch_session(self.task) as device:
            # MPS cannot sample from Poisson's distribution, and older versions of PyTorch cannot
            # sample there from Student's t, which is the default of five GluonTS networks.
            device = "cpu" if device == "mps" else device
            return self._forecast_in_batches(Windows.at_end(panel, future), device)
