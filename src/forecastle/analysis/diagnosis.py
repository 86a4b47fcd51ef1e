"""Check a history and fill its gaps, with a fitted predictor or before any fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle import log
from forecastle.analysis.decomposition import IMPUTED, imputed
from forecastle.analysis.effect_sizes import ELASTICITY, PERCENT, UNITS, sizes_of
from forecastle.automl.plan import DEFAULT_SEED
from forecastle.automl.preparation import in_fixed_order
from forecastle.core.panel import Panel
from forecastle.errors import DataError
from forecastle.fitted import Fitted
from forecastle.io import tables
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.io.validation import InputValidator
from forecastle.settings import UNBOUNDED, Settings
from forecastle.transforms import findings
from forecastle.transforms.effects.transform import ACTION, SIGNIFICANT
from forecastle.transforms.findings import FAULTS, Findings
from forecastle.transforms.pipeline import Request
from forecastle.transforms.preprocessor import Diagnosis, Preprocessor


def _fitted_preprocessor(settings: Settings, panel: Panel) -> Preprocessor:
    """Learn the effects and the closures of a panel, for a predictor that is not fitted."""
    return settings.preprocessor.fit(in_fixed_order(panel), settings.horizon, DEFAULT_SEED)


def _read(
    settings: Settings, fitted: Fitted | None, data: Any
) -> tuple[InputValidator, Panel, Preprocessor]:
    """Read the data as the fit did, or as a fit would. Without data, take the stored history."""
    if fitted is None:
        validator, panel, _ = settings.read(data)
        return validator, panel, _fitted_preprocessor(settings, panel)
    panel = fitted.stored_history().whole() if data is None else fitted.validator.panel(data)
    return fitted.validator, panel, fitted.preprocessor


def diagnose(settings: Settings, fitted: Fitted | None, data: Any) -> pd.DataFrame:
    """Return a table of all findings, even those that the predictor is set to do nothing about."""
    if fitted is None:
        validator, panel, partial = replace(settings, clean=True).read(data)
        preprocessor = _fitted_preprocessor(settings, panel)
    else:
        validator = replace(fitted.validator, leaves_out_partial=True)
        if data is None:
            panel, partial = fitted.stored_history().whole(), np.empty(0, int)
        else:
            panel, partial = validator.panel_and_partial(data)
        preprocessor = fitted.preprocessor
    thorough = replace(preprocessor, masks=True)
    diagnosis = thorough.diagnose(Request.of_history(panel, settings.horizon))
    found = [incomplete_periods(panel, partial), *with_sizes(diagnosis, preprocessor)]
    if not preprocessor.masks:
        found = [replace(f, action="none: clean=False") if f.kind in FAULTS else f for f in found]
    return validator.decode(findings.as_table(found, panel))


def with_sizes(diagnosis: Diagnosis, preprocessor: Preprocessor) -> list[Findings]:
    """Return the findings, with the size of each event and covariate as ``effects`` gives it."""
    found = [finding for finding in diagnosis.findings if finding.kind != "event"]
    names = {term.name for term in preprocessor.effect_model.terms}
    for size in sizes_of(diagnosis.masked, preprocessor) if names else ():
        seen = " on {name}, seen {times} time{plural}"
        detail = {
            PERCENT: "{effect:+.0f}%" + seen,
            UNITS: "{effect:+,.4g}" + seen,
            ELASTICITY: "an elasticity of {effect:.2f} to {name}",
        }.get(size.unit, "{name}: {effect:+.3g} {unit}")
        facts = {
            "name": str(size.feature),
            "effect": size.effect,
            "unit": size.unit,
            "times": size.times,
            "plural": np.where(size.times == 1, "", "s"),
        }
        own_error = np.sqrt(size.errors[:, 1] + size.errors[:, 2] ** 2)
        is_proven = np.abs(size.weight * size.effect) > SIGNIFICANT * own_error
        # An event that only reshapes the daily or weekly pattern would read as 0%.
        is_proven &= (size.unit != PERCENT) | (np.rint(size.effect) != 0)
        sized = Findings("event", size.series, detail, ACTION, facts)
        found.append(sized.take(is_proven & (size.name in names)))
    return found


def impute(settings: Settings, fitted: Fitted | None, data: Any) -> TimeSeriesDataFrame:
    """Return the data or the stored history with its gaps filled, with or without a fit."""
    validator, panel, preprocessor = _read(settings, fitted, data)
    table = imputed(panel, preprocessor, *(settings.bounds or UNBOUNDED))
    return validator.decode_history(table, IMPUTED)


def incomplete_periods(panel: Panel, rows: np.ndarray) -> Findings:
    """Return a finding for each of these rows, whose period the data covers only in part."""
    series = np.searchsorted(panel.end, rows, side="right")
    detail = "the data covers only part of this period"
    return Findings("incomplete", series, detail, "left out", position=rows - panel.end[series])


def masked_points(
    settings: Settings, fitted: Fitted | None, frame: TimeSeriesDataFrame, items: list[Any]
) -> pd.DataFrame:
    """Return the values of these items that are hidden from the models, in one column."""
    frame = frame[frame.index.get_level_values(0).isin(items)]
    try:
        with log.verbosity(0):
            _, panel, preprocessor = _read(settings, fitted, frame)
    except DataError:  # data that a forecast would refuse can still be drawn
        return frame.iloc[:0, :1]
    seen = preprocessor.diagnose(Request.of_history(panel, settings.horizon)).masked
    values = tables.panel_table(panel)[target := panel.schema.target]
    if frame.provenance.partial is not None:  # The panel lacks the values of incomplete periods.
        values = values.fillna(frame[target].astype(float))
    return values[np.isnan(seen.own_rows(seen.values))].dropna().to_frame()
