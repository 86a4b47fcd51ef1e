"""The public table type."""

from __future__ import annotations

import html
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from forecastle import log
from forecastle.core.panel import spans
from forecastle.core.timeaxis import iso
from forecastle.errors import DataError, check_count, some
from forecastle.io import indexing, resampling
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.frequency import infer_axis, irregular_error
from forecastle.io.incomplete import partial_periods
from forecastle.io.indexing import INDEX_NAMES, Rows
from forecastle.io.order_lines.totals import Source
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.recipe import Recipe, for_future
from forecastle.io.reading import read
from forecastle.io.static import read_static_features

Path = str | os.PathLike[str]
Columns = Hashable | Sequence[Hashable] | None


@dataclass(frozen=True, eq=False)
class Provenance:
    """How a frame came about."""

    notes: tuple[str, ...] = ()  # repairs and choices made while the data was read
    partial: pd.DataFrame | None = None  # rows that hold the total of only part of their period
    recipe: Recipe | None = None
    source: Source | None = None  # if it was summed from order lines


class TimeSeriesDataFrame(pd.DataFrame):
    """A pandas DataFrame of many series, indexed by ``(item_id, timestamp)``.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table in long form, a path, or a list of GluonTS entries.
    static_features
        A table or a path with one row per series.
    id_column, timestamp_column
        A column, or a list of those that together make the id or the time. If not given, they are
        found by their usual names, or as the only ones that fit.
    num_cpus
        Has no effect, here or in any method, since no worker processes are needed.
    duplicates : {"sum", "mean", "last", "error"}, optional
        How to merge rows that repeat a timestamp. Left in place, they are refused by ``fit``.
    """

    ITEMID, TIMESTAMP = indexing.INDEX_NAMES

    _metadata = ["_static", "_provenance"]  # noqa: RUF012  (pandas reads this class attribute)
    _static: pd.DataFrame | None = None
    _provenance = Provenance()
    _notes = property(lambda self: self._provenance.notes)

    def __init__(
        self,
        data: Any,
        static_features: Any = None,
        id_column: Columns = None,
        timestamp_column: Columns = None,
        num_cpus: int | None = None,
        *,
        duplicates: str | None = None,
    ) -> None:
        options = ReadOptions(id_column, timestamp_column, duplicates=duplicates)
        frame = read_frame(data, options, static_features)
        super().__init__(pd.DataFrame(frame).copy(deep=False))
        self._static, self._provenance = frame._static, frame._provenance

    @property
    def _constructor(self) -> Any:
        return _rewrap

    def _constructor_from_mgr(self, mgr: Any, axes: Any) -> pd.DataFrame:
        return _rewrap(pd.DataFrame._from_mgr(mgr, axes=axes))

    def __finalize__(self, other: Any, method: str | None = None, **kwargs: Any) -> Any:
        super().__finalize__(other, method=method, **kwargs)
        others = other.objs if method == "concat" else []
        parts = [getattr(each, "_static", None) for each in others]
        if tables := [part for part in parts if part is not None]:
            static = pd.concat(tables)
            self._static = static[~static.index.duplicated()]
        marks = [getattr(each, "_provenance", Provenance()).partial for each in others]
        if tables := [part for part in marks if part is not None]:
            partial = pd.concat(tables)
            self._provenance = Provenance(partial=partial[~partial.index.duplicated(keep="last")])
        return self

    @classmethod
    def from_data_frame(
        cls,
        df: Any,
        id_column: Columns = None,
        timestamp_column: Columns = None,
        static_features_df: Any = None,
        *,
        duplicates: str | None = None,
    ) -> TimeSeriesDataFrame:
        """Build from a long table, with one row per series and timestamp."""
        return cls(df, static_features_df, id_column, timestamp_column, duplicates=duplicates)

    @classmethod
    def from_path(
        cls,
        path: Path,
        id_column: Columns = None,
        timestamp_column: Columns = None,
        static_features_path: Path | None = None,
        *,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
        na_values: Sequence[object] | None = None,
        layout: str | None = None,
        duplicates: str = "error",
        time_format: str | None = None,
        table: str | int | None = None,
        keep_totals: bool = False,
        separator: str | None = None,
        data_row: int | None = None,
    ) -> TimeSeriesDataFrame:
        """Read a CSV, Parquet, Excel or .tsf file, long or wide, plain or in a gzip or zip archive.

        The keywords are needed only where the file is ambiguous; the error then names the one.

        Parameters
        ----------
        dayfirst
            Whether 01/02/2024 is the first of February.
        decimal : {".", ","}, optional
        encoding
            A Python codec name, such as "cp1250".
        sheet
            The name or position of a workbook's sheet, or "*" to join all that hold series.
        na_values
            More spellings or numbers that mean "missing".
        layout : {"long", "wide"}, optional
        duplicates : {"error", "sum", "mean", "last"}
        time_format
            A pattern for ``strptime``, or a name such as "yyyyww", "fiscal" or "steps".
        table
            The name of a file in an archive, or the number of a table in a file, from 1.
        keep_totals
            Whether a row or column of a wide table stays though it sums up the others.
        separator
            The character between the cells, or "spaces" for columns that are lined up.
        data_row
            The line or row on which the data begins, from 1. The names are taken from above it.
        """
        names = {field.name for field in fields(ReadOptions)}
        options = {name: value for name, value in locals().items() if name in names}
        return read_frame(path, ReadOptions(**options), static_features_path)

    @classmethod
    def from_transactions(
        cls,
        table_or_path: Any,
        freq: Any,
        id_column: Columns = None,
        timestamp_column: Columns = None,
        *,
        target: Hashable | None = None,
        aggregate: str = "sum",
        known_covariates_names: Sequence[Hashable] = (),
        **reading: Any,
    ) -> TimeSeriesDataFrame:
        """Totals for each period, from order lines or events.

        A series runs from its first row to the table's last date. A first or last period that the
        table covers only in part is left out, with a note.

        Parameters
        ----------
        freq
            A pandas frequency.
        id_column
            An empty list makes one series of all rows.
        target
            The column to aggregate. By default, all that hold numbers.
        aggregate : {"sum", "mean", "count", "last"}
            A period without rows is 0 for a sum or a count, and else missing.
        known_covariates_names
            Columns that get their mean, or their latest label, whatever ``aggregate`` is. A
            period without rows gets an earlier value. Any other column that never changes within
            a series becomes a static feature.
        **reading
            The keywords of ``from_path``.
        """
        wanted = {"aggregate": aggregate, "freq": freq, "known": tuple(known_covariates_names)}
        options = ReadOptions(id_column, timestamp_column, target=target, **wanted, **reading)
        return read_frame(table_or_path, options)

    @classmethod
    def from_wide(
        cls, df: Any, id_column: Columns = None, timestamp_column: Columns = None
    ) -> TimeSeriesDataFrame:
        """Build from a table with one column per series, or with one column per period."""
        return read_frame(df, ReadOptions(id_column, timestamp_column, layout="wide"))

    @classmethod
    def from_pickle(cls, filepath_or_buffer: Any) -> TimeSeriesDataFrame:
        """Read what ``to_pickle`` wrote. A pickle can run code, so open only your own."""
        return cls(pd.read_pickle(filepath_or_buffer))

    @classmethod
    def from_iterable_dataset(
        cls, iterable_dataset: Iterable[Mapping[str, Any]], num_cpus: int | None = None
    ) -> TimeSeriesDataFrame:
        """Build from GluonTS entries, each with a ``target`` and a ``start`` period."""
        return cls(iter(iterable_dataset))

    @property
    def item_ids(self) -> pd.Index:
        """The ids, in order of first appearance."""
        return self.index.levels[0].take(pd.unique(self.index.codes[0])).rename(ITEM_ID)

    @property
    def num_items(self) -> int:
        return len(self.item_ids)

    @property
    def static_features(self) -> pd.DataFrame | None:
        """One row per series, in the order of ``item_ids``."""
        if self._static is None or not indexing.is_indexed(self):
            return self._static
        if not self._static.index.equals(ids := self.item_ids):
            self._static = self._static.reindex(ids)
        return self._static

    @static_features.setter
    def static_features(self, value: Any) -> None:
        self._static = None if value is None else _static_for(self, value, ReadOptions())

    @property
    def provenance(self) -> Provenance:
        """How the frame was read. The fields of this record may change in any release."""
        return self._provenance

    @property
    def freq(self) -> str | None:
        """The pandas alias of the dominant step, or None if the timestamps are irregular."""
        return self.infer_frequency()

    def infer_frequency(
        self, num_items: int | None = None, raise_if_irregular: bool = False
    ) -> str | None:
        """Infer the frequency from all series, or the first ``num_items``. Gaps are allowed."""
        rows = Rows.of(self.index).pattern
        bounds = rows.bounds if num_items is None else rows.bounds[: num_items + 1]
        stamps = rows.stamps[: bounds[-1]]
        if (found := infer_axis(stamps, bounds)) is not None:
            return found[0].freq(found[1].ticks[0], found[1].anchors[0])
        if raise_if_irregular:
            raise irregular_error(stamps, bounds)
        return None

    def num_timesteps_per_item(self) -> pd.Series:
        rows = Rows.of(self.index)
        return pd.Series(rows.lengths, index=rows.ids)

    def __repr__(self) -> str:
        return "\n".join(filter(None, [super().__repr__(), self._overview()]))

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"{table}<p>{html.escape(self._overview())}</p>"

    def _overview(self) -> str:
        if self.empty or self.index.names != list(INDEX_NAMES):
            return ""
        times, static = self.index.get_level_values(1), self.static_features
        features = "" if static is None else f", with the static features {some(static.columns)}"
        return f"{self.num_items:,} series from {iso(times.min())} to {iso(times.max())}{features}"

    def get_indptr(self) -> np.ndarray:
        """Return the row at which each series begins, and the last one ends, in a sorted frame."""
        return np.append(0, self.num_timesteps_per_item().cumsum())

    def to_polars(self) -> Any:
        """Return the rows as a polars DataFrame, with the id and the time as its first columns."""
        import polars

        return polars.from_pandas(indexing.with_one_type_per_column(self.reset_index()))

    def to_nixtla(self, model: str = "Forecastle") -> pd.DataFrame:
        """Return the rows as a plain table with the column names of Nixtla's libraries.

        Parameters
        ----------
        model
            The name for a forecast's column "mean", which also begins those of its quantiles.

        Returns
        -------
        pandas.DataFrame
            It has "unique_id" and "ds", and "y" in place of a history's "target". The quantiles
            0.1, 0.5 and 0.9 become "Forecastle-lo-80", "Forecastle-median" and "Forecastle-hi-80".

        Examples
        --------
        >>> rows = pd.DataFrame({"item_id": "tea", "timestamp": pd.date_range("2024", periods=2)})
        >>> list(TimeSeriesDataFrame(rows.assign(**{"mean": 5, "0.9": 7})).to_nixtla())
        ['unique_id', 'ds', 'Forecastle', 'Forecastle-hi-80']
        """
        from forecastle.io.nixtla import with_nixtla_names

        return with_nixtla_names(self.reset_index(), model)

    def like(self, table: Any) -> Any:
        """Return the rows in the form of another table, such as the one that was forecast.

        Parameters
        ----------
        table
            A pandas, polars or Arrow table.

        Returns
        -------
        pandas.DataFrame, polars.DataFrame or pyarrow.Table
            It is of the same library, with the id and the time as columns. If the table has the
            columns "unique_id" and "ds", it has the names of ``to_nixtla``.

        Examples
        --------
        >>> import pyarrow
        >>> given = pyarrow.table({"unique_id": ["tea"] * 2, "ds": [1, 2], "y": [4, 6]})
        >>> TimeSeriesDataFrame(given).like(given).column_names
        ['unique_id', 'ds', 'y']
        """
        is_nixtla = {"unique_id", "ds"} <= set(getattr(table, "column_names", table.columns))
        rows = self.to_nixtla() if is_nixtla else self.reset_index()
        if isinstance(table, pd.DataFrame):
            return rows
        rows = indexing.with_one_type_per_column(rows)
        if isinstance(table, pa.Table):
            return pa.Table.from_pandas(rows)
        import polars

        return polars.from_pandas(rows)

    def to_data_frame(self) -> pd.DataFrame:
        """Return the same rows and index as a plain DataFrame."""
        return pd.DataFrame(self)

    def copy(self, deep: bool = True) -> TimeSeriesDataFrame:
        copied = super().copy(deep=deep)
        if deep and self._static is not None and isinstance(copied, TimeSeriesDataFrame):
            copied._static = self._static.copy()
        return copied

    def reset_index(self, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("inplace"):
            return super().reset_index(*args, **kwargs)
        return self.to_data_frame().reset_index(*args, **kwargs).__finalize__(self)

    def slice_by_timestep(
        self, start_index: int | None = None, end_index: int | None = None
    ) -> TimeSeriesDataFrame:
        """Take ``[start_index:end_index]`` of each series, by Python's slicing rules."""
        rows = Rows.of(self.index)

        def position(index: int | None, default: np.ndarray | int) -> np.ndarray:
            if index is not None and not isinstance(index, int | np.integer):
                raise ValueError(f"A slice takes whole numbers or None, got {index!r}.")
            at = default if index is None else index + (index < 0) * rows.lengths
            return np.clip(at, 0, rows.lengths)

        start, end = position(start_index, 0), position(end_index, rows.lengths)
        chosen = spans(rows.bounds[:-1] + start, np.maximum(end - start, 0))
        return self.take(np.arange(len(self))[rows.order][chosen]).copy()

    def slice_by_time(self, start_time: Any, end_time: Any) -> TimeSeriesDataFrame:
        """Keep the rows from ``start_time`` up to, but not including, ``end_time``."""
        if pd.Timestamp(end_time) < pd.Timestamp(start_time):
            raise ValueError(f"end_time ({end_time}) is before start_time ({start_time}).")
        stamps = self.index.get_level_values(TIMESTAMP)
        return self[(stamps >= start_time) & (stamps < end_time)].copy()

    def split_by_time(self, cutoff_time: Any) -> tuple[TimeSeriesDataFrame, TimeSeriesDataFrame]:
        """Return the rows before ``cutoff_time``, and the rest."""
        before = self.index.get_level_values(TIMESTAMP) < cutoff_time
        return self[before].copy(), self[~before].copy()

    def train_test_split(
        self, prediction_length: int, end_index: int | None = None, suffix: str | None = None
    ) -> tuple[TimeSeriesDataFrame, TimeSeriesDataFrame]:
        """Return the series without their last ``prediction_length`` rows, and the full series."""
        full = self.slice_by_timestep(None, end_index)
        if suffix is not None:
            static = full.static_features
            full.index = full.index.set_levels(full.index.levels[0].astype(str) + suffix, level=0)
            full._static = None if static is None else static.set_axis(full.item_ids)
        return full.slice_by_timestep(
            None, -check_count("prediction_length", prediction_length)
        ), full

    def get_model_inputs_for_scoring(
        self, prediction_length: int, known_covariates_names: Sequence[str] | None = None
    ) -> tuple[TimeSeriesDataFrame, TimeSeriesDataFrame | None]:
        """Return the history before the last horizon, and that horizon's known covariates."""
        history = self.train_test_split(prediction_length)[0]
        if not known_covariates_names:
            return history, None
        return history, self.slice_by_timestep(-prediction_length)[list(known_covariates_names)]

    def fill_missing_values(self, method: str = "auto", value: float = 0.0) -> TimeSeriesDataFrame:
        """Fill by "auto" (forward, then back), "ffill", "bfill", "constant" or "interpolate"."""
        return self.holding(resampling.fill_missing(self._sorted(), method, value))

    def convert_frequency(
        self,
        freq: Any,
        agg_numeric: Any = "mean",
        agg_categorical: Any = "first",
        num_cpus: int | None = None,
        chunk_size: int | None = None,
        **kwargs: Any,
    ) -> TimeSeriesDataFrame:
        """Aggregate each series into regular periods. Empty periods become missing values.

        A predictor leaves out a first or last period of which only a part was summed here.
        Further keywords, such as ``closed``, ``label``, ``origin`` and ``offset``, are those of
        ``pandas.DataFrame.resample``.
        """
        if not len(self):
            raise DataError("The data has no rows.")
        table = self._sorted()
        resampled = resampling.resample(table, freq, agg_numeric, agg_categorical, **kwargs)
        sums = agg_numeric in ("sum", "count", "size", sum, np.sum, np.nansum)
        partial = partial_periods(table, resampled, freq, **kwargs) if sums else None
        return self.holding(resampled, partial=partial)

    def _sorted(self) -> pd.DataFrame:
        return self.to_data_frame().iloc[Rows.of(self.index).order]

    def holding(self, table: pd.DataFrame, **changes: Any) -> TimeSeriesDataFrame:
        """Return other indexed rows with this frame's static features and ``provenance``.

        The ``changes`` replace fields of the provenance. The table is not checked.
        """
        return wrap(table, self._static, replace(self._provenance, **changes))


def wrap(
    table: pd.DataFrame,
    static: pd.DataFrame | None = None,
    provenance: Provenance | None = None,
) -> TimeSeriesDataFrame:
    """Dress a table that is known to be properly indexed, without checking it again."""
    frame = TimeSeriesDataFrame._from_mgr(table._mgr, axes=table._mgr.axes)
    frame._static, frame._provenance = static, provenance or Provenance()
    return frame


def _rewrap(*args: Any, **kwargs: Any) -> pd.DataFrame:
    """The result of a pandas operation keeps the type only if it keeps the index."""
    table = pd.DataFrame(*args, **kwargs)
    return wrap(table) if indexing.is_indexed(table) else table


def read_frame(source: Any, options: ReadOptions, static: Any = None) -> TimeSeriesDataFrame:
    """Read a table or a file. A frame that is read again keeps what is known of it."""
    with log.collect_notes() as notes:
        found = read(source, options)
        earlier, own = Provenance(recipe=found.recipe), found.static
        if isinstance(source, TimeSeriesDataFrame):
            earlier, own = source.provenance, source._static if own is None else own
        frame = wrap(found.table.copy(deep=False), own, earlier)
        if static is not None:
            frame._static = _static_for(frame, static, options)
    noted = tuple(dict.fromkeys([*earlier.notes, *notes]))
    frame._provenance = replace(earlier, notes=noted, source=found.source or earlier.source)
    return frame


def _static_for(frame: TimeSeriesDataFrame, given: Any, options: ReadOptions) -> pd.DataFrame:
    recipe = frame._provenance.recipe
    return read_static_features(given, frame.item_ids, frame._static, recipe, options)


def as_frame(
    data: Any,
    target: Hashable = TARGET,
    known: Sequence[Hashable] = (),
    recipe: Recipe | None = None,
    companions: Sequence[Hashable] = (),
) -> TimeSeriesDataFrame:
    """Accept whatever a data argument may be. The column names help to tell long from wide."""
    if isinstance(data, TimeSeriesDataFrame):
        recipe = for_future(recipe)  # it has been aggregated already
    return read_frame(
        data, ReadOptions(target=target, known=known, companions=companions, remembered=recipe)
    )
