"""Check and repair tables, and turn them into panels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.core import holidays, retail
from forecastle.core.horizon import Horizon
from forecastle.core.panel import Panel
from forecastle.core.schedule import off_schedule
from forecastle.core.schema import Feature, Schema, require_column
from forecastle.core.sentinels import find_sentinels
from forecastle.core.targets import TARGET_NAME, by_item
from forecastle.core.timeaxis import Placement, TimeAxis, counts_steps, iso
from forecastle.errors import DataError, option, some
from forecastle.io import (
    columns,
    features,
    frequency,
    incomplete,
    indexing,
    resampling,
    warnings,
    zones,
)
from forecastle.io.frame import (
    TimeSeriesDataFrame,
    as_frame,
)
from forecastle.io.ids import id_mismatch_hint
from forecastle.io.indexing import Rows
from forecastle.io.one_series import rows_of_one_series
from forecastle.io.readers.recipe import Recipe, for_future
from forecastle.io.stray_dates import refuse_stray_rows
from forecastle.io.tables import future_index
from forecastle.io.targets import Targets

# So many long steps may all be gaps. If there are more, the data has a coarser frequency.
_FEW_STEPS = 8


@dataclass(frozen=True)
class InputValidator:
    """The frequency and the columns of the training data, which later data must match."""

    axis: TimeAxis
    schema: Schema
    freq: str
    resamples: bool = False  # the user gave the frequency, so other data is converted to it
    holidays: str | None = None
    leaves_out_partial: bool = False  # periods that the data covers only in part
    recipe: Recipe | None = None  # It says how the training data was read.
    targets: Targets | None = None  # if there are several
    aligns_ends: bool = False  # the series must add up, and so end on one date

    @classmethod
    def learn(
        cls,
        frame: TimeSeriesDataFrame,
        target: Hashable = columns.TARGET,
        known: Sequence[Hashable] = (),
        freq: str | None = None,
        region: str | None = None,
        clean: bool = False,
        aligns_ends: bool = False,
    ) -> tuple[InputValidator, Panel, np.ndarray]:
        """Learn from training data. Return its panel too, and the rows of incomplete periods."""
        rows = _checked_rows(frame)
        if len(rows.ids) == len(frame) > 1:
            raise DataError(
                f"Each of the {len(frame):,} rows has a different id ({some(rows.ids, 3)}), so the "
                f"id column is probably the wrong one. Pass {option('id_column')}, or drop "
                "that column."
            )
        validator = partial(
            cls,
            schema=_learn_schema(frame, target, known, region),
            holidays=region,
            leaves_out_partial=clean,
            recipe=frame.provenance.recipe,
            aligns_ends=aligns_ends,
        )
        warnings.note_similar_ids(rows.ids)
        if counts_steps(rows.times) and (freq or region):
            raise DataError(
                f"The series are counted in steps, so {option('freq' if freq else 'holidays')} "
                "does not apply. Give them dates, or leave it out."
            )
        if freq is not None:
            learnt = validator(TimeAxis.from_freq(freq), freq=freq, resamples=True)
            return learnt, *learnt.panel_and_partial(frame)
        if (found := rows.pattern.infer_axis()) is None and clean:
            frame = incomplete.with_last_on_grid(frame, None)
            rows = Rows.of(frame.index)
            found = rows.pattern.infer_axis()
        if found is None:
            raise frequency.irregular_error(rows.stamps, rows.bounds)
        axis, placement = found
        _refuse_stray_dates(frame, rows, axis)
        freq = axis.freq(placement.ticks[0], placement.anchors[0])
        learnt = validator(replace(axis, tz=None), freq=freq)
        return learnt, *learnt._assemble(frame, rows, placement)

    @property
    def given_known(self) -> tuple[Feature, ...]:
        """The known covariates that the user has to give, which excludes the holidays."""
        return holidays.given_covariates(self.schema)

    def frame(self, data: Any) -> TimeSeriesDataFrame:
        """Read a table as the training data was read, with a series for each item and target."""
        known = [feature.name for feature in self.given_known]
        first, *others = self.target_columns
        companions = others or self.schema.names("past")
        return self.stacked(as_frame(data, first, known, self.recipe, companions))

    def stacked(self, frame: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
        return frame if self.targets is None else self.targets.stacked(frame)

    def future_frame(
        self, known_covariates: Any, history: Panel | None = None
    ) -> TimeSeriesDataFrame:
        """Read known covariates, which have no target and are never summed, to follow a history."""
        frame = replace(self, recipe=for_future(self.recipe), targets=None).frame(known_covariates)
        return frame if history is None else zones.in_zone_of(history, frame, "known_covariates")

    def decode(self, table: Any) -> Any:
        """Return a result as the user gets it. With several targets, a column names each row's."""
        return table if self.targets is None else self.targets.unstacked(table)

    def decode_history(self, table: TimeSeriesDataFrame, *marks: str) -> TimeSeriesDataFrame:
        """Return rows of a history with the columns that the user gave, and these ``marks``."""
        return table if self.targets is None else self.targets.side_by_side(table, marks)

    def encode(self, result: TimeSeriesDataFrame) -> TimeSeriesDataFrame:
        """Return a result that the user hands back, with an id for each of our series."""
        return result if self.targets is None else self.targets.rejoined(result)

    @property
    def target_columns(self) -> tuple[Hashable, ...]:
        return (self.schema.target,) if self.targets is None else self.targets.names

    @property
    def given_static(self) -> list[Hashable]:
        """The static features that the user has to give."""
        return [n for n in self.schema.names("static") if self.targets is None or n != TARGET_NAME]

    @property
    def id_parts(self) -> list[Hashable]:
        """The columns that make up the id, if there are several."""
        return list(self.recipe.ids) if self.recipe and len(self.recipe.ids) > 1 else []

    def panel(self, data: Any) -> Panel:
        return self.panel_and_partial(data)[0]

    def panel_and_partial(self, data: Any, check_dates: bool = True) -> tuple[Panel, np.ndarray]:
        """Read a table. Return its panel, and the rows that were left out as incomplete periods.

        An update compares the dates with the stored ones itself, and turns ``check_dates`` off.
        """
        if self.targets is None and (rows := rows_of_one_series(data, self.recipe)):
            placement = self.axis.place(rows.times, rows.bounds)
            if placement.on_grid.all() and self.axis.step in np.diff(placement.ticks):
                if check_dates:
                    refuse_stray_rows(rows, self.axis)
                return self._assemble(data, rows, placement)
        frame = self.frame(data)
        rows = _checked_rows(frame)
        if check_dates:
            _refuse_stray_dates(frame, rows, self.axis)
        placement = rows.pattern.place(self.axis)
        if not placement.on_grid.all():
            # The training data may have been too short to show a retail year of 53 weeks.
            found = retail.is_retail(self.axis.clock) and rows.pattern.infer_axis()
            if found and retail.is_retail(found[0].clock):
                return replace(self, axis=found[0])._assemble(frame, rows, found[1])
            if self.leaves_out_partial:
                frame = incomplete.with_last_on_grid(frame, self.axis)
                rows = Rows.of(frame.index)
                placement = rows.pattern.place(self.axis)
        steps = frequency.steps_within_series(placement.ticks, rows.pattern.bounds)
        fits = placement.on_grid.all() and steps.min(initial=1) > 0
        is_coarser = len(frame) - len(rows.ids) > _FEW_STEPS and steps.min() > self.axis.step
        if not self.resamples and (is_coarser or not fits):
            item, date = rows.describe(int(placement.on_grid.argmin()))
            raise DataError(
                f'The predictor was fitted at the frequency "{self.freq}", which series "{item}" '
                f"does not follow at {date}. Convert it with "
                f"{option('convert_frequency', self.freq)}."
            )
        if not fits:
            if self.leaves_out_partial:  # The predictor cleans its data.
                frame = _without_sentinels(frame, rows, self.schema.target)
            frame = frame.convert_frequency(self.freq)
            log.note(
                f'Averaged {len(rows.stamps):,} rows into {len(frame):,} at freq="{self.freq}". '
                f"To sum them instead, use {option('from_transactions')}.",
                warn=True,
            )
            rows = Rows.of(frame.index)
            placement = rows.pattern.place(self.axis)
        return self._assemble(frame, rows, placement)

    def is_on_grid(self, rows: Rows) -> bool:
        """Tell whether rows have the predictor's frequency, and no finer one."""
        return bool(rows.pattern.place(self.axis).on_grid.all())

    def _assemble(
        self, frame: pd.DataFrame, rows: Rows, placement: Placement
    ) -> tuple[Panel, np.ndarray]:
        """Build the panel, with its gaps filled. ``placement`` is that of ``rows.pattern``."""
        axis = replace(self.axis, tz=rows.times.tz)
        copies = len(rows.ids) // len(rows.pattern.ids)
        start, stop = placement.ticks[rows.pattern.ends].repeat(copies, axis=1)
        lengths = (self.last_ticks(rows.ids, stop) - start) // axis.step + 1
        resampling.refuse_excessive_fill(rows, lengths, frame.shape[1])
        end = np.cumsum(lengths)
        if added := int(end[-1]) - len(frame):
            log.note(
                f"Added {added:,} missing rows to {(lengths > rows.lengths).sum():,} series; "
                "their values count as missing."
            )
            steps = (np.tile(placement.ticks, copies) - np.repeat(start, rows.lengths)) // axis.step
            slots = np.repeat(end - lengths, rows.lengths) + steps

        def spread(array: np.ndarray) -> np.ndarray:
            if not added:
                return array[rows.order]
            filled = np.full((end[-1], *array.shape[1:]), np.nan)
            filled[slots] = array[rows.order]
            return filled

        target = require_column(frame.columns, self.schema.target, "target column")
        known = spread(features.encode(frame, self.given_known, "known covariate"))
        # A copy, so that a fitted predictor does not change when the user's table does.
        values, left_out = spread(np.array(features.to_numbers(frame[target]))), np.empty(0, int)
        static, marked = None, None
        if isinstance(frame, TimeSeriesDataFrame):  # and not one tidy series
            static, marked = frame.static_features, frame.provenance.partial
        if self.leaves_out_partial and marked is not None and target in marked:
            left_out = np.flatnonzero(spread(incomplete.still_partial(frame, marked, target)) == 1)
        if left_out.size:
            values[left_out] = np.nan
            log.note(
                f"Left out {left_out.size:,} incomplete periods, which the data covers in part.",
                warn=True,
            )
        panel = Panel(
            ids=rows.ids,
            values=values,
            known=known,
            past=spread(features.encode(frame, self.schema.past, "past covariate")),
            static=self.static(static, rows.ids),
            begin=end - lengths,
            end=end,
            start=start,
            anchor=placement.anchors.repeat(copies),
            axis=axis,
            schema=self.schema,
        )
        return self.with_holidays(panel), left_out

    def last_ticks(self, ids: pd.Index, ticks: np.ndarray) -> np.ndarray:
        """Return the tick on which each series is to end, given that of its last row."""
        if not self.aligns_ends or not (behind := (ticks.max() - ticks) // self.axis.step).any():
            return ticks
        log.note(
            f"{some(ids[behind > 0])} end before the other series. To add up, they get missing "
            "values from then on, and so are forecast to go on. If they have ended, add their "
            "zeros or give them an end in a lifecycle.",
            warn=True,
        )
        return ticks + behind * self.axis.step

    def with_holidays(self, panel: Panel) -> Panel:
        """Put the counts of holidays after the given covariates of a compact panel."""
        if self.holidays is None:
            return panel
        given, anchors = panel.known[:, : len(self.given_known)], panel.anchor.repeat(panel.lengths)
        counts = holidays.holiday_counts(self.holidays, panel.axis, panel.row_ticks(), anchors)
        return replace(panel, known=np.hstack([given, counts]))

    def static(self, table: pd.DataFrame | None, ids: pd.Index) -> np.ndarray:
        """Encode the static features of these series, as ``[series, feature]``."""
        if not self.schema.static:
            return np.empty((len(ids), 0))
        if table is None:
            raise DataError(
                "This data has no static features, but the predictor was fitted with "
                f"{some(self.schema.names('static'))}. Give them with {option('static_features')}."
            )
        table = table.reindex(ids)
        if self.targets is not None:  # The id of a new item names no target yet.
            table[TARGET_NAME] = [getattr(series, "target", None) for series in ids]
        return features.encode(table, self.schema.static, "static feature")

    def future(self, panel: Panel, known_covariates: Any, horizon: Horizon) -> np.ndarray:
        """Return the known covariates as ``[series, step, covariate]``. Hidden steps need none."""
        future = np.empty((len(panel), horizon.steps, 0))
        if self.given_known:
            future = self._given_future(panel, known_covariates, horizon)
        if self.holidays is None:
            return future
        ticks = panel.ticks(slice(None), panel.future_steps(horizon.steps))
        counts = holidays.holiday_counts(self.holidays, panel.axis, ticks, panel.anchor[:, None])
        return np.concatenate([future, counts], axis=-1)

    def _given_future(self, panel: Panel, known_covariates: Any, horizon: Horizon) -> np.ndarray:
        if known_covariates is None:
            names = some(feature.name for feature in self.given_known)
            raise DataError(
                f"Pass {option('known_covariates')} with {names} for the next {horizon.steps} "
                "steps. make_future_data_frame(data) lists the rows that are needed."
            )
        frame = self.future_frame(known_covariates, panel)
        wanted = future_index(panel, horizon.steps)
        needed = (horizon.is_shown & ~off_schedule(panel, 0, horizon.steps)).ravel()
        items = by_item(panel.ids)[0]
        if len(items) == 1 and list(frame.item_ids) == [indexing.SINGLE_SERIES_ID]:
            frame = frame.rename(index={indexing.SINGLE_SERIES_ID: items[0]}, level=0)
        if self.targets is not None:
            frame = self.targets.repeated(frame)
        if self.resamples and len(frame) and not wanted[needed].isin(frame.index).all():
            frame = frame.convert_frequency(self.freq)
        if frame.index.has_duplicates:
            frame = frame[frame.index.isin(wanted)]
            Rows.of(frame.index).refuse_repeats()
        positions = frame.index.get_indexer(wanted)
        if len(missing := wanted[(positions < 0) & needed]):
            pairs = ", ".join(f'("{item}", {iso(stamp)})' for item, stamp in missing[:5])
            hint = id_mismatch_hint(wanted.unique(0), frame.item_ids)
            rule = f" Each series needs the {horizon.steps} steps after its own last date."
            raise DataError(
                f"{option('known_covariates')} lacks {len(missing):,} of the rows that are needed, "
                f"first {pairs}.{hint or rule}"
            )
        encoded = features.encode(frame.take(positions), self.given_known, "known covariate")
        encoded[positions < 0] = np.nan
        return encoded.reshape(len(panel), horizon.steps, -1)


def _refuse_stray_dates(frame: TimeSeriesDataFrame, rows: Rows, axis: TimeAxis) -> None:
    if source := frame.provenance.source:
        source.refuse_stray_dates(frame.index.unique(1))
    else:
        refuse_stray_rows(rows, axis)


def _checked_rows(frame: TimeSeriesDataFrame) -> Rows:
    if not len(frame):
        raise DataError("The data has no rows.")
    rows = Rows.of(frame.index)
    rows.refuse_repeats()
    return rows


def _without_sentinels(
    frame: TimeSeriesDataFrame, rows: Rows, target: Hashable
) -> TimeSeriesDataFrame:
    """Blank the placeholders in a sorted frame's target, which averaging would hide."""
    target = require_column(frame.columns, target, "target column")
    values = features.to_numbers(frame[target])
    if (found := find_sentinels(values, rows.lengths)).any():
        log.note(
            f"Left {found.sum():,} placeholders, such as {values[found][0]:g}, out of the means."
        )
        frame = frame.copy()
        frame[target] = np.where(found, np.nan, values)
    return frame


def _learn_schema(
    frame: TimeSeriesDataFrame, target: Hashable, known: Sequence[Hashable], region: str | None
) -> Schema:
    target = columns.find_target(frame, target, known)
    known = [require_column(frame.columns, name, "known covariate") for name in known]
    if target in known:
        raise DataError(f'The target "{target}" cannot also be a known covariate.')
    past = [name for name in frame if name not in (target, *known)]
    static = frame.static_features
    return Schema(
        target,
        features.learn_features(frame, known) + holidays.holiday_features(region),
        features.learn_features(frame, past),
        () if static is None else features.learn_features(static, static.columns),
    )
