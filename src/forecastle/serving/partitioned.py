"""Forecast a Parquet dataset one file at a time, so that it need not fit in memory."""

from __future__ import annotations

import contextlib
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
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from forecastle import log
from forecastle.automl.executors import cluster as dask
from forecastle.core.panel import Panel
from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError, option
from forecastle.io import columns
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.readers.parquet import folder_types, is_plain_integer
from forecastle.places import Place, arrow_path, files_in, lies_in, writing
from forecastle.resources import map_in_threads
from forecastle.serving.distributed import Share, static_columns
from forecastle.serving.forecaster import Forecaster

_SIGNATURE, _SOURCE = b"forecastle.signature", b"forecastle.source"


@dataclass(frozen=True)
class Partition:
    path: Place
    keys: dict[str, Any]  # from folder names such as region=north
    output: Place
    signature: bytes | None  # of the forecast that an earlier run wrote there


@dataclass(frozen=True)
class Run:
    share: Share
    id_column: Hashable
    timestamp_column: Hashable | None
    known: Place | None
    static: Place | None
    source: bytes  # a digest of its path
    context: str  # all that a forecast depends on, besides its own file


def predict_partitioned(
    forecaster: Forecaster,
    source: Place,
    destination: Place,
    *,
    known: Place | None,
    static: Place | None,
    model: str | None,
    id_column: Hashable | None,
    timestamp_column: Hashable | None,
    cluster: Any,
) -> list[Any]:
    share = Share.of(forecaster.fitted, model)
    fitted = share.forecaster.fitted
    lifecycle = fitted.settings.lifecycle
    if lifecycle is not None and lifecycle.is_new.any():
        raise ValueError(
            "The lifecycle has launches or successors, whose forecasts rest on other items, so the "
            "files cannot be forecast one by one. Use predict, or a lifecycle of ends only."
        )
    if fitted.validator.given_known and known is None:
        raise DataError(f"Pass {option('known_covariates')}: Parquet with the future rows.")
    for given in filter(None, (source, known, static)):
        if lies_in(destination, given) or lies_in(given, destination):
            raise ValueError(f'The destination "{destination}" overlaps the input "{given}".')
    with _dataset(source) as (dataset, files):
        ids = _id_column(dataset, id_column)
    converters = _key_converters(source, files, ids, forecaster.fitted.history)
    partitions = []
    for name, keys in files.items():
        output = destination / (name or source.name)
        if (labels := _labels_of(output)) is not None and _SIGNATURE not in labels:
            raise ValueError(
                f'"{output}" exists and is not a forecast. Choose another destination.'
            )
        keys = {key: value and converters[key](value) for key, value in keys.items()}
        signature = (labels or {}).get(_SIGNATURE)
        partitions.append(Partition(source / name if name else source, keys, output, signature))
    _refuse_split_series(partitions, ids)

    context = [fitted.stamp, fitted.best, ids, timestamp_column, _digests(known), _digests(static)]
    source_digest = hashlib.sha256(os.fsencode(str(source))).hexdigest().encode()
    run = Run(share, ids, timestamp_column, known, static, source_digest, repr(context))
    written = 0
    with log.progress("Forecasting", len(partitions)) as advance:
        for is_new in _forecast_all(run, partitions, cluster):
            written += is_new
            advance()
    log.info(f"Forecast {written:,} partitions, and found {len(partitions) - written:,} done.")
    outputs = [each.output for each in partitions]
    _remove_orphans(destination, set(outputs), run.source)
    return [each if isinstance(each, Path) else str(each) for each in outputs]


def _remove_orphans(destination: Place, outputs: set[Place], source: bytes) -> None:
    """The forecasts of files that this source no longer has. Nothing else is touched."""
    others = {destination / name for name in files_in(destination)} - outputs
    if orphans := [path for path in others if (_labels_of(path) or {}).get(_SOURCE) == source]:
        log.info(f"Removing {len(orphans):,} forecasts whose input is gone.")
    for path in orphans:
        path.unlink()


@contextlib.contextmanager
def _dataset(path: Place) -> Iterator[tuple[ds.Dataset, dict[str, dict[str, Any]]]]:
    """Yield a dataset, and the values in each file's folder names by the file's relative name.

    These values are text. The name is empty if ``path`` is the file itself.
    """
    if not path.exists():
        raise FileNotFoundError(f'There is no file or folder "{path}".')
    keys = pa.schema(dict.fromkeys(folder_types(path), pa.string()))
    with arrow_path(path) as (system, top):
        try:
            dataset = ds.dataset(top, None, "parquet", system, ds.partitioning(keys, flavor="hive"))
        except pa.ArrowException as error:
            raise DataError(f'"{path}" is not a Parquet dataset: {error}') from None
        if not dataset.files:
            raise DataError(f'"{path}" holds no Parquet files.')
        yield (
            dataset,
            {
                file.path[len(top) :].lstrip("/"): ds.get_partition_keys(file.partition_expression)
                for file in dataset.get_fragments()
            },
        )


def _key_converters(
    source: Place, files: dict[str, dict[str, Any]], id_column: Hashable, history: Panel | None
) -> dict[Any, type]:
    """Choose ``int`` or ``str`` for each key in the folder names, as ``fit`` would read it.

    A folder's name does not say whether the id 1 is a number, so the fitted ids decide that.
    """
    is_number: dict[Any, bool] = {k: v != pa.string() for k, v in folder_types(source).items()}
    if id_column in is_number and history is not None and history.ids.dtype.kind in "iufO":
        names = filter(None, (keys.get(str(id_column)) for keys in files.values()))
        is_number[id_column] = history.ids.dtype != object and all(map(is_plain_integer, names))
    return {key: int if numbered else str for key, numbered in is_number.items()}


def _digests(path: Place | None) -> dict[str, str]:
    """Hash the content of each file. Its size and its date may stay the same when it changes."""
    if path is None:
        return {}
    with _dataset(path) as (_, files):
        return {name: _digest(path / name if name else path) for name in files}


def _digest(file: Place) -> str:
    with arrow_path(file) as (system, path), system.open_input_file(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextlib.contextmanager
def _opened(file: Place) -> Iterator[pq.ParquetFile]:
    with arrow_path(file) as (system, path):
        try:
            with pq.ParquetFile(path, filesystem=system) as opened:
                yield opened
        except (pa.ArrowException, OSError) as error:
            raise DataError(f'"{file}" is not readable as Parquet: {error}') from None


def _labels_of(output: Place) -> dict[bytes, bytes] | None:
    """The metadata of a Parquet file, or None if that is not what lies there."""
    with contextlib.suppress(DataError), _opened(output) as file:
        return dict(file.schema_arrow.metadata or {})
    return None


def _id_column(dataset: ds.Dataset, given: Hashable | None) -> Hashable:
    names = dataset.schema.names
    if given is not None and (found := match_column(names, given)) is not None:
        return found
    if not (named := columns.by_usual_name(names, columns.ID_NAMES)):
        return require_column(names, given or columns.ITEM_ID, option("id_column"))
    return columns.only_candidate(named, "id", option("id_column"))


def _read(partition: Partition, only: Hashable | None = None) -> pa.Table:
    with _opened(partition.path) as file:
        table = file.read(None if only is None else [only], use_threads=False)
        rows = file.metadata.num_rows
    added = {
        key: pa.repeat(value, rows)
        for key, value in partition.keys.items()
        if key not in table.column_names and only in (None, key)
    }
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | added)


def _refuse_split_series(partitions: list[Partition], id_column: Hashable) -> None:
    """Compare 64-bit digests of the ids, and look at the ids themselves only where those agree."""

    def ids_of(partition: Partition) -> np.ndarray:
        table = _read(partition, id_column)
        name = require_column(
            table.column_names, id_column, f'id_column in "{partition.path.name}":'
        )
        return pc.unique(table[name]).cast(pa.string()).to_numpy(zero_copy_only=False)

    digests = [pd.util.hash_array(ids_of(each), categorize=False) for each in partitions]
    ordered = np.concatenate(digests)
    ordered.sort()
    for digest in ordered[1:][ordered[1:] == ordered[:-1]]:
        seen: dict[str, Place] = {}
        for partition, own in zip(partitions, digests, strict=True):
            for item in ids_of(partition)[own == digest] if digest in own else ():
                if seen.setdefault(item, partition.path) != partition.path:
                    raise DataError(
                        f'Series "{item}" is split between "{seen[item]}" and "{partition.path}". '
                        "Partition the data by series, so that each lies whole in one file."
                    )


def _forecast_all(run: Run, pending: list[Partition], cluster: Any) -> Iterator[bool]:
    if cluster is None:
        # A file for each core keeps them all busy through reading and writing too.
        threads = run.share.threads if len(pending) >= run.share.threads else 1
        shared = dask.Parcel(run if threads == 1 else replace(run, share=run.share.on_one_core()))
        parcels = [dask.Parcel(each) for each in pending]
        yield from map_in_threads(partial(_forecast, shared), parcels, threads)
        return
    with dask.connect(cluster) as client:
        from distributed import as_completed

        shared = dask.share(client, replace(run, share=run.share.on_one_core()))
        tasks = [
            client.submit(_forecast, shared, dask.Parcel(each), pure=False) for each in pending
        ]
        try:
            for task in as_completed(tasks, loop=client.loop):
                yield task.result()
                task.release()  # or else Dask would run it again if its worker were lost
        finally:
            client.cancel(tasks)


def _forecast(shared: dask.Parcel, parcel: dask.Parcel) -> bool:
    """Write the forecast of one file, unless it is there already. Return whether it was written."""
    run, partition = shared.content, parcel.content
    # The file is hashed before it is read, so a change during the run is seen by the next run.
    inputs = [run.context, partition.keys, _digest(partition.path)]
    signature = hashlib.sha256(repr(inputs).encode()).hexdigest().encode()
    if signature == partition.signature:
        return False
    try:
        with log.verbosity(min(log.current_verbosity(), 1)):
            table = pa.Table.from_pandas(
                _forecast_table(run, _read(partition)), preserve_index=False
            )
    except DataError as error:
        raise DataError(f'In "{partition.path}": {error}') from None
    # A value in a folder's name must not be a column too, or the result could not be read whole.
    table = table.drop_columns([key for key in partition.keys if key in table.column_names])
    labels = {_SIGNATURE: signature, _SOURCE: run.source}
    # Forecasts hardly ever repeat, and finding that out would take most of the writing.
    repeating = [each.name for each in table.schema if not pa.types.is_floating(each.type)]
    with writing(partition.output) as stream:
        pq.write_table(table.replace_schema_metadata(labels), stream, use_dictionary=repeating)
    return True


def _forecast_table(run: Run, table: pa.Table) -> pd.DataFrame:
    if not table.num_rows:
        return pd.DataFrame()
    ids = pc.unique(table[run.id_column]) if run.static or run.known else None
    rows = table.to_pandas(strings_to_categorical=True, use_threads=False)
    del table
    if run.static is None:
        static = static_columns(run.share.forecaster.fitted, rows, [run.id_column])
    else:
        static = _rows_of(run.static, ids, run.id_column)
    frame = TimeSeriesDataFrame(rows, static, run.id_column, run.timestamp_column)
    del rows
    known = None
    if run.known is not None:
        known = _rows_of(run.known, ids, run.id_column)
        known = TimeSeriesDataFrame(
            known,
            None,
            run.id_column if run.id_column in known else None,
            run.timestamp_column if run.timestamp_column in known else None,
        )
    return run.share.forecast(frame, known)


def _rows_of(path: Place, ids: pa.Array, id_column: Hashable) -> pd.DataFrame:
    """Read the rows of these series. Ids are matched as text, and get the type of ``ids``."""
    labels = ids.cast(pa.string())
    with _dataset(path) as (dataset, _):
        name = _id_column(dataset, id_column)
        wanted = ds.field(name).cast(pa.string()).isin(labels)
        table = dataset.to_table(filter=wanted, use_threads=False)
    own = ids.take(pc.index_in(table[name].cast(pa.string()), labels))
    return table.drop_columns(name).append_column(name, own).to_pandas(ignore_metadata=True)
