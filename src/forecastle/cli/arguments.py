"""The arguments and the exit code that several commands share."""

from __future__ import annotations

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option
from typer.core import TyperGroup

import forecastle
from forecastle.places import Place, masked, place_of

if TYPE_CHECKING:
    from forecastle.predictor import TimeSeriesPredictor

    Location = Any
else:
    Location = os.PathLike  # the help shows this type's name


class Commands(TyperGroup):
    """The group of all commands.

    It tidies their help, and masks the secrets of URLs in usage errors, which quote the arguments.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for command in (self, *self.commands.values()):
            for parameter in command.get_params(ctx):
                if getattr(parameter, "is_flag", False):
                    parameter.metavar = ""  # The help would show <bool>, as if it took a value.
        ctx.obj = [
            argument.partition("=")[2] if argument.startswith("-") else argument
            for argument in args
        ]
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            if isinstance(message := getattr(error, "message", None), str):
                vars(error)["message"] = functools.reduce(masked, ctx.obj, message)
            raise


def _place(text: str) -> Place:
    try:
        return place_of(text)
    except ValueError as error:
        raise BadParameter(str(error)) from None


NEEDS_A_LOOK = 3  # an exit code; 1 is an error, and 2 is a usage error
# A ``Path`` would drop a slash from s3://bucket, so arguments that may name an object store use
# this parser.
PLACE: dict[str, Any] = {"parser": _place, "show_default": False}
File = Annotated[
    Location,
    Argument(
        help="A CSV, Parquet, Excel or .tsf file, or a database URL with ?table=NAME.", **PLACE
    ),
]
Folder = Annotated[Location, Argument(help="The folder of a saved predictor.", **PLACE)]
Output = Annotated[
    Location,
    Option(
        "--output",
        "-o",
        help="A .csv, .parquet or .xlsx file or a database's table, in place of standard output.",
        **PLACE,
    ),
]
Report = Annotated[Path | None, Option(help="Also write an HTML report here.")]
Future = Annotated[Location, Option(help="The known covariates over the horizon.", **PLACE)]
ModelName = Annotated[str | None, Option(help="A model other than the best.")]
Total = Annotated[
    str | None,
    Option(help="Forecast sums: over a number of first steps, or over each W, MS, QS or YS."),
]
Trusted = Annotated[bool, Option("--trusted", help="Allow a user's own code in the folder to run.")]
History = Annotated[
    Location, Argument(help="The series; by default those that the predictor has stored.", **PLACE)
]


def load(folder: Place, trusted: bool) -> TimeSeriesPredictor:
    """Load a saved predictor, and give it the command's verbosity."""
    from forecastle import log

    predictor = forecastle.TimeSeriesPredictor.load(folder, trusted=trusted)
    predictor.verbosity = log.current_verbosity()
    return predictor
