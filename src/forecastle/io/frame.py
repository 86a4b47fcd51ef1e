"""The public table type."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core.panel import spans
from forecastle.core.timeaxis import iso
from forecastle.errors import DataError, check_count, some
from forecastle.io import export, indexing, resampling
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.export import Table
from forecastle.io.frequency import infer_axis, irregular_error
from forecastle.io.indexing import INDEX_NAMES, Rows
from forecastle.io.order_lines.totals import Source
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.recipe import Recipe, for_future
from forecastle.io.reading import read
from forecastle.io.static import read_static_features

if TYPE_CHECKING:
    import polars

Path = str | os.PathLike[str]
Frequency: TypeAlias = str | pd.DateOffset
Time: TypeAlias = pd.Timestamp | str | int
Aggregation = str | Callable[[pd.Series], object]
Columns = Hashable | Sequence[Hashable] | None


@dataclass(frozen=True, eq=False)
class Provenance:
    """How a frame was read."""

    notes: tuple[str, ...] = ()  # repairs and choices made while the data was read
    partial: pd.DataFrame | None = None  # rows that hold the total of only part of their period
    recipe: Recipe | None = None
    source: Source | None = None  # if it was summed from order lines


class TimeSeriesDataFrame(pd.DataFrame):
    """A pandas DataFrame of many series, indexed by ``(item_id, timestamp)``.

    Every method of pandas works on it. A result that keeps the index is again a
    ``TimeSeriesDataFrame``, with the same static features.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table with a row for each series and time, the path of a file, or
        a list of GluonTS entries.
    static_features
        A table or a file with one row for each series.
    id_column, timestamp_column
        The column that holds the id or the time, or a list of columns that make it up. By
        default, it is found by its name or by its values.
    num_cpus
        Ignored, here and in every method. It is accepted for scripts written for AutoGluon.
    duplicates : {"sum", "mean", "last", "error"}, optional
        How to merge rows that repeat a timestamp. By default they stay, and ``fit`` refuses them.

    Raises
    ------
    DataError
        If the ids or the times cannot be found or read. The message names the argument that helps.

    Examples
    --------
    >>> rows = pd.DataFrame({"shop": "north", "day": ["2024-01-01", "2024-01-02"], "sold": [3, 5]})
    >>> data = TimeSeriesDataFrame(rows, id_column="shop", timestamp_column="day")
    >>> data.loc["north"]["sold"].tolist()
    [3, 5]
    """

    ITEMID, TIMESTAMP = INDEX_NAMES

    _metadata = ["_static", "_provenance"]  # noqa: RUF012  (pandas reads this class attribute)
    _static: pd.DataFrame | None = None
    _provenance = Provenance()

    def __init__(
        self,
        data: Table | Path | Iterable[Mapping[str, Any]],
        static_features: Table | Path | None = None,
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
        if method == "concat":
            frames = [part for part in other.objs if isinstance(part, TimeSeriesDataFrame)]
            self._static = _joined([frame._static for frame in frames], "first")
            partial = _joined([frame._provenance.partial for frame in frames], "last")
            self._provenance = Provenance(partial=partial)
        return self

    @classmethod
    def from_data_frame(
        cls,
        df: Table,
        id_column: Columns = None,
        timestamp_column: Columns = None,
        static_features_df: Table | None = None,
        *,
        duplicates: str | None = None,
    ) -> TimeSeriesDataFrame:
        """Build a frame from a long table, which has a row for each series and time.

        Parameters
        ----------
        df
            A pandas, polars or Arrow table.
        id_column, timestamp_column
            The column that holds the id or the time, or a list of columns that make it up. By
            default, it is found by its name or by its values.
        static_features_df
            A table with one row for each series.
        duplicates : {"sum", "mean", "last", "error"}, optional
            How to merge rows that repeat a timestamp. Otherwise, ``fit`` refuses them.

        Returns
        -------
        TimeSeriesDataFrame
            The rows, with each series sorted by time.

        Raises
        ------
        DataError
            If the ids or the times cannot be found or read.

        Examples
        --------
        >>> rows = pd.DataFrame({"sku": "tea", "date": ["2024-01-01"] * 2, "target": [3, 5]})
        >>> TimeSeriesDataFrame.from_data_frame(rows, duplicates="sum")["target"].tolist()
        [8]
        """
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
        """Read a CSV, Parquet, Excel, JSON or .tsf file, or a table of a database.

        A file may be long or wide, and may be packed by gzip or zip. The keyword arguments are
        needed only where it is ambiguous, and the error then names the one to pass.

        Parameters
        ----------
        path
            A file, a folder of Parquet files, or the URL of an object store or of a database.
        id_column, timestamp_column
            The column that holds the id or the time, or a list of columns that make it up. By
            default, it is found by its name or by its values.
        static_features_path
            A file with one row for each series.
        dayfirst
            Whether 01/02/2024 is the first of February.
        decimal : {".", ","}, optional
            The decimal mark.
        encoding
            The name of a Python codec, such as "cp1250".
        sheet
            The name or position of a workbook's sheet, or "*" to join all that hold series.
        na_values
            Further texts or numbers that stand for a missing value.
        layout : {"long", "wide"}, optional
            Whether each row holds one value of one series, or the series or periods are columns.
        duplicates : {"error", "sum", "mean", "last"}
            How to merge rows that repeat a timestamp.
        time_format
            A pattern for ``strptime``, or a name such as "yyyyww", "fiscal" or "steps".
        table
            The name of a file in an archive, or the number of a table in a file, from 1.
        keep_totals
            Whether to keep a row or column of a wide table that is the sum of the others.
        separator
            The character between the cells, or "spaces" for columns that are lined up.
        data_row
            The line or row on which the data begins, from 1. The names are taken from above it.

        Returns
        -------
        TimeSeriesDataFrame
            The series of the file.

        Raises
        ------
        FileNotFoundError
            If there is no such file.
        DataError
            If the file cannot be read, or can be read in several ways.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "sales.csv")
        ...     _ = file.write_text("date;sales\\n30.01.2024;2,5\\n31.01.2024;4\\n")
        ...     TimeSeriesDataFrame.from_path(file)["sales"].tolist()
        [2.5, 4.0]
        """
        names = {field.name for field in fields(ReadOptions)}
        options = {name: value for name, value in locals().items() if name in names}
        return read_frame(path, ReadOptions(**options), static_features_path)

    @classmethod
    def from_transactions(
        cls,
        table_or_path: Table | Path,
        freq: Frequency,
        id_column: Columns = None,
        timestamp_column: Columns = None,
        *,
        target: Hashable | None = None,
        aggregate: str = "sum",
        known_covariates_names: Sequence[Hashable] = (),
        **reading: Any,
    ) -> TimeSeriesDataFrame:
        """Build a frame of totals for each period from order lines or events.

        A series runs from its first row to the table's last date. A first or last period that the
        table covers only in part is left out, with a note.

        Parameters
        ----------
        table_or_path
            A pandas, polars or Arrow table, or a file.
        freq
            The length of a period, as a pandas frequency such as "D" or "MS".
        id_column, timestamp_column
            The column that holds the id or the time, or a list of columns that make it up. By
            default, it is found by its name or by its values.
            An empty list as ``id_column`` makes one series of all rows.
        target
            The column to aggregate. By default, all numeric columns are aggregated.
        aggregate : {"sum", "mean", "count", "last"}
            A period without rows is 0 for a sum or a count, and is otherwise missing.
        known_covariates_names
            Columns that get their mean, or their latest label, whatever ``aggregate`` is. A
            period without rows gets an earlier value. Any other column that never changes within
            a series becomes a static feature.
        **reading
            The keyword arguments of ``from_path``.

        Returns
        -------
        TimeSeriesDataFrame
            A row for each series and period.

        Raises
        ------
        DataError
            If the table cannot be read, or would make too many periods.

        Examples
        --------
        >>> days = ["2024-03-01", "2024-03-01", "2024-03-03"]
        >>> orders = pd.DataFrame({"date": days, "product": "tea", "quantity": [2, 3, 4]})
        >>> TimeSeriesDataFrame.from_transactions(orders, "D")["quantity"].tolist()
        [5.0, 0.0, 4.0]
        """
        options = ReadOptions(
            id_column,
            timestamp_column,
            target=target,
            aggregate=aggregate,
            freq=freq,
            known=tuple(known_covariates_names),
            **reading,
        )
        return read_frame(table_or_path, options)

    @classmethod
    def from_wide(
        cls, df: Table, id_column: Columns = None, timestamp_column: Columns = None
    ) -> TimeSeriesDataFrame:
        """Build a frame from a table with one column for each series, or for each period.

        Parameters
        ----------
        df
            A pandas, polars or Arrow table.
        id_column
            The columns that name the rows, if the periods run across the top.
        timestamp_column
            The columns that hold the time, if it runs down the side. It may also be the index.

        Returns
        -------
        TimeSeriesDataFrame
            The values, in the column "target".

        Raises
        ------
        DataError
            If no dates or no numbers are found.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.loc["milk"]["target"].tolist()
        [4.0, 5.0, 6.0]
        """
        return read_frame(df, ReadOptions(id_column, timestamp_column, layout="wide"))

    @classmethod
    def from_pickle(cls, filepath_or_buffer: Path | IO[bytes]) -> TimeSeriesDataFrame:
        """Read a frame that ``to_pickle`` wrote. A pickle can run code, so open only your own.

        Parameters
        ----------
        filepath_or_buffer
            A path, or a file that is open for reading bytes.

        Returns
        -------
        TimeSeriesDataFrame
            The frame, with its static features.

        Examples
        --------
        >>> import io, pickle
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> TimeSeriesDataFrame.from_pickle(io.BytesIO(pickle.dumps(data))).equals(data)
        True
        """
        return cls(pd.read_pickle(filepath_or_buffer))

    @classmethod
    def from_iterable_dataset(
        cls, iterable_dataset: Iterable[Mapping[str, Any]], num_cpus: int | None = None
    ) -> TimeSeriesDataFrame:
        """Build a frame from a GluonTS data set.

        Parameters
        ----------
        iterable_dataset
            Dicts that each have a list of values as "target" and a ``pandas.Period`` as "start".
        num_cpus
            Ignored.

        Returns
        -------
        TimeSeriesDataFrame
            The series, whose ids are numbers from 0.

        Raises
        ------
        DataError
            If there is no entry, or if one lacks its target or its start.

        Examples
        --------
        >>> entries = [{"start": pd.Period("2024-01", "M"), "target": [3, 5, 4]}]
        >>> TimeSeriesDataFrame.from_iterable_dataset(entries).freq
        'MS'
        """
        return cls(iter(iterable_dataset))

    @property
    def item_ids(self) -> pd.Index:
        """The ids of the series, in order of first appearance."""
        return self.index.levels[0].take(pd.unique(self.index.codes[0])).rename(ITEM_ID)

    @property
    def num_items(self) -> int:
        """The number of series."""
        return len(self.item_ids)

    @property
    def static_features(self) -> pd.DataFrame | None:
        """A row for each of ``item_ids``, or None. A table or a path can be assigned to it."""
        if self._static is None or not indexing.is_indexed(self):
            return self._static
        if not self._static.index.equals(ids := self.item_ids):
            self._static = self._static.reindex(ids)
        return self._static

    @static_features.setter
    def static_features(self, value: Table | Path | None) -> None:
        self._static = None if value is None else _static_for(self, value, ReadOptions())

    @property
    def provenance(self) -> Provenance:
        """How the frame was read. The fields of this record may change in any release."""
        return self._provenance

    @property
    def freq(self) -> str | None:
        """The pandas alias of the usual step, or None if the timestamps are irregular."""
        return self.infer_frequency()

    def infer_frequency(
        self, num_items: int | None = None, raise_if_irregular: bool = False
    ) -> str | None:
        """Infer the frequency from the usual step between timestamps. Gaps are allowed.

        Parameters
        ----------
        num_items
            The number of series to look at. By default, all are used.
        raise_if_irregular
            Whether irregular timestamps raise an error.

        Returns
        -------
        str or None
            A pandas alias such as "D", or None if the timestamps are irregular.

        Raises
        ------
        DataError
            If the timestamps are irregular and ``raise_if_irregular`` is true.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.infer_frequency()
        'D'
        """
        rows = Rows.of(self.index).pattern
        bounds = rows.bounds if num_items is None else rows.bounds[: num_items + 1]
        stamps = rows.stamps[: bounds[-1]]
        if found := infer_axis(stamps, bounds):
            axis, placement = found
            return axis.freq(placement.ticks[0], placement.anchors[0])
        if raise_if_irregular:
            raise irregular_error(stamps, bounds)
        return None

    def num_timesteps_per_item(self) -> pd.Series:
        """Count the rows of each series.

        Returns
        -------
        pandas.Series
            The counts, indexed by id.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.num_timesteps_per_item().to_dict()
        {'tea': 3, 'milk': 3}
        """
        rows = Rows.of(self.index)
        return pd.Series(rows.lengths, index=rows.ids)

    def __repr__(self) -> str:
        return "\n".join(filter(None, [super().__repr__(), self._overview()]))

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"{table}<p>{html.escape(self._overview())}</p>"

    def _overview(self) -> str:
        if self.empty or self.index.names != INDEX_NAMES:
            return ""
        times, static = self.index.get_level_values(1), self.static_features
        features = "" if static is None else f", with the static features {some(static.columns)}"
        return f"{self.num_items:,} series from {iso(times.min())} to {iso(times.max())}{features}"

    def get_indptr(self) -> np.ndarray:
        """Find the row at which each series of a sorted frame begins.

        Returns
        -------
        numpy.ndarray
            Series ``i`` has the rows from entry ``i`` up to entry ``i + 1``.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.get_indptr().tolist()
        [0, 3, 6]
        """
        return Rows.of(self.index).bounds

    def to_polars(self) -> polars.DataFrame:
        """Return the rows as a polars table.

        Returns
        -------
        polars.DataFrame
            The id and the time are its first columns.

        Raises
        ------
        ImportError
            If polars is not installed.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.to_polars().columns
        ['item_id', 'timestamp', 'target']
        """
        return export.to_polars(self.reset_index())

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

    def like(self, table: Table) -> Table:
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
        rows = self.to_nixtla() if export.has_nixtla_names(table) else self.reset_index()
        return export.in_library_of(table, rows)

    def to_data_frame(self) -> pd.DataFrame:
        """Return the rows as a plain pandas table.

        Returns
        -------
        pandas.DataFrame
            It has the same index and shares the values, but has no static features.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> type(data.to_data_frame()).__name__
        'DataFrame'
        """
        return pd.DataFrame(self)

    def copy(self, deep: bool = True) -> TimeSeriesDataFrame:
        """Copy the frame, with its static features.

        Parameters
        ----------
        deep
            Whether the values are copied too, as in pandas.

        Returns
        -------
        TimeSeriesDataFrame
            The copy.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.copy().equals(data)
        True
        """
        copied = super().copy(deep=deep)
        if deep and self._static is not None and isinstance(copied, TimeSeriesDataFrame):
            copied._static = self._static.copy()
        return copied

    def reset_index(self, *args: Any, **kwargs: Any) -> Any:
        """Turn the id and the time into columns.

        Parameters
        ----------
        *args, **kwargs
            The arguments of ``pandas.DataFrame.reset_index``.

        Returns
        -------
        pandas.DataFrame
            A plain table, or None with ``inplace=True``.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> list(data.reset_index())
        ['item_id', 'timestamp', 'target']
        """
        if kwargs.get("inplace"):
            return super().reset_index(*args, **kwargs)
        return self.to_data_frame().reset_index(*args, **kwargs).__finalize__(self)

    def slice_by_timestep(
        self, start_index: int | None = None, end_index: int | None = None
    ) -> TimeSeriesDataFrame:
        """Take the rows ``[start_index:end_index]`` of each series, as Python slices a list.

        Parameters
        ----------
        start_index, end_index
            The first position to take, and the one to stop before. Negative ones count from the
            end of each series.

        Returns
        -------
        TimeSeriesDataFrame
            A copy of those rows.

        Raises
        ------
        ValueError
            If a position is neither a whole number nor None.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.slice_by_timestep(-1)["target"].tolist()
        [3.0, 6.0]
        """
        rows = Rows.of(self.index)

        def position(index: int | None, default: np.ndarray | int) -> np.ndarray:
            if index is not None and not isinstance(index, int | np.integer):
                raise ValueError(f"A slice takes whole numbers or None, got {index!r}.")
            at = default if index is None else index + (index < 0) * rows.lengths
            return np.clip(at, 0, rows.lengths)

        start, end = position(start_index, 0), position(end_index, rows.lengths)
        chosen = spans(rows.bounds[:-1] + start, np.maximum(end - start, 0))
        return self.take(np.arange(len(self))[rows.order][chosen]).copy()

    def slice_by_time(self, start_time: Time, end_time: Time) -> TimeSeriesDataFrame:
        """Take the rows of a range of time.

        Parameters
        ----------
        start_time, end_time
            The first time to take, and the one to stop before.

        Returns
        -------
        TimeSeriesDataFrame
            A copy of those rows.

        Raises
        ------
        ValueError
            If the range ends before it starts.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.slice_by_time("2024-01-02", "2024-01-03")["target"].tolist()
        [2.0, 5.0]
        """
        if pd.Timestamp(end_time) < pd.Timestamp(start_time):
            raise ValueError(f"end_time ({end_time}) is before start_time ({start_time}).")
        stamps = self.index.get_level_values(TIMESTAMP)
        return self[(stamps >= start_time) & (stamps < end_time)].copy()

    def split_by_time(self, cutoff_time: Time) -> tuple[TimeSeriesDataFrame, TimeSeriesDataFrame]:
        """Split all series at one time.

        Parameters
        ----------
        cutoff_time
            The first time of the second part.

        Returns
        -------
        before, after : TimeSeriesDataFrame
            The rows before that time, and the rest.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> before, after = data.split_by_time("2024-01-03")
        >>> len(before), len(after)
        (4, 2)
        """
        before = self.index.get_level_values(TIMESTAMP) < cutoff_time
        return self[before].copy(), self[~before].copy()

    def train_test_split(
        self, prediction_length: int, end_index: int | None = None, suffix: str | None = None
    ) -> tuple[TimeSeriesDataFrame, TimeSeriesDataFrame]:
        """Hold out the last steps of each series.

        Parameters
        ----------
        prediction_length
            The number of rows to hold out of each series.
        end_index
            If it is given, each series is first cut off before this position.
        suffix
            A text to append to every id.

        Returns
        -------
        train, test : TimeSeriesDataFrame
            The series without their last rows, and the whole series, which ``evaluate`` takes.

        Raises
        ------
        ValueError
            If ``prediction_length`` is not a positive whole number.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> train, test = data.train_test_split(1)
        >>> len(train), len(test)
        (4, 6)
        """
        full = self.slice_by_timestep(None, end_index)
        if suffix is not None:
            static = full.static_features
            full.index = full.index.set_levels(full.index.levels[0].astype(str) + suffix, level=0)
            full._static = None if static is None else static.set_axis(full.item_ids)
        end = -check_count("prediction_length", prediction_length)
        return full.slice_by_timestep(None, end), full

    def get_model_inputs_for_scoring(
        self, prediction_length: int, known_covariates_names: Sequence[str] | None = None
    ) -> tuple[TimeSeriesDataFrame, TimeSeriesDataFrame | None]:
        """Return the arguments with which ``predict`` forecasts the last steps of each series.

        Parameters
        ----------
        prediction_length
            The number of steps to forecast.
        known_covariates_names
            The columns that are known in advance.

        Returns
        -------
        history : TimeSeriesDataFrame
            The series without their last steps.
        known_covariates : TimeSeriesDataFrame or None
            The named columns for those steps, or None if none is named.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> history, known = data.assign(price=2).get_model_inputs_for_scoring(1, ["price"])
        >>> len(history), list(known)
        (4, ['price'])
        """
        history = self.train_test_split(prediction_length)[0]
        if not known_covariates_names:
            return history, None
        return history, self.slice_by_timestep(-prediction_length)[list(known_covariates_names)]

    def fill_missing_values(self, method: str = "auto", value: float = 0.0) -> TimeSeriesDataFrame:
        """Fill the gaps of each series from its own values. A predictor does not need this.

        Parameters
        ----------
        method : {"auto", "ffill", "bfill", "constant", "interpolate"}
            "auto" repeats the last value, and fills the start of a series with its first value.
        value
            The number that "constant" puts in.

        Returns
        -------
        TimeSeriesDataFrame
            A filled copy. Absent rows are not added; ``convert_frequency`` does that.

        Raises
        ------
        ValueError
            If the method is unknown.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.replace(2, np.nan).fill_missing_values().loc["tea"]["target"].tolist()
        [1.0, 1.0, 3.0]
        """
        table = indexing.in_order(self.to_data_frame())
        return self.with_rows(resampling.fill_missing(table, method, value))

    def convert_frequency(
        self,
        freq: Frequency,
        agg_numeric: Aggregation = "mean",
        agg_categorical: Aggregation = "first",
        num_cpus: int | None = None,
        chunk_size: int | None = None,
        **kwargs: Any,
    ) -> TimeSeriesDataFrame:
        """Aggregate each series into regular periods.

        If values are summed, a predictor leaves out a first or last period that the rows cover
        only in part.

        Parameters
        ----------
        freq
            The length of a period, as a pandas frequency such as "W" or "MS".
        agg_numeric, agg_categorical
            How pandas aggregates the numeric columns and the others, such as "sum" or "last".
        num_cpus, chunk_size
            Ignored.
        **kwargs
            Arguments of ``pandas.DataFrame.resample``, such as ``closed`` and ``label``.

        Returns
        -------
        TimeSeriesDataFrame
            A row for each period. An empty one is 0 for a sum or a count, and otherwise missing.

        Raises
        ------
        DataError
            If there are no rows or no dates, or if the result would be too large.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> data.convert_frequency("W", "sum")["target"].tolist()
        [6.0, 15.0]
        """
        if not len(self):
            raise DataError("The data has no rows.")
        resampled, partial = resampling.resample(
            self.to_data_frame(), freq, agg_numeric, agg_categorical, kwargs
        )
        return self.with_rows(resampled, partial=partial)

    def with_rows(self, table: pd.DataFrame, **changes: Any) -> TimeSeriesDataFrame:
        """Return other rows with this frame's static features. This may change in any release.

        Parameters
        ----------
        table
            Rows that are indexed by id and time. They are not checked.
        **changes
            New values for fields of ``provenance``.

        Returns
        -------
        TimeSeriesDataFrame
            The new frame.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=3)
        >>> table = pd.DataFrame({"tea": [1, 2, 3], "milk": [4, 5, 6]}, index=days)
        >>> data = TimeSeriesDataFrame.from_wide(table)
        >>> len(data.with_rows(data.to_data_frame()[:2]))
        2
        """
        return wrap(table, self._static, replace(self._provenance, **changes))


def wrap(
    table: pd.DataFrame,
    static: pd.DataFrame | None = None,
    provenance: Provenance | None = None,
) -> TimeSeriesDataFrame:
    """Make a frame of a table that is known to be properly indexed, without checking it again."""
    frame = TimeSeriesDataFrame._from_mgr(table._mgr, axes=table._mgr.axes)
    frame._static, frame._provenance = static, provenance or Provenance()
    return frame


def _rewrap(*args: Any, **kwargs: Any) -> pd.DataFrame:
    """Wrap the result of a pandas operation, if it has kept the index of a frame."""
    table = pd.DataFrame(*args, **kwargs)
    return wrap(table) if indexing.is_indexed(table) else table


def _joined(tables: list[pd.DataFrame | None], keep: str) -> pd.DataFrame | None:
    """Concatenate the tables that are not None, and keep one row for each label."""
    if all(table is None for table in tables):
        return None
    joined = pd.concat(tables)
    return joined[~joined.index.duplicated(keep)]


def read_frame(source: Any, options: ReadOptions, static: Any = None) -> TimeSeriesDataFrame:
    """Read a table or a file. A frame that is read again keeps what is known of it."""
    with log.collect_notes() as notes:
        found = read(source, options)
        earlier, features = Provenance(recipe=found.recipe), found.static
        if isinstance(source, TimeSeriesDataFrame):
            earlier, features = source.provenance, source._static if features is None else features
        frame = wrap(found.table.copy(deep=False), features, earlier)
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
    """Read any data argument. The columns' names help to tell a long table from a wide one."""
    if isinstance(data, TimeSeriesDataFrame):
        recipe = for_future(recipe)  # it has been aggregated already
    return read_frame(
        data, ReadOptions(target=target, known=known, companions=companions, remembered=recipe)
    )
