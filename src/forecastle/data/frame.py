"""The public table type."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.data import indexing, mending
from forecastle.data.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.data.frequency import infer_axis, irregular_error
from forecastle.data.incomplete import partial_periods
from forecastle.data.indexing import Rows
from forecastle.data.panel import spans
from forecastle.data.readers import files, layout
from forecastle.data.readers.options import ReadOptions
from forecastle.errors import DataError, check_count

Path = str | os.PathLike[str]


class TimeSeriesDataFrame(pd.DataFrame):
    """A pandas DataFrame of many series, indexed by ``(item_id, timestamp)``.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table in long form, a path, or a list of GluonTS entries.
    static_features
        A table or a path with one row per series.
    id_column, timestamp_column
        Found by their usual names, or as the only column that fits, if not given.
    duplicates : {"sum", "mean", "last", "error"}, optional
        How to merge rows that repeat a timestamp. Left in place, they are refused by ``fit``.
    """

    _metadata = ["_static", "_notes", "_partial"]  # noqa: RUF012  (pandas reads this class attribute)
    _static: pd.DataFrame | None = None
    _notes: tuple[str, ...] = ()  # repairs and choices made while the data was read
    _partial: pd.DataFrame | None = None  # rows that hold the total of only part of their period

    def __init__(
        self,
        data: Any,
        static_features: Any = None,
        id_column: Hashable | None = None,
        timestamp_column: Hashable | None = None,
        *,
        duplicates: str | None = None,
    ) -> None:
        source = data if isinstance(data, TimeSeriesDataFrame) else None
        with log.collect_notes() as notes:
            if isinstance(data, str | os.PathLike):
                options = ReadOptions(id_column=id_column, timestamp_column=timestamp_column)
                data = source = read_frame(data, options, duplicates or "error")
            else:
                table = (
                    layout.from_entries(data) if _holds_entries(data) else indexing.to_pandas(data)
                )
                data = indexing.index_table(table, id_column, timestamp_column)
                if duplicates is not None:
                    data = indexing.merge_repeats(data, duplicates)
        super().__init__(pd.DataFrame(data).copy(deep=False))
        if source is not None:
            self._static, self._partial = source._static, source._partial
        self._notes = tuple(dict.fromkeys([*(source._notes if source is not None else ()), *notes]))
        if static_features is not None:
            self._set_static(static_features, id_column)

    @property
    def _constructor(self) -> Any:
        return _rewrap

    def _constructor_from_mgr(self, mgr: Any, axes: Any) -> pd.DataFrame:
        return _rewrap(pd.DataFrame._from_mgr(mgr, axes=axes))

    def __finalize__(self, other: Any, method: str | None = None, **kwargs: Any) -> Any:
        super().__finalize__(other, method=method, **kwargs)
        parts = (
            [getattr(part, "_static", None) for part in other.objs] if method == "concat" else []
        )
        if tables := [part for part in parts if part is not None]:
            static = pd.concat(tables)
            self._static = static[~static.index.duplicated()]
        marks = [getattr(part, "_partial", None) for part in other.objs] if parts else []
        if tables := [part for part in marks if part is not None]:
            partial = pd.concat(tables)
            self._partial = partial[~partial.index.duplicated(keep="last")]
        return self

    @classmethod
    def from_data_frame(
        cls,
        df: Any,
        id_column: Hashable | None = None,
        timestamp_column: Hashable | None = None,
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
        id_column: Hashable | None = None,
        timestamp_column: Hashable | None = None,
        static_features_path: Path | None = None,
        *,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
        na_values: Sequence[object] | None = None,
        layout: str | None = None,
        duplicates: str = "error",
    ) -> TimeSeriesDataFrame:
        """Read a CSV, Parquet or Excel file, long or wide, plain or in a gzip or zip archive.

        The keywords are needed only where the file is ambiguous; the error then names the one.

        Parameters
        ----------
        dayfirst
            Whether 01/02/2024 is the first of February.
        decimal : {".", ","}, optional
        encoding
            A Python codec name, such as "cp1250".
        sheet
            The name or position of a workbook's sheet.
        na_values
            More spellings or numbers that mean "missing".
        layout : {"long", "wide"}, optional
        duplicates : {"error", "sum", "mean", "last"}
        """
        options = ReadOptions(
            id_column, timestamp_column, dayfirst, decimal, encoding, sheet, na_values, layout
        )
        return read_frame(path, options, duplicates, static_features_path)

    @classmethod
    def from_wide(
        cls, df: Any, id_column: Hashable | None = None, timestamp_column: Hashable | None = None
    ) -> TimeSeriesDataFrame:
        """Build from a table with one column per series, or with one column per period."""
        options = ReadOptions(id_column, timestamp_column, layout="wide")
        return cls(*layout.arrange(indexing.index_as_columns(indexing.to_pandas(df)), options))

    @classmethod
    def from_iterable_dataset(
        cls, iterable_dataset: Iterable[Mapping[str, Any]]
    ) -> TimeSeriesDataFrame:
        """Build from GluonTS entries, each with a ``target`` and a ``start`` period."""
        return cls(layout.from_entries(iterable_dataset))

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
        self._set_static(value, None)

    def _set_static(self, value: Any, id_column: Hashable | None) -> None:
        if value is None:
            self._static = None
            return
        if isinstance(value, str | os.PathLike):
            value = files.read_static(value, ReadOptions(id_column), self.item_ids)
        self._static = indexing.index_static(
            indexing.to_pandas(value), self.item_ids, id_column
        ).copy()

    @property
    def freq(self) -> str | None:
        """The pandas alias of the dominant step, or None if the timestamps are irregular."""
        return self.infer_frequency()

    def infer_frequency(
        self, num_items: int | None = None, raise_if_irregular: bool = False
    ) -> str | None:
        """Infer the frequency from all series, or the first ``num_items``. Gaps are allowed."""
        rows = Rows.of(self.index)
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

    def to_data_frame(self) -> pd.DataFrame:
        """The same rows and index as a plain DataFrame."""
        return pd.DataFrame(self)

    def copy(self, deep: bool = True) -> TimeSeriesDataFrame:
        copied = super().copy(deep=deep)
        if deep and self._static is not None and isinstance(copied, TimeSeriesDataFrame):
            copied._static = self._static.copy()
        return copied

    def reset_index(self, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("inplace"):
            return super().reset_index(*args, **kwargs)
        return self.to_data_frame().reset_index(*args, **kwargs)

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
        return self._like(mending.fill_missing(self._sorted(), method, value))

    def convert_frequency(
        self, freq: Any, agg_numeric: Any = "mean", agg_categorical: Any = "first"
    ) -> TimeSeriesDataFrame:
        """Aggregate each series into regular periods. Empty periods become missing values.

        A predictor leaves out a first or last period of which only a part was summed here.
        """
        if not len(self):
            raise DataError("The data has no rows.")
        table = self._sorted()
        resampled = self._like(mending.resample(table, freq, agg_numeric, agg_categorical))
        sums = agg_numeric in ("sum", "count", "size", sum, np.sum, np.nansum)
        resampled._partial = (
            partial_periods(table, resampled.to_data_frame(), freq) if sums else None
        )
        return resampled

    def _sorted(self) -> pd.DataFrame:
        return self.to_data_frame().iloc[Rows.of(self.index).order]

    def _like(self, table: pd.DataFrame) -> TimeSeriesDataFrame:
        return wrap(table, self._static, self._notes, self._partial)


def wrap(
    table: pd.DataFrame,
    static: pd.DataFrame | None = None,
    notes: Iterable[str] = (),
    partial: pd.DataFrame | None = None,
) -> TimeSeriesDataFrame:
    """Dress a table that is known to be properly indexed, without checking it again."""
    frame = TimeSeriesDataFrame._from_mgr(table._mgr, axes=table._mgr.axes)
    frame._static, frame._notes, frame._partial = static, tuple(notes), partial
    return frame


def _rewrap(*args: Any, **kwargs: Any) -> pd.DataFrame:
    """The result of a pandas operation keeps the type only if it keeps the index."""
    table = pd.DataFrame(*args, **kwargs)
    return wrap(table) if indexing.is_indexed(table) else table


def _holds_entries(data: object) -> bool:
    is_table = isinstance(data, pd.DataFrame | pd.Series | np.ndarray | Mapping)
    return isinstance(data, Iterable) and not is_table and not hasattr(data, "to_pandas")


def read_frame(
    path: Path, options: ReadOptions, duplicates: str = "error", static_path: Path | None = None
) -> TimeSeriesDataFrame:
    with log.collect_notes() as notes:
        table, static = files.read_series(path, options)
        frame = TimeSeriesDataFrame(table, static, duplicates=duplicates)
        if static_path is not None:
            static = files.read_static(static_path, options, frame.item_ids)
            frame._set_static(static, options.id_column)
    frame._notes = tuple(notes)
    return frame


def as_frame(
    data: Any, target: Hashable = TARGET, known: Sequence[Hashable] = ()
) -> TimeSeriesDataFrame:
    """Accept whatever a data argument may be. The column names help to tell long from wide."""
    if isinstance(data, str | os.PathLike):
        return read_frame(data, ReadOptions(value_columns=(target, *known)))
    return TimeSeriesDataFrame(data)
