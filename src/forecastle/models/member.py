"""A model as the last step of a pipeline: it takes any request, and always gives a forecast."""

from __future__ import annotations

import copy
from dataclasses import replace

from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel, sample_series
from forecastle.models.base import Cost, Model, State, Task
from forecastle.models.common_hyperparameters import CommonHyperparameters
from forecastle.models.fallback import predict_with_fallback
from forecastle.models.fixed_outputs import FixedOutputs
from forecastle.models.linear.panel_regression import PanelRegression
from forecastle.models.traits import REGRESSION, Traits
from forecastle.resources import Deadline
from forecastle.transforms.pipeline import Request


class Member:
    """A model that serves any request, with a fallback for the series that it cannot forecast.

    If there is a ``regression``, it removes the covariates' effects and is saved with the model.
    """

    def __init__(self, model: Model, traits: Traits, common: CommonHyperparameters) -> None:
        self.model, self.traits, self.common, self.task = model, traits, common, model.task
        wants_regression = common.covariate_regressor == REGRESSION
        self.regression = PanelRegression(model.task) if wants_regression else None
        self.fallbacks: list[int] = []  # For each forecast, the number of series that fell back.

    def for_call(self, task: Task) -> Member:
        """Return a copy with the same model, and with its own task and count of fallbacks."""
        member = copy.copy(self)
        member.task, member.fallbacks = task, []
        return member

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
        return FixedOutputs(self._forecast, self.task.horizon, self.task.quantile_levels)(request)

    def _forecast(self, request: Request) -> Forecast:
        model = copy.copy(self.model) if self.traits.is_reentrant else self.model
        panel = self._shown(request.panel)
        model.task = replace(self.task, horizon=request.horizon, quantile_levels=request.levels)
        # NumPy code releases the GIL, so it runs in threads here. Other libraries start their own.
        threads = self.task.threads if self.traits.in_process else 1
        forecast, failed = predict_with_fallback(model, panel, request.future, self.traits, threads)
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
        self.model.set_state(state if self.regression is None else state["model"])
