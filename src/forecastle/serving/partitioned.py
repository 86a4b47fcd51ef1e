"""Forecast a Parquet dataset one file at a time, so that it need not fit in memory."""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from forecastle import log
from forecastle.atomic import replacing
from forecastle.automl.executors import cluster as dask
from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError, option
from forecastle.io import columns
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.requests import Call

_SIGNATURE, _SOURCE = b"forecastle.signature", b"forecastle.source"


@dataclass(frozen=True)
class Partition:
    path: Path
    keys: dict[str, Any]  # from folder names such as region=north
    output: Path
    signature: bytes  # of everything that its forecast depends on


@dataclass(frozen=True)
class Run:
    forecaster: Forecaster
    id_column: Hashable
    timestamp_column: Hashable | None
    known: Path | None
    static: Path | None
    source: bytes  # a digest of its path


def predict_partitioned(
    forecaster: Forecaster,
    source: Path,
    destination: Path,
    *,
    known: Path | None,
    static: Path | None,
    model: str | None,
    id_column: Hashable | None,
    timestamp_column: Hashable | None,
    cluster: Any,
) -> list[Path]:
    fitted = forecaster.fitted.slimmed(model)
    if fitted.settings.hierarchy is not None:
        raise ValueError("A hierarchy needs all of its series at once, so use predict.")
    if fitted.validator.given_known and known is None:
        raise DataError(f"Pass {option('known_covariates')}: Parquet with the future rows.")
    for given in filter(None, (source, known, static)):
        if destination.is_relative_to(given) or given.is_relative_to(destination):
            raise ValueError(f'The destination "{destination}" overlaps the input "{given}".')
    dataset = _dataset(source)
    context = [
        fitted.stamp,
        fitted.best,
        *(_version(_dataset(p).files) for p in (known, static) if p),
    ]
    partitions = [
        _partition(each, source, destination, context) for each in dataset.get_fragments()
    ]
    run = Run(
        Forecaster(fitted),
        _id_column(dataset, id_column),
        timestamp_column,
        known,
        static,
        hashlib.sha256(os.fsencode(source)).hexdigest().encode(),
    )
    _refuse_split_series(partitions, run.id_column)

    pending = [each for each in partitions if _signature_of(each.output) != each.signature]
    log.info(
        f"Forecasting the {len(pending):,} of {len(partitions):,} partitions that are not done."
    )
    with log.progress("Forecasting", len(pending)) as advance:
        for _ in _forecast_all(run, pending, cluster):
            advance()
    outputs = [each.output for each in partitions]
    _remove_orphans(destination, set(outputs), run.source)
    return outputs


def _remove_orphans(destination: Path, outputs: set[Path], source: bytes) -> None:
    """The forecasts of files that this source no longer has. Nothing else is touched."""
    others = [path for path in destination.rglob("*") if path.is_file() and path not in outputs]
    if orphans := [path for path in others if _signature_of(path, _SOURCE) == source]:
        log.info(f"Removing {len(orphans):,} forecasts whose input is gone.")
    for path in orphans:
        path.unlink()


def _dataset(path: Path) -> ds.Dataset:
    if not path.exists():
        raise FileNotFoundError(f'There is no file or folder "{path}".')
    # Values in folder names stay text, so that the id 007 does not become 7.
    inside = [] if path.is_file() else path.rglob("*=*")
    keys = dict.fromkeys(each.name.partition("=")[0] for each in inside if each.is_dir())
    partitioning = ds.partitioning(pa.schema([(key, pa.string()) for key in keys]), flavor="hive")
    try:
        dataset = ds.dataset(path, format="parquet", partitioning=partitioning)
    except pa.ArrowException as error:
        raise DataError(f'"{path}" is not a Parquet dataset: {error}') from None
    if not dataset.files:
        raise DataError(f'"{path}" holds no Parquet files.')
    return dataset


def _version(files: list[str]) -> list[tuple[int, int]]:
    return [(stat.st_size, stat.st_mtime_ns) for stat in map(os.stat, files)]


def _partition(fragment: Any, source: Path, destination: Path, context: list[Any]) -> Partition:
    path = Path(fragment.path)
    output = destination / (path.name if path == source else path.relative_to(source))
    signature = hashlib.sha256(repr([context, _version([fragment.path])]).encode()).hexdigest()
    if (
        output.exists()
        and _signature_of(output) is None
        and output.stat().st_size
        and _is_parquet(output)
    ):
        raise ValueError(f'"{output}" exists and is not a forecast. Choose another destination.')
    return Partition(
        path, ds.get_partition_keys(fragment.partition_expression), output, signature.encode()
    )


def _is_parquet(path: Path) -> bool:
    with contextlib.suppress(pa.ArrowException, OSError):
        return bool(pq.read_metadata(path).num_columns)
    return False


def _signature_of(output: Path, key: bytes = _SIGNATURE) -> bytes | None:
    with contextlib.suppress(pa.ArrowException, OSError):
        return (pq.read_schema(output).metadata or {}).get(key)
    return None


def _id_column(dataset: ds.Dataset, given: Hashable | None) -> Hashable:
    names = dataset.schema.names
    if given is not None and (found := match_column(names, given)) is not None:
        return found
    if not (named := columns.by_usual_name(names, columns.ID_NAMES)):
        return require_column(names, given or columns.ITEM_ID, option("id_column"))
    return columns.only_candidate(named, "id", option("id_column"))


def _read(partition: Partition, only: Hashable | None = None) -> pa.Table:
    try:
        with pq.ParquetFile(partition.path) as file:
            table = file.read(None if only is None else [only], use_threads=False)
            rows = file.metadata.num_rows
    except (pa.ArrowException, OSError) as error:
        raise DataError(f'"{partition.path}" is not readable as Parquet: {error}') from None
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
        seen: dict[str, Path] = {}
        for partition, own in zip(partitions, digests, strict=True):
            for item in ids_of(partition)[own == digest] if digest in own else ():
                if seen.setdefault(item, partition.path) != partition.path:
                    raise DataError(
                        f'Series "{item}" is split between "{seen[item]}" and "{partition.path}". '
                        "Partition the data by series, so that each lies whole in one file."
                    )


def _forecast_all(run: Run, pending: list[Partition], cluster: Any) -> Iterator[None]:
    if cluster is None or not pending:
        for partition in pending:
            _forecast(dask.Parcel(run), dask.Parcel(partition))
            yield
        return
    with dask.connect(cluster) as client:
        from distributed import as_completed

        one_thread = run.forecaster.fitted.running_on(1, run.forecaster.fitted.settings.device)
        shared = dask.share(client, replace(run, forecaster=Forecaster(one_thread)))
        tasks = [
            client.submit(_forecast, shared, dask.Parcel(each), pure=False) for each in pending
        ]
        try:
            for task in as_completed(tasks, loop=client.loop):
                yield task.result()
        finally:
            client.cancel(tasks)


def _forecast(shared: dask.Parcel, parcel: dask.Parcel) -> None:
    run, partition = shared.content, parcel.content
    try:
        with log.verbosity(min(log.current_verbosity(), 1)):
            table = pa.Table.from_pandas(
                _forecast_table(run, _read(partition)), preserve_index=False
            )
    except DataError as error:
        raise DataError(f'In "{partition.path}": {error}') from None
    # A value in a folder's name must not be a column too, or the result could not be read whole.
    table = table.drop_columns([key for key in partition.keys if key in table.column_names])
    partition.output.parent.mkdir(parents=True, exist_ok=True)
    with replacing(partition.output) as temporary:
        pq.write_table(
            table.replace_schema_metadata({_SIGNATURE: partition.signature, _SOURCE: run.source}),
            temporary,
        )


def _forecast_table(run: Run, table: pa.Table) -> pd.DataFrame:
    fitted = run.forecaster.fitted
    if not table.num_rows:
        return pd.DataFrame()
    ids = pc.unique(table[run.id_column])
    rows = table.to_pandas(strings_to_categorical=True, use_threads=False)
    del table
    static = None
    if run.static is not None:
        static = _rows_of(run.static, ids, run.id_column)
    elif names := fitted.validator.schema.names("static"):
        held = [require_column(rows.columns, name, "static feature") for name in names]
        static = rows.drop_duplicates(run.id_column)[[run.id_column, *held]]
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
    call = Call.of(run.forecaster, frame, known)
    del frame
    return call.forecast_table(use_cache=False).reset_index()


def _rows_of(path: Path, ids: pa.Array, id_column: Hashable) -> pd.DataFrame:
    dataset = _dataset(path)
    wanted = ds.field(_id_column(dataset, id_column)).cast(pa.string()).isin(ids.cast(pa.string()))
    return dataset.to_table(filter=wanted, use_threads=False).to_pandas(ignore_metadata=True)
