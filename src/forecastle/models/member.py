"""A model as the last step of a pipeline: it takes any request, and always gives a forecast."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel, sample_series
from forecastle.models.base import Cost, Model, State, Task
from forecastle.models.common_hyperparameters import CommonHyperparameters
from forecastle.models.fallback import predict_with_fallback
from forecastle.models.fixed_outputs import forecast_with_fixed_outputs
from forecastle.models.linear.panel_regression import PanelRegression
from forecastle.models.traits import Traits
from forecastle.resources import Deadline
from forecastle.transforms.pipeline import Request


@dataclass(eq=False)
class Member:
    """A model that serves any request, with a fallback for the series that it cannot forecast."""

    model: Model
    traits: Traits
    common: CommonHyperparameters
    task: Task
    regression: PanelRegression | None  # It removes covariate effects, and is saved with the model.
    fallbacks: list[int]  # For each forecast, the number of series that fell back.

    def for_call(self, task: Task) -> Member:
        """Return a copy with the same model, and with its own task and count of fallbacks."""
        return replace(self, task=task, fallbacks=[])

    def cost(self, panel: Panel) -> Cost:
        cost = self.model.cost(panel)
        if self.regression is None or not panel.schema.known:
            return cost
        regression_cost = self.regression.cost(panel)
        return replace(
            cost, fit=cost.fit + regression_cost.fit, predict=cost.predict + regression_cost.predict
        )

    def fit(self, request: Request, deadline: Deadline, warm: bool) -> None:
        panel = request.panel.observed()
        if self.common.max_num_items is not None:
            panel = panel.take(sample_series(len(panel), self.common.max_num_items, self.task.seed))
        self.model.task = self.task
        (self.model.update if warm else self.model.fit)(self._shown(panel), deadline)

    def __call__(self, request: Request) -> Forecast:
        if self.traits.zero_shot or self.traits.serves_any_horizon:
            return self._forecast(request)
        return forecast_with_fixed_outputs(self._forecast, self.task, request)

    def _forecast(self, request: Request) -> Forecast:
        model = copy.copy(self.model) if self.traits.is_reentrant else self.model
        panel = self._shown(request.panel)
        model.task = replace(self.task, horizon=request.horizon, quantile_levels=request.levels)
        forecast, failed = predict_with_fallback(model, panel, request.future, self.traits)
        if failed and not self.common.use_fallback_model:
            raise ValueError(f"{failed:,} series got no valid forecast, and the fallback is off.")
        self.fallbacks.append(failed)
        return forecast

    def _shown(self, panel: Panel) -> Panel:
        """Remove later values from the flat arrays for a user's model, which might read them."""
        return panel if self.traits.built_in else panel.compact()

    def get_state(self) -> State:
        if self.regression is None:
            return self.model.get_state()
        return {"model": self.model.get_state(), "regression": self.regression.get_state()}

    def set_state(self, state: State) -> None:
        if self.regression is not None:
            self.regression.set_state(state["regression"])
            state = state["model"]
        self.model.set_state(state)
