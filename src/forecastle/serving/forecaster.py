"""Build a fit's models once, and send requests through their pipelines."""

from __future__ import annotations

import collections
import contextlib
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from forecastle import log
from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.errors import FitError
from forecastle.evaluation.cross_validation import ScoredCells, cross_validate
from forecastle.fitted import Fitted
from forecastle.io import limits
from forecastle.models.member import Member
from forecastle.models.traits import Traits
from forecastle.pipelines import Pipelines
from forecastle.resources import ForkSafeLock, capped_threads
from forecastle.settings import Settings
from forecastle.transforms.pipeline import Request

_CACHE_BYTES, _CACHE_ENTRIES = 128 * 2**20, 256  # enough for a leaderboard and some backtests
_HISTORY_COPIES = 4  # about this many are made by the transforms and cached by the request
# Libraries change process-wide settings such as warning filters while they run, so their models run
# one at a time. The built-in NumPy models need no lock.
_LIBRARIES = ForkSafeLock()
_BOOKKEEPING = ForkSafeLock()  # held only while the cache changes


class Forecaster:
    """Holds a fit, the models that have been built from it, and a cache of recent requests."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self._models: dict[str, Member] = {}
        self._cache: collections.OrderedDict[Hashable, Request] = collections.OrderedDict()
        self._sizes: dict[Hashable, int] = {}  # in bytes, of each request in the cache

    def __reduce__(self) -> tuple[Any, ...]:
        return Forecaster, (self.fitted,)

    def with_settings(self, settings: Settings) -> Forecaster:
        """Return a forecaster for one call with other settings. It shares the live models."""
        fitted = replace(self.fitted, settings=settings, copula=self.fitted.error_copula)
        other = Forecaster(fitted)
        other._models = self._models
        return other

    def persist(self, models: str | Iterable[str], with_members: bool) -> list[str]:
        """Build the "best", "all" or the named entries now, and return their names."""
        fitted = self.fitted
        if isinstance(models, str):
            models = {"best": [fitted.best], "all": list(fitted.entries)}.get(models, [models])
        names = list(map(fitted.resolve, models))
        if with_members:
            names += [member for name in names for member in fitted.members(name)]
        for name in fitted.models.keys() & names:
            self._model(name)
        return list(dict.fromkeys(names))

    def unpersist(self) -> list[str]:
        with _BOOKKEEPING:
            names = list(self._models)
            self._models.clear()
            self._cache.clear()
            self._sizes.clear()
        return names

    def export(self, name: str, folder: Path) -> None:
        if name not in self.fitted.models or not self._model(name).model.export_checkpoint(folder):
            raise ValueError(f"{name} has no format of its own. Only Chronos models are exported.")

    def remembered(self, request: Request) -> Request:
        """Return an equal request from the cache, with all its results, or else cache this one."""
        if not self.fitted.settings.cache or (size := self._bytes(request)) > _CACHE_BYTES:
            return request
        key = request.panel.fingerprint(request.future), request.horizon, request.levels
        with _BOOKKEEPING:
            self._cache[key] = request = self._cache.pop(key, request)
            self._sizes[key] = size
            while len(self._cache) > _CACHE_ENTRIES or sum(self._sizes.values()) > _CACHE_BYTES:
                del self._sizes[self._cache.popitem(last=False)[0]]
        return request

    def _bytes(self, request: Request) -> int:
        panel = request.panel
        forecast = 8 * len(panel) * request.horizon * (len(request.levels) + 1)
        history = _HISTORY_COPIES * panel.values.nbytes + panel.known.nbytes + panel.past.nbytes
        return history + forecast * len(self.fitted.models)

    def backtest(self, name: str, cuts: Sequence[Fold], use_cache: bool = True) -> ScoredCells:
        """Forecast the folds that a splitter has cut."""
        folds = list(map(self.fitted.pipelines.fold, cuts))
        if use_cache:
            folds = [replace(fold, request=self.remembered(fold.request)) for fold in folds]
        return cross_validate([partial(self.forecast, name)] * len(folds), folds)

    def forecast(self, name: str, request: Request, seed: int | None = None) -> Forecast:
        """Forecast the request's series and any aggregates, at all of the request's levels."""
        fitted, pipelines = self.fitted, self.fitted.pipelines
        limits.check_forecast_size(len(request.panel), request.horizon, len(request.levels))
        task, surprises = fitted.settings.task(fitted.seed if seed is None else seed), []
        live = {member: self._model(member).for_call(task) for member in fitted.members(name)}
        members = {
            member: partial(_forecast_of, pipelines, member, live[member]) for member in live
        }

        def entry(masked: Request) -> Forecast:
            if masked.other_level is not None:
                surprises.append(int(np.count_nonzero(masked.other_level[:, 1])))
            if name in fitted.models:
                return members[name](masked)
            ensemble, hidden = fitted.ensembles[name].ensemble, fitted.hidden_covariates(members)
            return pipelines.ensemble(ensemble, members, hidden)(masked)

        threads = task.threads if all(member.traits.is_reentrant for member in live.values()) else 1
        with capped_threads(task.threads):
            forecast = pipelines.served(entry, threads)(request)
        for member_name, member in live.items():
            if count := sum(member.fallbacks):
                log.warning(
                    f"{member_name} could not forecast {count:,} series; they got a seasonal naive "
                    "fallback."
                )
        if count := sum(surprises):
            log.note(
                f"Found a surprise in the last steps of {count:,} series: the interval is widened.",
                warn=True,
            )
        return forecast

    def _model(self, name: str) -> Member:
        if (member := self._models.get(name)) is None:
            trained = self.fitted.models[name]
            with _turn(trained.candidate.traits):
                build = partial(trained.candidate.build, self.fitted.pipelines.task, trained.state)
                member = self._models[name] = self._models.get(name) or build()
        return member


@contextlib.contextmanager
def _turn(traits: Traits) -> Iterator[None]:
    if traits.is_reentrant:
        yield
        return
    with _LIBRARIES, warnings.catch_warnings(action="ignore"):
        yield


def _forecast_of(pipelines: Pipelines, name: str, member: Member, request: Request) -> Forecast:
    try:
        with _turn(member.traits):
            return request.once((name, member.task.seed), lambda: pipelines.member(member)(request))
    except Exception as error:
        raise FitError(
            f"{name} could not forecast this data ({type(error).__name__}: {error}). "
            "Pass model= to use another one."
        ) from error
