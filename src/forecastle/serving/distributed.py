"""Forecast a panel in separate parts: the state that a worker needs, and Dask DataFrames."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cloudpickle
import pandas as pd

from forecastle import log
from forecastle.automl.executors import cluster as dask_cluster
from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError, option
from forecastle.fitted import Fitted
from forecastle.io import dask_frames, indexing, tables
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.frame import read_frame
from forecastle.io.readers.options import ReadOptions
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.requests import Call
from forecastle.settings import Settings, checked_levels

SAMPLED_ROWS = 5_000_000  # no model reads more rows, and these take a few hundred megabytes


@dataclass(frozen=True, eq=False)
class WorkerForecaster:
    """What a worker needs to forecast some of the series: one entry, without the training data."""

    fitted: Fitted

    @classmethod
    def of(cls, fitted: Fitted, model: str | None) -> WorkerForecaster:
        fitted.settings.problem.require_separable()
        return cls(fitted.slimmed(model))

    @cached_property
    def forecaster(self) -> Forecaster:
        return Forecaster(self.fitted)

    def on_one_core(self) -> WorkerForecaster:
        return WorkerForecaster(self.fitted.running_on(1, self.fitted.settings.device))

    def forecast(
        self, data: Any, known: Any = None, seed: int | None = None, **asked: Any
    ) -> pd.DataFrame:
        """Forecast a table, with further arguments of ``Call.of``. Ids and times are columns."""
        call = Call.of(self.forecaster, data, known, **asked)
        return pd.DataFrame(call.forecast_table(use_cache=False, seed=seed)).reset_index()


def static_columns(
    fitted: Fitted, rows: pd.DataFrame, ids: list[Hashable], without: Sequence[Hashable]
) -> pd.DataFrame | None:
    """Take the fit's static features from the columns of a long table, except ``without``."""
    names = [name for name in fitted.validator.given_static if match_column(without, name) is None]
    if not names:
        return None
    held = [require_column(rows.columns, name, "static feature") for name in names]
    return rows.drop_duplicates(ids)[[*ids, *held]]


def refuse(**arguments: Any) -> None:
    """Raise an error if any of these arguments, which need all series at once, is given."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(
                f"{option(name)} does not work with a Dask DataFrame. Pass .compute()."
            )


def sample_for_fit(settings: Settings, frame: Any, cluster: Any) -> tuple[pd.DataFrame, bool]:
    """Gather the series of a Dask DataFrame that a fit learns from.

    Return them as a pandas table, and whether any series were left out.
    """
    settings.problem.require_separable()
    ids = dask_frames.id_columns(frame := dask_frames.flat(frame))
    with dask_cluster.connect(cluster) as client:
        table, total = dask_frames.sample(frame, ids, SAMPLED_ROWS, client)
    if len(table) < total:
        log.note(
            f"Taking a sample of whole series, with {len(table):,} of the {total:,} rows. The "
            "scores and the stored history are those of the sample.",
            warn=True,
        )
    return table, len(table) < total


def predict(
    fitted: Fitted,
    frame: Any,
    known: Any,
    model: str | None,
    length: Any,
    levels: Any,
    seed: int | None,
) -> Any:
    """Return the forecasts as a Dask DataFrame, without computing them yet."""
    worker, validator = WorkerForecaster.of(fitted, model).on_one_core(), fitted.validator
    refuse(lifecycle=fitted.settings.lifecycle)
    length = fitted.settings.problem_of(length).horizon.length
    levels = fitted.settings.levels if levels is None else checked_levels(levels)
    work = partial(worker.forecast, seed=seed, horizon=length, levels=levels)
    frames = [prepared(fitted, frame)]
    # Without a table of known covariates, each partition takes them from its own future rows.
    if validator.given_known and known is not None:
        if dask_frames.is_dask(known):
            frames.append(prepared(fitted, known))
        elif list((table := validator.future_frame(known)).item_ids) == [indexing.SINGLE_SERIES_ID]:
            work = partial(work, known=table)  # It has no id column.
        else:
            frames.append(dask_frames.from_pandas(pd.DataFrame(table).reset_index()))
    stored = "datetime64[ns]" if fitted.history is None else fitted.history.last_times().dtype
    id_type, time_type = index_types(fitted, frames[0], stored)
    types = {
        ITEM_ID: id_type,
        TIMESTAMP: time_type,
        **({TARGET: object} if len(validator.target_columns) > 1 else {}),
        **dict.fromkeys(tables.forecast_columns(levels), float),
    }
    return by_series(worker.fitted, frames, work, types)


def prepared(fitted: Fitted, frame: Any) -> Any:
    """Return a Dask DataFrame with its id and its time as columns, and with parsed dates."""
    return dask_frames.with_parsed_dates(dask_frames.flat(frame), fitted.validator.recipe)


def index_types(fitted: Fitted, frame: Any, stored_time_type: Any) -> tuple[Any, Any]:
    """Return the types of the ids and the times in the results for a ``prepared`` frame."""
    validator = fitted.validator
    ids = dask_frames.id_columns(frame, validator.recipe)
    if len(ids) > 1 or (id_type := dask_frames.value_type(frame, ids[0])).kind in "OU":
        id_type = object
    if validator.axis.clock == "step":
        return id_type, "int64"
    name = dask_frames.time_column(frame, validator.recipe)
    if name is None or (given := frame.dtypes[name]).kind != "M":
        return id_type, stored_time_type
    # Only a unit coarser than nanoseconds holds dates outside the years 1678 to 2261.
    unit = "ns" if "[ns" in f"{given} {stored_time_type}" else "us"
    zone = getattr(given, "tz", None)
    return id_type, f"datetime64[{unit}]" if zone is None else pd.DatetimeTZDtype(unit, zone)


def by_series(
    fitted: Fitted, frames: Sequence[Any], work: Callable[..., pd.DataFrame], types: dict[Any, Any]
) -> Any:
    """Call ``work`` on tables that hold the same whole series of each frame, the history first.

    ``work`` travels to each worker once. Every partition of the result has the columns and the
    ``types`` that Dask is told of, because ``to_parquet`` would cast it to them without a check.
    """
    import dask
    import dask.dataframe as dd

    ids = [dask_frames.id_columns(frame, fitted.validator.recipe) for frame in frames]
    parts = map(partial(dask_frames.whole_series, count=frames[0].npartitions), frames, ids)
    empty = pd.DataFrame(columns=list(types)).astype(types)
    verbosity = min(log.current_verbosity(), 1)

    def run(*tables: pd.DataFrame) -> pd.DataFrame:
        if not len(tables[0]):
            return empty
        history, *others = map(dask_frames.plain, tables, ids)
        with log.verbosity(verbosity):
            result = work(_with_static_features(fitted, history, ids[0]), *others)
        return _as_declared(result, empty.dtypes) if len(result) else empty

    sent = dask.delayed(cloudpickle.loads)(cloudpickle.dumps(run))
    tasks = [dask.delayed(operator.call)(sent, *tables) for tables in zip(*parts, strict=True)]
    return dd.from_delayed(tasks, meta=empty, verify_meta=False)


def _with_static_features(fitted: Fitted, rows: pd.DataFrame, ids: list[Hashable]) -> pd.DataFrame:
    validator = fitted.validator
    # The reader itself makes static features of the parts of an id, and of order lines.
    found = [*validator.id_parts, *(validator.recipe.static if validator.recipe else ())]
    if (static := static_columns(fitted, rows, ids, found)) is None:
        return rows
    target, *other_targets = validator.target_columns
    options = ReadOptions(
        ids if len(ids) > 1 else ids[0],
        target=target,
        known=[feature.name for feature in validator.given_known],
        companions=[*other_targets, *validator.schema.names("past")],
        remembered=validator.recipe,
    )
    return read_frame(rows, options, static)


def _as_declared(result: pd.DataFrame, types: pd.Series) -> pd.DataFrame:
    """Give a partition the declared columns and types, unless that would change its dates."""
    for name, declared in types.items():
        found = result[name].dtype
        if declared.kind == "M" and _zone(found) != _zone(declared):
            raise DataError(
                f'The "{name}" of the forecasts is {found}, where {declared} was expected. '
                'Give the Dask DataFrame one column of dates, called "timestamp".'
            )
    try:
        return result[types.index].astype(types)
    except pd.errors.OutOfBoundsDatetime:
        raise DataError(
            "The forecasts lie outside the years 1678 to 2261, unlike the data of the fit. "
            "Fit on such dates, or pass .compute()."
        ) from None


def _zone(time_type: Any) -> str:
    return str(getattr(time_type, "tz", None))
