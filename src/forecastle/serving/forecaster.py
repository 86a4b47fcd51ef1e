"""Run fitted models on a panel: members, ensemble, cold start, bounds and reconciliation."""

from __future__ import annotations

import collections
import contextlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from forecastle import log
from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel
from forecastle.errors import FitError
from forecastle.fitted import Fitted
from forecastle.io import limits
from forecastle.models.base import Task
from forecastle.models.member import Member
from forecastle.postprocess.reconciliation import METHODS, reconcile
from forecastle.resources import Turn, capped_threads
from forecastle.transforms import findings
from forecastle.transforms.findings import Findings
from forecastle.transforms.rules.examiner import Diagnosis

_CACHE_BYTES, _CACHE_ENTRIES = 128 * 2**20, 256  # a leaderboard and some backtests fit
_BLOCK_VALUES = 2_000_000  # 16 MB for each member
# Models change process-wide settings such as warning filters while they run, so threads take turns.
_TURN = Turn()


@dataclass(frozen=True, eq=False)
class _Request:
    """One block of series to forecast."""

    diagnosis: Diagnosis
    future: np.ndarray
    task: Task
    digest: str | None  # of its data, if the cache is to be used


class Forecaster:
    """Holds the models that have been brought to life, and their recent forecasts."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self._models: dict[str, Member] = {}
        self._cache: collections.OrderedDict[tuple[Any, ...], Forecast] = collections.OrderedDict()
        self._latest: tuple[str, Diagnosis] | None = None  # by the digest of its data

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
        self.forget()
        return names

    def forget(self) -> None:
        """Empty the cache of forecasts."""
        with _TURN:
            self._cache.clear()
            self._latest = None

    def forecast(
        self,
        panel: Panel,
        future: np.ndarray,
        name: str,
        use_cache: bool = True,
        seed: int | None = None,
        *,
        events: bool = True,
    ) -> Forecast:
        """The forecast as the user receives it, for the series of ``fitted.expand(panel)``.

        Without ``events``, the calendar's events are not put back. Medians do not add up, so a
        hierarchy gets the mean whatever the metric.
        """
        evaluator = self.fitted.evaluator
        forecast = self.distribution(panel, future, name, use_cache, seed, events=events)
        if self.fitted.settings.hierarchy is None:
            forecast = evaluator.with_point(forecast)
        return forecast.at_levels(evaluator.levels)

    def distribution(
        self,
        panel: Panel,
        future: np.ndarray,
        name: str,
        use_cache: bool = True,
        seed: int | None = None,
        *,
        events: bool = True,
    ) -> Forecast:
        """Like ``forecast``, but always with the mean, and with the median among the levels."""
        fitted, evaluator = self.fitted, self.fitted.evaluator
        limits.check_forecast_size(len(panel), fitted.settings.horizon, len(evaluator.levels))
        own, tree = panel, fitted.tree(panel)
        if tree is not None:
            future = np.concatenate([future, tree.average(future, panel.schema.known)])
            panel = tree.expand(panel)

        task = fitted.settings.task(fitted.seed if seed is None else seed)
        forecast = Forecast.missing(len(panel), task.horizon, task.quantile_levels)
        fallbacks: collections.Counter[str] = collections.Counter()
        found: list[Findings] = []
        new = np.zeros(len(panel), bool)
        new[: len(own)] = fitted.donors.new_series(own)
        with _TURN, capped_threads(task.threads):
            # In blocks, so that only one block of each member's forecast is in memory at a time.
            old, size = np.flatnonzero(~new), max(_BLOCK_VALUES // forecast.quantiles[0].size, 1)
            for block in (old[first : first + size] for first in range(0, len(old), size)):
                request = self._request(panel.take(block), future[block], task, use_cache, events)
                forecast.put(block, self._combined(name, request, fallbacks))
                found += [each.among(block) for each in request.diagnosis.findings]
        for line in findings.summary(found, ["surprise"]):
            log.note(line, warn=True)
        if new.any():
            forecast.put(
                new, fitted.donors.forecast(panel.take(new), task.horizon, task.quantile_levels)
            )
        for member, count in (+fallbacks).items():
            log.warning(
                f"{member} could not forecast {count:,} series; they got a seasonal naive fallback."
            )

        for array in (forecast.mean, forecast.quantiles):
            array.clip(*evaluator.bounds, out=array)
        if tree is None:
            return forecast
        return reconcile(forecast, tree, fitted.reconciliation or METHODS[0], fitted.bounds)

    def _request(
        self, panel: Panel, future: np.ndarray, task: Task, use_cache: bool, events: bool
    ) -> _Request:
        cached = use_cache and events and self.fitted.settings.cache
        digest = panel.fingerprint(future) if cached else None
        if self._latest is not None and self._latest[0] == digest:
            return _Request(self._latest[1], future, task, digest)
        diagnosis = self.fitted.examiner.examine(
            panel, future, task.quantile_levels, events_ahead=events, threads=task.threads
        )
        if digest is not None and 2 * diagnosis.cleaned.values.nbytes <= _CACHE_BYTES:
            self._latest = digest, diagnosis
        return _Request(diagnosis, future, task, digest)

    def _combined(
        self, name: str, request: _Request, fallbacks: collections.Counter[str]
    ) -> Forecast:
        members = {
            each: self._member(each, request, fallbacks) for each in self.fitted.members(name)
        }
        if name not in self.fitted.ensembles:
            return members[name]
        diagnosis = request.diagnosis
        combined = self.fitted.ensembles[name].ensemble.combine(members, diagnosis.cleaned.ids)
        return diagnosis.outlook.constrained(combined)

    def _member(
        self, name: str, request: _Request, fallbacks: collections.Counter[str]
    ) -> Forecast:
        key = (name, request.task.seed, request.digest)
        if key in self._cache:
            self._cache.move_to_end(key)
            return self._cache[key]
        member = self._model(name)
        member.model.task = request.task
        quiet = warnings.catch_warnings(action="ignore")
        try:
            with contextlib.nullcontext() if member.traits.in_process else quiet:
                forecast, failed = member.predict(request.diagnosis, request.future)
        except Exception as error:
            raise FitError(
                f"{name} could not forecast this data ({type(error).__name__}: {error}). "
                "Pass model= to use another one."
            ) from error
        forecast = forecast.clip(*self.fitted.evaluator.bounds)
        fallbacks[name] += failed
        if request.digest is not None:
            self._remember(key, forecast)
        return forecast

    def _model(self, name: str) -> Member:
        if name not in self._models:
            trained = self.fitted.models[name]
            model = trained.candidate.build(self.fitted.settings.task(self.fitted.seed))
            model.set_state(trained.state)
            self._models[name] = model
        return self._models[name]

    def _remember(self, key: tuple[Any, ...], forecast: Forecast) -> None:
        self._cache[key] = forecast
        while (
            len(self._cache) > _CACHE_ENTRIES
            or sum(f.quantiles.nbytes for f in self._cache.values()) > _CACHE_BYTES
        ):
            self._cache.popitem(last=False)
