"""The arguments and the exit code that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import forecastle

if TYPE_CHECKING:
    from forecastle.predictor import TimeSeriesPredictor

NEEDS_A_LOOK = 3  # 1 is an error, and 2 a misuse of the command
File = Annotated[Path, Argument(help="A CSV, Parquet, Excel or .tsf file.", show_default=False)]
Folder = Annotated[Path, Argument(help="The folder of a saved predictor.", show_default=False)]
Output = Annotated[
    Path | None,
    Option("--output", "-o", help="A .csv, .parquet or .xlsx file, in place of standard output."),
]
Report = Annotated[Path | None, Option(help="Also write an HTML report here.")]
Future = Annotated[Path | None, Option(help="The known covariates over the horizon.")]
ModelName = Annotated[str | None, Option(help="A model other than the best.")]
Total = Annotated[
    str | None,
    Option(help="Forecast sums: over a number of first steps, or over each W, MS, QS or YS."),
]
Trusted = Annotated[bool, Option("--trusted", help="Allow a user's own code in the folder to run.")]
History = Annotated[
    Path | None, Argument(help="The series; by default those that the predictor has stored.")
]


def load(folder: Path, trusted: bool) -> TimeSeriesPredictor:
    from forecastle import log

    predictor = forecastle.TimeSeriesPredictor.load(folder, trusted=trusted)
    predictor.verbosity = log.current_verbosity()
    return predictor
