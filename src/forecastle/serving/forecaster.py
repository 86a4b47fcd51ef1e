"""Run fitted models on a panel: members, ensemble, cold start, bounds and reconciliation."""

from __future__ import annotations

import collections
import contextlib
import threading
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from forecastle import log
from forecastle.data import limits
from forecastle.data.forecast import Forecast
from forecastle.data.panel import Panel
from forecastle.ensemble.reconciliation import METHODS, reconcile
from forecastle.errors import FitError
from forecastle.models.base import Model, Task
from forecastle.models.guard import guarded_predict
from forecastle.models.registry import is_built_in
from forecastle.resources import capped_threads
from forecastle.training.fitted import Fitted

_CACHE_BYTES = 128 * 2**20
_BLOCK_VALUES = 2_000_000
# Models change process-wide settings such as warning filters while they run, so threads take turns.
_TURN = threading.RLock()


class Forecaster:
    """Holds the models that have been brought to life, and their recent forecasts."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self._models: dict[str, Model] = {}
        self._cache: collections.OrderedDict[tuple[Any, ...], Forecast] = collections.OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return Forecaster, (self.fitted,)

    def persist(self, names: Iterable[str]) -> None:
        with _TURN:
            for name in names:
                self._model(name)

    def unpersist(self) -> list[str]:
        with _TURN:
            names = list(self._models)
            self._models.clear()
            self._cache.clear()
        return names

    def forecast(
        self,
        panel: Panel,
        future: np.ndarray,
        name: str,
        use_cache: bool = True,
        seed: int | None = None,
    ) -> Forecast:
        """The forecast as the user receives it, for the series of ``fitted.expand(panel)``."""
        fitted, judge = self.fitted, self.fitted.judge
        limits.check_forecast_size(len(panel), fitted.settings.horizon)
        own, tree = panel, fitted.tree(panel)
        if tree is not None:
            future = np.concatenate([future, tree.average(future, panel.schema.known)])
            panel = tree.expand(panel)

        task = fitted.settings.task(fitted.seed if seed is None else seed)
        forecast = Forecast.missing(len(panel), task.horizon, task.quantile_levels)
        fallbacks: collections.Counter[str] = collections.Counter()
        new = np.zeros(len(panel), bool)
        new[: len(own)] = fitted.donors.new_series(own)
        with _TURN, capped_threads(task.threads):
            # In blocks, so that only one block of each member's forecast is in memory at a time.
            old, size = np.flatnonzero(~new), max(_BLOCK_VALUES // forecast.quantiles[0].size, 1)
            for block in (old[first : first + size] for first in range(0, len(old), size)):
                part = panel.take(block)
                members = self._members(name, part, future[block], task, use_cache, fallbacks)
                if name in fitted.ensembles:
                    members[name] = fitted.ensembles[name].ensemble.combine(members, part.ids)
                forecast.put(block, members[name])
        if new.any():
            forecast.put(
                new, fitted.donors.forecast(panel.take(new), task.horizon, task.quantile_levels)
            )
        for member, count in (+fallbacks).items():
            log.warning(
                f"{member} could not forecast {count:,} series; they got a seasonal naive fallback."
            )

        for array in (forecast.mean, forecast.quantiles):
            array.clip(*judge.bounds, out=array)
        forecast = judge.with_point(forecast)
        if tree is not None:
            forecast = reconcile(forecast, tree, fitted.reconciliation or METHODS[0], fitted.bounds)
        return forecast.at_levels(judge.levels)

    def _members(
        self,
        name: str,
        panel: Panel,
        future: np.ndarray,
        task: Task,
        use_cache: bool,
        fallbacks: collections.Counter[str],
    ) -> dict[str, Forecast]:
        forecasts, digest = {}, None
        for member in self.fitted.members(name):
            model = self._model(member)
            model.task = task
            # For the baselines, a digest of the data would take longer than the forecast.
            quick = model._in_process and model.cost(panel).predict < 2e-7 * panel.lengths.sum()
            key = None
            if use_cache and self.fitted.settings.cache and not quick:
                digest = digest or panel.fingerprint(future)
                key = (member, task.seed, digest)
            if key is not None and key in self._cache:
                self._cache.move_to_end(key)
                forecasts[member] = self._cache[key]
                continue
            forecast, failed = self._predict(member, model, panel, future)
            forecasts[member] = forecast.clip(*self.fitted.judge.bounds)
            fallbacks[member] += failed
            if key is not None:
                self._remember(key, forecasts[member])
        return forecasts

    def _predict(
        self, name: str, model: Model, panel: Panel, future: np.ndarray
    ) -> tuple[Forecast, int]:
        try:
            with (
                contextlib.nullcontext()
                if model._in_process
                else warnings.catch_warnings(action="ignore")
            ):
                return guarded_predict(
                    model, panel if is_built_in(type(model)) else panel.compact(), future
                )
        except Exception as error:
            raise FitError(
                f"{name} could not forecast this data ({type(error).__name__}: {error}). "
                "Pass model= to use another one."
            ) from error

    def _model(self, name: str) -> Model:
        if name not in self._models:
            trained = self.fitted.models[name]
            model = trained.candidate.build(self.fitted.settings.task(self.fitted.seed))
            model.set_state(trained.state)
            self._models[name] = model
        return self._models[name]

    def _remember(self, key: tuple[Any, ...], forecast: Forecast) -> None:
        self._cache[key] = forecast
        while (
            len(self._cache) > 256
            or sum(f.quantiles.nbytes for f in self._cache.values()) > _CACHE_BYTES
        ):
            self._cache.popitem(last=False)
