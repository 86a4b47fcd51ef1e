"""The command ``update``."""

from __future__ import annotations

from typing import Any

from forecastle import log
from forecastle.analysis import drift
from forecastle.automl.plan import check_time_limit
from forecastle.automl.updating import checked_rows
from forecastle.cli.arguments import load
from forecastle.cli.inputs import read_for
from forecastle.cli.options import Reading
from forecastle.cli.output import write_table
from forecastle.places import Place
from forecastle.predictor import TimeSeriesPredictor
from forecastle.resources import Deadline
from forecastle.serving.forecaster import Forecaster
from forecastle.storage.bucket import folder_at
from forecastle.storage.folder import MANIFEST

_MIN_SECONDS = 0.01  # with none left, the rows are still taken in


def preview(
    folder: Place, file: Any, reading: Reading, trusted: bool, overlap: str, force: bool
) -> None:
    """Print the values that an update would add, change or remove."""
    predictor = load(folder, trusted)
    data = read_for(predictor, reading, file).history
    write_table(predictor.update(data, overlap=overlap, force=force, dry_run=True), None)


def run(
    folder: Place,
    file: Any,
    reading: Reading,
    time_limit: float | None,
    trusted: bool,
    overlap: str,
    force: bool,
) -> bool:
    """Update the saved predictor, and return whether the forecast has drifted."""
    path, deadline = folder.resolve(), Deadline.after(check_time_limit(time_limit))
    folder_at(path).read_index(MANIFEST)  # a mistyped folder is not created
    # Held from the start, so that the drift is that of the predictor which is updated.
    with folder_at(path).locked(deadline):
        predictor = TimeSeriesPredictor.load(path, trusted=trusted)
        predictor.verbosity, fitted = log.current_verbosity(), predictor.fit_result
        assert fitted is not None
        data = read_for(predictor, reading, file).history
        with log.verbosity(0):  # the update itself gives the warnings
            joined = checked_rows(fitted, data, overlap, force)
        found = drift.measure(Forecaster(fitted), joined.history.panel)
        left = time_limit and max(deadline.remaining, _MIN_SECONDS)
        predictor.update(data, left, overlap=overlap, force=force)
    print("No new value had been forecast." if found is None else found.summary)
    for warning in (warnings := [] if found is None else found.warnings):
        print(f"Warning: {warning}")
    return bool(warnings)
