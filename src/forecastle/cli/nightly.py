"""The command ``update``."""

from __future__ import annotations

from pathlib import Path

from forecastle import log
from forecastle.analysis import drift
from forecastle.cli.inputs import read_for
from forecastle.cli.options import Reading
from forecastle.predictor import TimeSeriesPredictor, fitted_of
from forecastle.serving.forecaster import Forecaster
from forecastle.storage.folder import MANIFEST, Folder


def run(
    folder: Path, file: Path, reading: Reading, time_limit: float | None, trusted: bool
) -> bool:
    """Returns whether the forecast has drifted."""
    path = folder.expanduser().resolve()
    Folder(path).read_index(MANIFEST)  # a mistyped folder is not created
    # Held from the start, since how transactions are read depends on the rows saved so far.
    with Folder(path).locked():
        predictor = TimeSeriesPredictor.load(path, trusted=trusted)
        predictor.verbosity, fitted = log.current_verbosity(), fitted_of(predictor)
        assert fitted is not None
        data = read_for(predictor, reading, file, earlier=fitted.partial_period).history
        found = drift.measure(Forecaster(fitted), data)
        predictor.update(data, time_limit)
    print("No new value had been forecast." if found is None else found.summary)
    for warning in (warnings := [] if found is None else found.warnings):
        print(f"Warning: {warning}")
    return bool(warnings)
