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
from forecastle.io.readers.options import listed
from forecastle.io.readers.parquet import folder_types, is_plain_integer
from forecastle.io.readers.parse import joined_id
from forecastle.io.readers.recipe import Recipe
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
    ids: list[Hashable]  # the id column, or the columns of its parts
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
    id_column: Any,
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
    for given in filter(None, (source, known, static)):
        if lies_in(destination, given) or lies_in(given, destination):
            raise ValueError(f'The destination "{destination}" overlaps the input "{given}".')
    with _dataset(source) as (dataset, files):
        ids = _id_columns(dataset.schema.names, id_column, fitted.validator.recipe)
    numbered = _numbered_keys(source, files, ids, forecaster.fitted.history)
    partitions = []
    for name, keys in files.items():
        output = destination / (name or source.name)
        if (labels := _labels_of(output)) is not None and _SIGNATURE not in labels:
            raise ValueError(
                f'"{output}" exists and is not a forecast. Choose another destination.'
            )
        keys = {key: int(text) if text and numbered[key] else text for key, text in keys.items()}
        signature = (labels or {}).get(_SIGNATURE)
        partitions.append(Partition(source / name if name else source, keys, output, signature))
    _refuse_split_series(partitions, ids)

    context = [fitted.stamp, fitted.best, ids, timestamp_column, _digests(known), _digests(static)]
    run = Run(share, ids, timestamp_column, known, static, _text_digest(str(source)), repr(context))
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


def _numbered_keys(
    source: Place, files: dict[str, dict[Any, Any]], ids: list[Hashable], history: Panel | None
) -> dict[Any, bool]:
    """Return whether each key in the folder names holds numbers, as ``fit`` would read it.

    A folder's name does not say whether the id 1 is a number, so the fitted ids decide that.
    """
    numbered: dict[Any, bool] = {k: v != pa.string() for k, v in folder_types(source).items()}
    if len(ids) == 1 and history is not None and history.ids.dtype.kind in "iufO":
        names = filter(None, (keys.get(ids[0]) for keys in files.values()))
        numbered[ids[0]] = history.ids.dtype != object and all(map(is_plain_integer, names))
    return numbered


def _digests(path: Place | None) -> dict[str, str]:
    """Hash the content of each file. Its size and its date may stay the same when it changes."""
    if path is None:
        return {}
    with _dataset(path) as (_, files):
        return {name: _digest(path / name if name else path) for name in files}


def _digest(file: Place) -> str:
    with arrow_path(file) as (system, path), system.open_input_file(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _text_digest(text: str) -> bytes:
    return hashlib.sha256(os.fsencode(text)).hexdigest().encode()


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


def _id_columns(names: list[str], given: Any, recipe: Recipe | None = None) -> list[Hashable]:
    """Return the id columns that are given, or else those of the fit, or one with a usual name."""
    wanted = listed(given, names) if given else recipe.ids if recipe else ()
    if (found := [match_column(names, name) for name in wanted]) and None not in found:
        return found
    if named := columns.by_usual_name(names, columns.ID_NAMES):
        return [columns.only_candidate(named, "id", option("id_column"))]
    return [
        require_column(names, name, option("id_column")) for name in wanted or [columns.ITEM_ID]
    ]


def _read(partition: Partition, only: list[Hashable] | None = None) -> pa.Table:
    """Read a file, or ``only`` some of its columns, and add the values in its folder names."""
    with _opened(partition.path) as file:
        table = file.read(only, use_threads=False)
        rows = file.metadata.num_rows
    content = dict(zip(table.column_names, table.columns, strict=True))
    for key, value in partition.keys.items():
        content.setdefault(key, pa.repeat(value, rows))
    return pa.table(content)


def _distinct_ids(table: pa.Table, ids: list[Hashable]) -> pa.Array:
    """Return the id of each series in a table. The parts of an id are joined."""
    if len(ids) == 1:
        return pc.unique(table[ids[0]])
    parts = table.select(ids).to_pandas().drop_duplicates()
    return pa.array(map(joined_id, parts.itertuples(index=False)), pa.string())


def _refuse_split_series(partitions: list[Partition], ids: list[Hashable]) -> None:
    """Compare 64-bit digests of the ids, and look at the ids themselves only where those agree."""

    def ids_of(partition: Partition) -> np.ndarray:
        table, role = _read(partition, ids), f'id_column in "{partition.path.name}":'
        names = [require_column(table.column_names, name, role) for name in ids]
        return np.asarray(_distinct_ids(table, names).cast(pa.string()))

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
    # A file for each core keeps them all busy through reading and writing too.
    threads = run.share.threads if len(pending) >= run.share.threads else 1
    if threads > 1 or cluster is not None:
        run = replace(run, share=run.share.on_one_core())
    if cluster is None:
        yield from map_in_threads(partial(_forecast, run), pending, threads)
        return
    with dask.connect(cluster) as client:
        from distributed import as_completed

        shared = dask.share(client, run)
        tasks = [
            client.submit(_forecast_parcel, shared, dask.Parcel(each), pure=False)
            for each in pending
        ]
        try:
            for task in as_completed(tasks, loop=client.loop):
                yield task.result()
                task.release()  # or else Dask would run it again if its worker were lost
        finally:
            client.cancel(tasks)


def _forecast_parcel(run: dask.Parcel, partition: dask.Parcel) -> bool:
    return _forecast(run.content, partition.content)


def _forecast(run: Run, partition: Partition) -> bool:
    """Write the forecast of one file, unless it is there already. Return whether it was written."""
    # The file is hashed before it is read, so a change during the run is seen by the next run.
    signature = _text_digest(repr([run.context, partition.keys, _digest(partition.path)]))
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
    known, static = (
        None if path is None else _rows_of(path, table, run.ids) for path in (run.known, run.static)
    )
    rows = table.to_pandas(strings_to_categorical=True, use_threads=False)
    del table
    if static is None:
        static = static_columns(run.share.forecaster.fitted, rows, run.ids, without=run.ids)
    id_column = run.ids if len(run.ids) > 1 else run.ids[0]
    frame = TimeSeriesDataFrame(rows, static, id_column, run.timestamp_column)
    del rows
    if known is not None:
        known = TimeSeriesDataFrame(
            known,
            None,
            id_column if set(run.ids) <= set(known) else None,
            run.timestamp_column if run.timestamp_column in known else None,
        )
    forecast = run.share.forecast(frame, known)
    if len(run.ids) == 1:
        return forecast
    parts = pd.DataFrame(frame.static_features)[run.ids].astype(object)
    return forecast.join(parts.where(parts != "", None), on=columns.ITEM_ID, rsuffix="_")


def _rows_of(path: Place, history: pa.Table, ids: list[Hashable]) -> pd.DataFrame:
    """Read the rows of the series in ``history``. Ids are matched as text, and get its types.

    The dataset may have some of the id columns, such as the shop alone, or a whole id instead.
    """
    with _dataset(path) as (dataset, _):
        names = dataset.schema.names
        wanted = {
            name: pc.unique(history[part])
            for part in ids
            if (name := match_column(names, part)) is not None
        } or {_id_columns(names, ids)[0]: _distinct_ids(history, ids)}
        for name, values in wanted.items():
            dataset = dataset.filter(ds.field(name).cast("string").isin(values.cast("string")))
        table = dataset.to_table(use_threads=False)
    for name, values in wanted.items():
        positions = pc.index_in(table[name].cast("string"), values.cast("string"))
        table = table.drop_columns(name).append_column(name, values.take(positions))
    return table.to_pandas(ignore_metadata=True)
