"""Describe how a file is read, for the ``inspect`` command."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from forecastle import log
from forecastle.analysis.diagnosis import incomplete_periods
from forecastle.automl.plan import DEFAULT_SEED
from forecastle.automl.preparation import in_fixed_order
from forecastle.cli.inputs import read, split_future
from forecastle.cli.options import Reading
from forecastle.core.timeaxis import iso
from forecastle.errors import DataError, some
from forecastle.io import warnings
from forecastle.io.columns import TARGET, is_number
from forecastle.predictor import TimeSeriesPredictor
from forecastle.settings import Settings
from forecastle.transforms import findings
from forecastle.transforms.pipeline import Request

_HORIZON = 7  # an assumed horizon in steps, since the real one is not known yet


def describe(
    file: Path, reading: Reading, target: str | None, freq: str | None = None
) -> dict[str, Any]:
    """Return a dict of facts about a file, including any error that would stop a fit."""
    with log.verbosity(0), log.collect_notes() as notes:
        frame = read(reading, file, target or TARGET, freq=freq)
        stamps, static = frame.index.get_level_values(1), frame.static_features
        recipe = frame.provenance.recipe
        facts: dict[str, Any] = {
            "recipe": [] if recipe is None else recipe.describe(),
            "series": frame.num_items,
            "ids": some(frame.item_ids),
            "rows": len(frame),
            "period": f"{iso(stamps.min())} to {iso(stamps.max())}" if len(frame) else "none",
            "frequency": frame.freq or "irregular",
            "columns": [
                f"{name} ({'number' if is_number(frame[name]) else 'text'})" for name in frame
            ],
            "static_features": [] if static is None else [str(name) for name in static],
        }
        predictor = TimeSeriesPredictor(target or TARGET, freq=freq)
        try:
            inputs = split_future(frame, predictor.target, ())
            known = inputs.planned_columns(_HORIZON)
            facts["known_covariates"] = list(map(str, known))
            settings = Settings.checked(predictor.get_params() | {"known_covariates_names": known})
            validator, panel, partial = settings.read(inputs.history)
        except DataError as error:
            facts["problem"] = str(error)
        else:
            warnings.note_early_ends(panel, _HORIZON)
            facts["target"] = str(validator.schema.target)
            facts["lengths"] = f"{panel.lengths.min():,} to {panel.lengths.max():,}"
            facts["missing_values"] = int(np.isnan(panel.values).sum())
            preprocessor = settings.preprocessor.fit(in_fixed_order(panel), 1, DEFAULT_SEED)
            diagnosis = preprocessor.diagnose(Request.of_history(panel, 1))
            facts["findings"] = findings.summary(
                [incomplete_periods(panel, partial), *diagnosis.findings]
            )
    return {
        **facts,
        "notes": notes,
        "first_rows": frame.to_data_frame().head().to_string().splitlines(),
    }
