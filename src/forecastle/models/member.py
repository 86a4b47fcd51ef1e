"""A model as a fit runs it: on the view of the data that it takes, with effects put back after."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel
from forecastle.models.base import Cost, Model, State
from forecastle.models.fallback import guarded_predict, training_view
from forecastle.models.linear.panel_regression import PanelRegression, Split
from forecastle.models.registry import is_built_in
from forecastle.models.traits import Traits
from forecastle.models.treatment import Treatment
from forecastle.resources import Deadline
from forecastle.transforms.rules.examiner import Diagnosis


class Member:
    """``adjusted`` models see no events or proven seasons, and keep to the history's rules.

    With a ``regression``, the effects of the known covariates are taken out for the model too.
    """

    def __init__(
        self,
        model: Model,
        traits: Traits,
        adjusted: bool,
        regression: PanelRegression | None,
        treatment: Treatment,
    ) -> None:
        self.model, self.traits, self._treatment = model, traits, treatment
        self._adjusted, self._regression = adjusted, regression

    def cost(self, panel: Panel) -> Cost:
        cost = self.model.cost(panel)
        if self._regression is None or not panel.schema.known:
            return cost
        own = self._regression.cost(panel)
        return replace(cost, fit=cost.fit + own.fit, predict=cost.predict + own.predict)

    def learn(self, diagnosis: Diagnosis, deadline: Deadline, warm: bool) -> None:
        panel = training_view(self._view(diagnosis))
        if self._regression is not None and panel.schema.known:
            self._regression.fit(panel, deadline)
            if self.model.cost(panel).fit:  # it learns from the values
                panel = self._regression.split(panel, None).rest
        panel = self._treatment.to_learn(panel, self.model.task.seed)
        (self.model.update if warm else self.model.fit)(self._shown(panel), deadline)

    def predict(self, diagnosis: Diagnosis, future: np.ndarray) -> tuple[Forecast, int]:
        """The forecast, and the number of series for which a fallback had to stand in."""
        panel, outlook, model = self._view(diagnosis), diagnosis.outlook, self.model
        if self._regression is not None and panel.schema.known:
            split = self._split(self._regression, diagnosis, future)
            forecast, fallbacks = self._guarded(split.rest, future)
            forecast = forecast.rescale(split.shift, split.factor)
        elif (
            type(model) is PanelRegression and panel.schema.known and self._treatment == Treatment()
        ):
            own = self._split(model, diagnosis, future).forecast
            forecast, fallbacks = guarded_predict(model, panel, future, self.traits, given=own)
        else:
            forecast, fallbacks = self._guarded(panel, future)
        if not self._adjusted:
            return outlook.hedged(forecast), fallbacks
        return outlook.constrained(outlook.hedged(outlook.with_effects(forecast))), fallbacks

    def _guarded(self, panel: Panel, future: np.ndarray) -> tuple[Forecast, int]:
        model, (shown, future) = self.model, self._treatment.shown(panel, future)
        # Array code releases the interpreter, while the libraries bring threads of their own.
        threads = model.task.threads if self.traits.in_process and is_built_in(type(model)) else 1
        forecast, failed = guarded_predict(model, self._shown(shown), future, self.traits, threads)
        if failed and not self._treatment.use_fallback_model:
            raise ValueError(f"{failed:,} series got no sound forecast, and the fallback is off.")
        return self._treatment.restored(forecast, panel), failed

    def _split(
        self, regression: PanelRegression, diagnosis: Diagnosis, future: np.ndarray
    ) -> Split:
        """Several members of an ensemble tend to need the same one."""
        if (key := (self._adjusted, regression.digest)) not in diagnosis.shared:
            with np.errstate(all="ignore"):
                diagnosis.shared[key] = regression.split(self._view(diagnosis), future)
        return diagnosis.shared[key]

    def get_state(self) -> State:
        if self._regression is None:
            return self.model.get_state()
        return {"model": self.model.get_state(), "regression": self._regression.get_state()}

    def set_state(self, state: State) -> None:
        if self._regression is not None:
            self._regression.set_state(state["regression"])
        self.model.set_state(state if self._regression is None else state["model"])

    def _view(self, diagnosis: Diagnosis) -> Panel:
        return diagnosis.adjusted if self._adjusted else diagnosis.cleaned

    def _shown(self, panel: Panel) -> Panel:
        """A user's model might read the flat arrays, so for it they hold no later values."""
        return panel if is_built_in(type(self.model)) else panel.compact()
