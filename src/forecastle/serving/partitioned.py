"""Forecast a Parquet dataset one file at a time, so that it need not fit in memory."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from forecastle import log
from forecastle.automl.executors import cluster as dask
from forecastle.core.schema import require_column
from forecastle.errors import DataError
from forecastle.fitted import Fitted
from forecastle.io import columns
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.ids import spelt_ids
from forecastle.io.lifecycle import Lifecycle
from forecastle.places import Place, files_in, lies_in, writing
from forecastle.resources import map_in_threads
from forecastle.serving import parquet_datasets, partitioned_lifecycle
from forecastle.serving.distributed import WorkerForecaster, static_columns
from forecastle.serving.requests import Call

_SIGNATURE, _SOURCE = b"forecastle.signature", b"forecastle.source"


@dataclass(frozen=True)
class Partition:
    """One file of the source, and the place for its forecast."""

    path: Place
    keys: dict[str, Any]  # from folder names such as region=north
    output: Place
    signature: bytes | None  # of the forecast that an earlier run wrote there
    new_items: pd.DataFrame | None = None  # the forecasts of launches and successors that go there


@dataclass(frozen=True)
class PartitionedJob:
    """What the forecasts of all partitions share. It is sent once to each worker."""

    worker: WorkerForecaster
    ids: list[Hashable]  # the id column, or the columns of its parts
    timestamp_column: Hashable | None
    known: Place | None
    static: Place | None
    source: bytes  # a digest of the source's path
    context: str  # all that a forecast depends on, besides its own file

    @property
    def id_column(self) -> Any:
        return self.ids if len(self.ids) > 1 else self.ids[0]


def predict_partitioned(
    fitted: Fitted,
    source: Place,
    destination: Place,
    *,
    known: Place | None,
    static: Place | None,
    model: str | None,
    id_column: Any,
    timestamp_column: Hashable | None,
    cluster: Any,
) -> list[Any]:
    """Forecast each file of the source that has no current forecast, and return all outputs."""
    worker = WorkerForecaster.of(fitted, model)
    for given in filter(None, (source, known, static)):
        if lies_in(destination, given) or lies_in(given, destination):
            raise ValueError(f'The destination "{destination}" overlaps the input "{given}".')
    with parquet_datasets.open_dataset(source) as (dataset, files):
        ids = parquet_datasets.id_columns(dataset.schema.names, id_column, fitted.validator.recipe)
    numbered = parquet_datasets.numbered_keys(source, files, ids, fitted.history)
    partitions = []
    for name, keys in files.items():
        output = destination / (name or source.name)
        labels = parquet_datasets.metadata_of(output)
        if labels is not None and _SIGNATURE not in labels:
            raise ValueError(
                f'"{output}" exists and is not a forecast. Choose another destination.'
            )
        keys = {key: int(text) if text and numbered[key] else text for key, text in keys.items()}
        signature = (labels or {}).get(_SIGNATURE)
        partitions.append(Partition(source / name if name else source, keys, output, signature))
    _refuse_split_series(partitions, ids)

    context = [
        fitted.stamp,
        worker.fitted.best,
        ids,
        timestamp_column,
        parquet_datasets.digests(known),
        parquet_datasets.digests(static),
    ]
    run = PartitionedJob(
        worker, ids, timestamp_column, known, static, _text_digest(str(source)), repr(context)
    )
    if (lifecycle := fitted.settings.lifecycle) is not None and lifecycle.is_new.any():
        with log.verbosity(min(log.current_verbosity(), 1)):
            partitions = _with_new_items(run, partitions, fitted, lifecycle)
        ends_only = partitioned_lifecycle.with_ends_only(worker.fitted, lifecycle)
        run = replace(run, worker=WorkerForecaster(ends_only))
    written = 0
    with log.progress("Forecasting", len(partitions)) as advance:
        for is_new in _forecast_all(run, partitions, cluster):
            written += is_new
            advance()
    log.info(f"Forecast {written:,} partitions, and found {len(partitions) - written:,} done.")
    outputs = [partition.output for partition in partitions]
    _remove_orphans(destination, set(outputs), run.source)
    return [output if isinstance(output, Path) else str(output) for output in outputs]


def _with_new_items(
    run: PartitionedJob, partitions: list[Partition], whole: Fitted, lifecycle: Lifecycle
) -> list[Partition]:
    """Forecast the launches and successors at once, and hand them to their partitions."""
    # With the stored history attached, an item counts as new only if it has never had a row.
    fitted = replace(run.worker.fitted, stored=whole.stored)
    run = replace(run, worker=WorkerForecaster(fitted))
    tables, keys = enumerate(map(_read, partitions)), list(partitions[0].keys)
    frames = ((k, _frame(run, table)) for k, table in tables if table.num_rows)
    frame, homes = partitioned_lifecycle.gather(fitted, lifecycle, frames, keys, run.ids)
    if len(run.ids) > 1:
        wanted = pd.DataFrame(frame.static_features)[run.ids]
    else:
        items = Call.of(run.worker.forecaster, frame).future_rows()[columns.ITEM_ID]
        wanted = items.to_frame(run.ids[0])
    forecast = _forecast_table(run, frame, pa.Table.from_pandas(wanted))
    home = spelt_ids(forecast[columns.ITEM_ID]).map(homes)
    return [
        replace(partition, new_items=forecast[home == k]) for k, partition in enumerate(partitions)
    ]


def _remove_orphans(destination: Place, outputs: set[Place], source: bytes) -> None:
    """Remove the forecasts of files that this source no longer has, and nothing else."""
    others = {destination / name for name in files_in(destination)} - outputs
    if orphans := [
        path for path in others if (parquet_datasets.metadata_of(path) or {}).get(_SOURCE) == source
    ]:
        log.info(f"Removing {len(orphans):,} forecasts whose input is gone.")
    for path in orphans:
        path.unlink()


def _text_digest(text: str) -> bytes:
    return hashlib.sha256(os.fsencode(text)).hexdigest().encode()


def _read(partition: Partition, only: list[Hashable] | None = None) -> pa.Table:
    """Read a file, or ``only`` some of its columns, and add the values in its folder names."""
    with parquet_datasets.open_file(partition.path) as file:
        table = file.read(only, use_threads=False)
        rows = file.metadata.num_rows
    content = dict(zip(table.column_names, table.columns, strict=True))
    for key, value in partition.keys.items():
        content.setdefault(key, pa.repeat(value, rows))
    return pa.table(content)


def _refuse_split_series(partitions: list[Partition], ids: list[Hashable]) -> None:
    """Compare 64-bit digests of the ids, and look at the ids themselves only where those agree."""

    def ids_of(partition: Partition) -> np.ndarray:
        table, role = _read(partition, ids), f'id_column in "{partition.path.name}":'
        names = [require_column(table.column_names, name, role) for name in ids]
        return np.asarray(parquet_datasets.distinct_ids(table, names).cast(pa.string()))

    digests = [pd.util.hash_array(ids_of(partition), categorize=False) for partition in partitions]
    ordered = np.concatenate(digests)
    ordered.sort()
    for digest in ordered[1:][ordered[1:] == ordered[:-1]]:
        seen: dict[str, Place] = {}
        for partition, held in zip(partitions, digests, strict=True):
            for item in ids_of(partition)[held == digest] if digest in held else ():
                if seen.setdefault(item, partition.path) != partition.path:
                    raise DataError(
                        f'Series "{item}" is split between "{seen[item]}" and "{partition.path}". '
                        "Partition the data by series, so that each lies whole in one file."
                    )


def _forecast_all(run: PartitionedJob, pending: list[Partition], cluster: Any) -> Iterator[bool]:
    """Forecast the partitions in threads or on a cluster. Yield whether each one was written."""
    # One file per core keeps all cores busy during reading and writing too.
    cpus, models = run.worker.fitted.settings.cpus, run.worker.fitted.models.values()
    is_reentrant = all(model.candidate.traits.is_reentrant for model in models)
    threads = cpus if is_reentrant and len(pending) >= cpus else 1
    if threads > 1 or cluster is not None:
        run = replace(run, worker=run.worker.on_one_core())
    if cluster is None:
        yield from map_in_threads(partial(_forecast, run), pending, threads)
        return
    with dask.connect(cluster) as client:
        from distributed import as_completed

        shared = dask.share(client, run)
        tasks = [
            client.submit(_forecast_remotely, shared, dask.Opaque(partition), pure=False)
            for partition in pending
        ]
        try:
            for task in as_completed(tasks, loop=client.loop):
                yield task.result()
                task.release()  # or else Dask would run it again if its worker were lost
        finally:
            client.cancel(tasks)


def _forecast_remotely(run: dask.Opaque, partition: dask.Opaque) -> bool:
    return _forecast(run.content, partition.content)


def _forecast(run: PartitionedJob, partition: Partition) -> bool:
    """Write the forecast of one file, unless it is there already. Return whether it was written."""
    # The file is hashed before it is read, so a change during the run is seen by the next run.
    content = [run.context, partition.keys, parquet_datasets.digest(partition.path)]
    if (new := partition.new_items) is not None:
        content.append(new.to_csv(index=False))
    if (signature := _text_digest(repr(content))) == partition.signature:
        return False
    forecast = pd.DataFrame()
    try:
        with log.verbosity(min(log.current_verbosity(), 1)):
            if (table := _read(partition)).num_rows:
                frame, table = _frame(run, table), table.select(run.ids)
                forecast = _forecast_table(run, frame, table)
    except DataError as error:
        raise DataError(f'In "{partition.path}": {error}') from None
    if new is not None and len(new):
        forecast = pd.concat([forecast[~forecast[columns.ITEM_ID].isin(new[columns.ITEM_ID])], new])
    table = pa.Table.from_pandas(forecast, preserve_index=False)
    # A value in a folder's name must not be a column too, or the result could not be read whole.
    table = table.drop_columns([key for key in partition.keys if key in table.column_names])
    labels = {_SIGNATURE: signature, _SOURCE: run.source}
    # Forecast values hardly ever repeat, and dictionary-encoding them would take most of the
    # writing time.
    repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    with writing(partition.output) as stream:
        pq.write_table(table.replace_schema_metadata(labels), stream, use_dictionary=repeating)
    return True


def _frame(run: PartitionedJob, table: pa.Table) -> TimeSeriesDataFrame:
    """Index the rows of a file, and give them their static features."""
    rows = table.to_pandas(strings_to_categorical=True, use_threads=False)
    if run.static is None:
        static = static_columns(run.worker.fitted, rows, run.ids, without=run.ids)
    else:
        static = parquet_datasets.rows_of(run.static, table, run.ids)
    return TimeSeriesDataFrame(rows, static, run.id_column, run.timestamp_column)


def _forecast_table(run: PartitionedJob, frame: TimeSeriesDataFrame, ids: pa.Table) -> pd.DataFrame:
    """Forecast a frame with the known covariates of these ``ids``, and with their parts."""
    known = None
    if run.known is not None:
        rows = parquet_datasets.rows_of(run.known, ids, run.ids)
        known = TimeSeriesDataFrame(
            rows,
            id_column=run.id_column if set(run.ids) <= set(rows) else None,
            timestamp_column=run.timestamp_column if run.timestamp_column in rows else None,
        )
    forecast = run.worker.forecast(frame, known)
    if len(run.ids) == 1:
        return forecast
    parts = pd.DataFrame(frame.static_features)[run.ids].astype(object)
    return forecast.join(parts.where(parts != "", None), on=columns.ITEM_ID, rsuffix="_")
