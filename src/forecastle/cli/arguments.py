"""The arguments and the exit code that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import forecastle
from forecastle.places import Place, place_of

if TYPE_CHECKING:
    from forecastle.predictor import TimeSeriesPredictor

NEEDS_A_LOOK = 3  # 1 is an error, and 2 a misuse of the command
# A ``Path`` would lose a slash of s3://bucket, so whatever may lie in an object store is read so.
PLACE: dict[str, Any] = {"parser": place_of, "show_default": False}
File = Annotated[Any, Argument(help="A CSV, Parquet, Excel or .tsf file.", **PLACE)]
Folder = Annotated[Any, Argument(help="The folder of a saved predictor.", **PLACE)]
Output = Annotated[
    Path | None,
    Option("--output", "-o", help="A .csv, .parquet or .xlsx file, in place of standard output."),
]
Report = Annotated[Path | None, Option(help="Also write an HTML report here.")]
Future = Annotated[
    Any, Option(help="The known covariates over the horizon.", metavar="PATH", **PLACE)
]
ModelName = Annotated[str | None, Option(help="A model other than the best.")]
Total = Annotated[
    str | None,
    Option(help="Forecast sums: over a number of first steps, or over each W, MS, QS or YS."),
]
Trusted = Annotated[bool, Option("--trusted", help="Allow a user's own code in the folder to run.")]
History = Annotated[
    Any, Argument(help="The series; by default those that the predictor has stored.", **PLACE)
]


def load(folder: Place, trusted: bool) -> TimeSeriesPredictor:
    from forecastle import log

    predictor = forecastle.TimeSeriesPredictor.load(folder, trusted=trusted)
    predictor.verbosity = log.current_verbosity()
    return predictor
