"""What WindowNet and the GluonTS models share: a plan, weights as arrays, and a lazy network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel
from forecastle.models.base import Model, State
from forecastle.models.neural.encoding import Encoder, learn_encoders
from forecastle.models.neural.session import load_weights, torch_session
from forecastle.models.traits import Traits
from forecastle.models.windows import calendar
from forecastle.models.windows.sampling import Windows


@dataclass(frozen=True)
class NetworkPlan:
    """What the architecture takes from the training data. The fields' names are saved."""

    encoders: dict[str, dict[str, Any]]  # the fields of an Encoder for each kind of covariate
    cycles: list[str]


Plan = TypeVar("Plan", bound=NetworkPlan)


class NetworkModel(Model, Generic[Plan]):
    _plan_type: type[Plan]
    _plan: Plan
    _weights: dict[str, np.ndarray] | None = None
    _network: Any = None

    @classmethod
    def traits_for(cls, hyperparameters: Mapping[str, Any]) -> Traits:
        """A likelihood of the user's may need the values as they are: whole numbers, say."""
        if _has_likelihood(hyperparameters):
            return replace(cls._traits, covariate_regressor=None)
        return cls._traits

    def _start_plan(self, panel: Panel, **more: Any) -> None:
        encoders = {
            kind: asdict(each) for kind, each in learn_encoders(panel, self.task.seed).items()
        }
        self._plan = self._plan_type(encoders, calendar.useful_cycles(panel), **more)
        self._weights = self._network = None
        vars(self).pop("_encoders", None)

    @cached_property
    def _encoders(self) -> dict[str, Encoder]:
        return {kind: Encoder(**fields) for kind, fields in self._plan.encoders.items()}

    def _ready_network(self, example: Windows, device: str) -> Any:
        """The network, built on first use from the shapes of an example's inputs."""
        if self._network is None:
            import torch

            # Building draws random weights, which must not shift the samples drawn afterwards.
            with torch.random.fork_rng([]):
                network = self._build(example.take(slice(1)))
            if self._weights is not None:
                load_weights(network, self._weights)
            self._network = network
        if next(self._network.parameters()).device.type != device:
            self._network.to(device)
        return self._network

    def _build(self, example: Windows) -> Any:
        raise NotImplementedError

    def _forecast(self, windows: Windows, device: str) -> Forecast:
        raise NotImplementedError

    def _forecast_in_batches(self, windows: Windows, device: str, size: int) -> Forecast:
        import torch

        if (network := self._ready_network(windows, device)).training:
            network.eval()
        with torch.no_grad():
            batches = (windows.take(slice(k, k + size)) for k in range(0, len(windows), size))
            return Forecast.concatenate([self._forecast(batch, device) for batch in batches])

    def _prediction_batch(self) -> int:
        return 256

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        with torch_session(self.task) as device:
            if device == "mps" and _has_likelihood(self.hyperparameters):
                device = "cpu"  # Metal cannot draw from several distributions, Poisson's among them
            return self._forecast_in_batches(
                Windows.at_end(panel, future), device, self._prediction_batch()
            )

    def get_state(self) -> State:
        return {"plan": dict(vars(self._plan)), "weights": self._weights}

    def set_state(self, state: State) -> None:
        self._plan, self._weights = self._plan_type(**state["plan"]), state["weights"]


def _has_likelihood(hyperparameters: Mapping[str, Any]) -> bool:
    return any(hyperparameters.get(name) is not None for name in ("loss", "distr_output"))
