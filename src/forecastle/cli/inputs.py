"""Read the files that a command names, with any future rows set apart."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from forecastle import log
from forecastle.cli.options import Fitting, Reading
from forecastle.core.timeaxis import counts_steps
from forecastle.errors import option, some
from forecastle.io import columns
from forecastle.io.frame import TimeSeriesDataFrame, read_frame
from forecastle.io.future_rows import future_rows
from forecastle.io.indexing import Rows
from forecastle.io.readers import time_formats
from forecastle.io.readers.options import NameList, ReadOptions
from forecastle.io.readers.recipe import Recipe, for_future
from forecastle.predictor import TimeSeriesPredictor
from forecastle.settings import Settings

_FILLED_SHARE = 0.9  # a column is a planned covariate if it fills more of the future rows


@dataclass(frozen=True)
class Inputs:
    """The tables that a command has read."""

    history: Any  # a TimeSeriesDataFrame, or None for the stored one
    future: TimeSeriesDataFrame | None  # the known covariates over the horizon
    whole: Any = None  # the file as it was read, if its last rows were set apart as the future

    def required_future(self, predictor: TimeSeriesPredictor) -> TimeSeriesDataFrame | None:
        """Return the future rows, and refuse to go on if the predictor needs some and has none."""
        stored = predictor.fit_result.stored if predictor.fit_result else None
        is_stored = self.history is None and stored is not None and stored.planned is not None
        if self.future is None and predictor.known_covariates_names and not is_stored:
            raise ValueError(
                f"Pass {option('known_covariates')}: a file with the known covariates over the "
                "horizon. Or add those rows to the data, with the target left empty."
            )
        return self.future

    def planned_columns(self, steps: int) -> list[Any]:
        """Return the columns that the first ``steps`` future rows of each series fill."""
        if self.future is None:
            return []
        rows = self.future.slice_by_timestep(None, steps)
        return [
            name
            for name in rows
            if rows[name].dtype.kind != "M" and rows[name].notna().mean() > _FILLED_SHARE
        ]


def read(
    reading: Reading,
    file: Path,
    target: Hashable = columns.TARGET,
    known: Sequence[Hashable] = (),
    freq: str | None = None,
    recipe: Recipe | None = None,
    companions: Sequence[Hashable] = (),
) -> TimeSeriesDataFrame:
    """Read a file by the flags. With a frequency, ``--duplicates`` also aggregates each period."""
    given = vars(reading).copy()
    static, table = given.pop("static"), given.pop("table")
    if given["aggregate"] is None and freq is not None and reading.duplicates != "error":
        given["aggregate"] = reading.duplicates
    elif reading.duplicates == "error":
        given["duplicates"] = None
    options = ReadOptions(
        id_column=column_names(given.pop("id_column")),
        timestamp_column=column_names(given.pop("time_column")),
        table=int(table) if table and table.isdigit() else table,
        freq=freq or (recipe.freq if recipe else None),
        target=target,
        known=known,
        companions=companions,
        remembered=recipe,
        **given,
    )
    return read_frame(file, options, static)


def read_dates(
    texts: Sequence[str], flag: str, reading: Reading, data: TimeSeriesDataFrame
) -> list[Any]:
    """Parse a flag's dates in the format of the data's dates, or as ISO dates.

    A date such as 03/04/2024 is refused unless the data or a flag says whether the day comes first.
    """
    if counts_steps(Rows.of(data.index).stamps):
        return list(texts)
    options = ReadOptions(dayfirst=reading.dayfirst, remembered=data.provenance.recipe)
    return [
        time_formats.read(value, flag, *time_formats.choose_format(value, flag, options))[0]
        for value in (pd.Index([text]) for text in texts)
    ]


def column_names(given: list[str] | str | None) -> Any:
    """Convert the value of ``--id`` or ``--time`` to what the reader takes."""
    names = [given] if isinstance(given, str) else given
    return NameList(filter(None, names)) if names else None


def read_for(
    predictor: TimeSeriesPredictor,
    reading: Reading,
    file: Path | None,
    future: Path | None = None,
) -> Inputs:
    """Read the history and the future, which by default is the last rows that have no target."""
    fitted, known = predictor.fit_result, predictor.known_covariates_names
    validator = fitted.validator if fitted else None
    freq = None if validator and not validator.resamples else predictor.freq
    settings = Settings.checked(predictor.get_params())
    recipe, data = validator.recipe if validator else None, None
    wanted = settings.target if isinstance(predictor.target, list) else predictor.target
    if file is not None:
        data = read(reading, file, wanted, known, freq, recipe, settings.companions)
        recipe = data.provenance.recipe
    if future is not None:
        spelling = Reading(
            dayfirst=reading.dayfirst,
            decimal=reading.decimal,
            encoding=reading.encoding,
            na_values=reading.na_values,
            duplicates=reading.duplicates,
        )
        return Inputs(data, read(spelling, future, wanted, known, None, for_future(recipe)))
    if data is None:
        return Inputs(None, None)
    return split_future(data, wanted, [*known, *settings.companions])


def split_future(data: TimeSeriesDataFrame, target: Any, others: Sequence[Hashable]) -> Inputs:
    """Split off the trailing rows that have no target value, as the future.

    ``others`` are the columns that must not be taken for the target.
    """
    with log.verbosity(0), log.apart():
        target = columns.find_target(data, target, others)
    if not (ahead := future_rows(data, target)).any():
        return Inputs(data, None)
    log.note(f'Taking the last {ahead.sum():,} rows, which have no "{target}", as the future.')
    return Inputs(data[~ahead], data[ahead].drop(columns=[target]), data)


def read_to_fit(
    fitting: Fitting,
    reading: Reading,
    file: Path,
    future: Path | None = None,
    path: Path | None = None,
) -> tuple[TimeSeriesPredictor, Inputs]:
    """Make a predictor and read its data. Columns that future rows fill are known covariates."""
    predictor = fitting.predictor(path)
    inputs = read_for(predictor, reading, file, future)
    if future is not None or inputs.future is None or fitting.known:
        return predictor, inputs
    horizon = inputs.future.slice_by_timestep(None, fitting.horizon)
    if len(horizon) < fitting.horizon * inputs.history.num_items:
        log.note(
            "The future rows do not cover the horizon, so their covariates are not used.", warn=True
        )
    elif filled := inputs.planned_columns(fitting.horizon):
        log.note(f"Taking {some(filled)} as known covariates. Pass --known to choose.")
        predictor = replace(fitting, known=filled).predictor(path)
    return predictor, inputs
