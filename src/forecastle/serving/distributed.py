"""Forecast the parts of a panel apart: what a worker needs for that, and Dask DataFrames."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import pandas as pd

from forecastle import log
from forecastle.automl.executors import cluster as dask_cluster
from forecastle.core.forecast import Levels
from forecastle.core.schema import require_column
from forecastle.errors import DataError, option
from forecastle.fitted import Fitted
from forecastle.io import dask_frames, indexing, tables
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.targets import TARGET_NAME
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.requests import Call
from forecastle.settings import Settings, checked_horizon, checked_levels

SAMPLED_ROWS = 5_000_000  # no model reads more, and they take a few hundred megabytes


@dataclass(frozen=True, eq=False)
class Share:
    """One entry of a fit, without the training data, and what it is asked for."""

    forecaster: Forecaster
    length: int | None = None
    levels: Levels | None = None

    @classmethod
    def of(cls, fitted: Fitted, model: str | None, length: Any = None, levels: Any = None) -> Share:
        _refuse_hierarchy(fitted.settings)
        return cls(
            Forecaster(fitted.slimmed(model)),
            None if length is None else checked_horizon(length),
            None if levels is None else checked_levels(levels),
        )

    @property
    def threads(self) -> int:
        """Those that can forecast with it at once."""
        fitted = self.forecaster.fitted
        reentrant = all(each.candidate.traits.is_reentrant for each in fitted.models.values())
        return fitted.settings.cpus if reentrant else 1

    def on_one_core(self) -> Share:
        fitted = self.forecaster.fitted
        return replace(self, forecaster=Forecaster(fitted.running_on(1, fitted.settings.device)))

    def forecast(self, data: Any, known: Any, seed: int | None = None) -> pd.DataFrame:
        call = Call.of(self.forecaster, data, known, horizon=self.length, levels=self.levels)
        return pd.DataFrame(call.forecast_table(use_cache=False, seed=seed)).reset_index()


def static_columns(fitted: Fitted, rows: pd.DataFrame, id_column: Hashable) -> pd.DataFrame | None:
    """The fit's static features, from columns of a long table."""
    names = fitted.validator.schema.names("static")
    if fitted.validator.targets is not None:
        names.remove(TARGET_NAME)
    if not names:
        return None
    held = [require_column(rows.columns, name, "static feature") for name in names]
    return rows.drop_duplicates(id_column)[[id_column, *held]]


def refuse(**arguments: Any) -> None:
    for name in (name for name, value in arguments.items() if value is not None):
        raise ValueError(f"{option(name)} does not work with a Dask DataFrame. Pass .compute().")


def _refuse_hierarchy(settings: Settings) -> None:
    if settings.hierarchy is not None:
        raise ValueError("A hierarchy needs all of its series at once, as one table in memory.")


def sample(settings: Settings, frame: Any, cluster: Any) -> Any:
    return sample_for_fit(settings, frame, cluster)[0]


def sample_for_fit(settings: Settings, frame: Any, cluster: Any) -> tuple[pd.DataFrame, bool]:
    """Gather the series of a Dask DataFrame that a fit learns from.

    Return them as a pandas table, and whether any series were left out.
    """
    _refuse_hierarchy(settings)
    ids = dask_frames.id_columns(frame := dask_frames.flat(frame))
    with contextlib.nullcontext() if cluster is None else dask_cluster.connect(cluster) as client:
        table, total = dask_frames.sample(frame, ids, SAMPLED_ROWS, client)
    if len(table) < total:
        log.note(
            f"Taking a sample of whole series, with {len(table):,} of the {total:,} rows. The "
            "scores and the stored history are those of the sample.",
            warn=True,
        )
    return table, len(table) < total


def predict(share: Share, frame: Any, known: Any, seed: int | None) -> Any:
    """A Dask DataFrame, of which nothing is computed yet."""
    import dask.dataframe as dd

    fitted = share.forecaster.fitted
    refuse(lifecycle=fitted.settings.lifecycle)
    frames = [frame]
    if fitted.validator.given_known:
        if known is None:
            raise DataError(f"Pass {option('known_covariates')}: a table with the future rows.")
        if not dask_frames.is_dask(known):
            known = dd.from_pandas(indexing.index_as_columns(indexing.to_pandas(known)), 1)
        frames.append(known)
    levels = share.levels or fitted.settings.levels
    empty = empty_result(fitted, frame, levels)
    return by_series(fitted, frames, _forecast, (share.on_one_core(), seed), empty)


def _forecast(shared: tuple[Share, int | None], rows: Any, known: Any = None) -> pd.DataFrame:
    share, seed = shared
    return share.forecast(rows, known, seed)


def empty_result(fitted: Fitted, frame: Any, levels: Levels) -> pd.DataFrame:
    """The columns and the types of a forecast, which Dask must know before there is one."""
    frame, validator = dask_frames.flat(frame), fitted.validator
    ids = dask_frames.id_columns(frame, validator.recipe)
    own = frame.dtypes[ids[0]]
    zones = [each for each in frame.dtypes if isinstance(each, pd.DatetimeTZDtype)]
    time = f"datetime64[ns, {zones[0].tz}]" if zones else "datetime64[ns]"
    types = {
        ITEM_ID: own if len(ids) == 1 and own.kind in "iuf" else object,
        TIMESTAMP: "int64" if validator.axis.clock == "step" else time,
        **({} if validator.targets is None else {TARGET: object}),
        **dict.fromkeys(tables.forecast_columns(levels), float),
    }
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in types.items()})


def by_series(
    fitted: Fitted,
    frames: Sequence[Any],
    work: Callable[..., pd.DataFrame],
    shared: Any,
    empty: pd.DataFrame,
) -> Any:
    """``work(shared, *tables)`` for the same whole series of each frame. The first is the history.

    ``shared`` travels to each worker once.
    """
    import dask
    import dask.dataframe as dd

    frames = [dask_frames.flat(each) for each in frames]
    ids = [dask_frames.id_columns(each, fitted.validator.recipe) for each in frames]
    parts = [
        dask_frames.whole_series(each, own, frames[0].npartitions)
        for each, own in zip(frames, ids, strict=True)
    ]
    job = _Job(fitted, work, shared, ids[0], empty, min(log.current_verbosity(), 1))
    sent = dask.delayed(cloudpickle.loads)(cloudpickle.dumps(job))
    tasks = [dask.delayed(_Job.run)(sent, *tables) for tables in zip(*parts, strict=True)]
    return dd.from_delayed(tasks, meta=empty, verify_meta=False)


@dataclass(frozen=True, eq=False)
class _Job:
    fitted: Fitted
    work: Callable[..., pd.DataFrame]
    shared: Any
    ids: list[Hashable]
    empty: pd.DataFrame
    verbosity: int

    def run(self, history: pd.DataFrame, *others: pd.DataFrame) -> pd.DataFrame:
        if not len(history):
            return self.empty
        rows: Any = dask_frames.plain(history)
        with log.verbosity(self.verbosity):
            static = static_columns(self.fitted, rows, self.ids[0]) if len(self.ids) == 1 else None
            if static is not None:  # the parts of a longer id become static features as it is read
                rows = TimeSeriesDataFrame(rows, static, self.ids[0])
            result = self.work(self.shared, rows, *map(dask_frames.plain, others))
        return result[self.empty.columns] if len(result) else self.empty
