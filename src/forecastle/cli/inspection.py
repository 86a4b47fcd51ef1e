"""How a file is understood."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from forecastle import log
from forecastle.cli.options import Reading
from forecastle.data.columns import TARGET, is_number
from forecastle.data.intake import Intake
from forecastle.data.timeaxis import iso
from forecastle.diagnosis import findings
from forecastle.diagnosis.examiner import Examiner
from forecastle.errors import DataError, some
from forecastle.training.plan import DEFAULT_SEED


def describe(file: Path, reading: Reading, target: str | None) -> dict[str, Any]:
    """What would stop a fit is listed too, since that is when a look at the file helps most."""
    with log.verbosity(0), log.collect_notes() as notes:
        frame = reading.read(file, target or TARGET)
        stamps, static = frame.index.get_level_values(1), frame.static_features
        facts: dict[str, Any] = {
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
        try:
            intake, panel = Intake.learn(frame, target or TARGET, clean=True)
        except DataError as error:
            facts["problem"] = str(error)
        else:
            facts["target"] = str(intake.schema.target)
            facts["lengths"] = f"{panel.lengths.min():,} to {panel.lengths.max():,}"
            facts["missing_values"] = int(np.isnan(panel.values).sum())
            examiner = Examiner(active=True, masks=True).taught(panel, DEFAULT_SEED)
            facts["findings"] = findings.summary(examiner.examine_history(panel, 1).findings)
    return {
        **facts,
        "notes": notes,
        "first_rows": frame.to_data_frame().head().to_string().splitlines(),
    }
