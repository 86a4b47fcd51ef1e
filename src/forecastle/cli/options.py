"""Flags that several commands share, in groups, and their names in messages."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import pkgutil
import shlex
import typing
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from forecastle.cli.arguments import PLACE, Location
from forecastle.errors import DataError, options_spelt
from forecastle.places import Place

if TYPE_CHECKING:
    from forecastle.predictor import TimeSeriesPredictor


_FLAGS = {
    "id_column": "--id",
    "timestamp_column": "--time",
    "prediction_length": "--horizon",
    "known_covariates": "--future",
    "static_features": "--static",
    "convert_frequency": "--freq",
    "from_transactions": "--aggregate sum and --freq",
    "num_windows": "--windows",
    "labels": "--compare",
    "from_wide": "--layout wide",
}


def as_flag(name: str, value: object) -> str:
    """Spell an argument of the Python interface as its flag, for a message."""
    if name == "dayfirst" and value is not True:
        return "--dayfirst or --monthfirst" if value is None else "--monthfirst"
    flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
    if isinstance(value, list):
        return " ".join(as_flag(name, part) for part in value)
    return flag if value is None or value is True else f"{flag} {shlex.quote(str(value))}"


def panel_option(panel: str | None, text: str, *names: str, **how: Any) -> Any:
    """Declare a flag that the help lists under the heading ``panel``, or among the main ones."""
    return Option(*names, help=text, rich_help_panel=panel, **{"show_default": False, **how})


_main = functools.partial(panel_option, None)
_reading = functools.partial(panel_option, "Reading the file")
_fitting = functools.partial(panel_option, "More on the fit")


@dataclass(frozen=True)
class Reading:
    """The flags that say how a file is read."""

    # The tool server validates with pydantic, which would otherwise drop a misspelt option.
    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    id_column: Annotated[
        list[str] | str | None,
        _reading(
            'The column of series ids. Repeat it, or use commas, for several; "" for none.', "--id"
        ),
    ] = None
    time_column: Annotated[
        list[str] | str | None,
        _reading("The column of dates. Repeat it for a date in parts.", "--time"),
    ] = None
    # The MCP server gets this as text, and the command line parses it as a path or URL.
    static: Annotated[str | None, _reading("A file of static features.", **PLACE)] = None
    dayfirst: Annotated[
        bool | None, _reading("How to read 01/02/2024.", "--dayfirst/--monthfirst")
    ] = None
    decimal: Annotated[str | None, _reading('The decimal mark, "." or ",".')] = None
    encoding: Annotated[str | None, _reading("The text encoding, such as cp1250.")] = None
    sheet: Annotated[str | None, _reading("The name of a workbook's sheet, or * for all.")] = None
    na_values: Annotated[
        list[str] | None, _reading('A value that means "missing". Repeatable.')
    ] = None
    layout: Annotated[str | None, _reading('The layout of the table: "long" or "wide".')] = None
    duplicates: Annotated[str, _reading('Merge repeated dates by "sum", "mean" or "last".')] = (
        "error"
    )
    time_format: Annotated[
        str | None, _reading("How dates are written: yyyyww, fiscal, steps, or such as %d%m%Y.")
    ] = None
    table: Annotated[
        str | None, _reading("A table in a database, a file in an archive, or a table's number.")
    ] = None
    keep_totals: Annotated[
        bool, _reading("Keep a row or column that sums up the others.", "--keep-totals")
    ] = False
    aggregate: Annotated[
        str | None, _reading('Make series of orders or events: "sum", "mean", "count" or "last".')
    ] = None
    separator: Annotated[
        str | None, _reading('What separates the columns: a character, "tab" or "spaces".')
    ] = None
    data_row: Annotated[int | None, _reading("The row on which the data begins, from 1.")] = None


@dataclass(frozen=True)
class Fitting:
    """The flags that make a predictor and fit it."""

    horizon: Annotated[int, _main("The number of steps to forecast.")]
    target: Annotated[list[str] | str | None, _main("The column to forecast. Repeatable.")] = None
    known: Annotated[list[str] | None, _main("A column whose future is known. Repeatable.")] = None
    preset: Annotated[
        str | None, _main("instant, fast, medium (default), high, best, or a TOML file.")
    ] = None
    time_limit: Annotated[float | None, _main("Seconds for the whole fit.")] = None
    metric: Annotated[
        str, _fitting("The metric that ranks models: WQL by default, or MODULE:FUNCTION.")
    ] = "WQL"
    add_model: Annotated[
        list[str] | None, _fitting("A model to fit beside those of the preset. Repeatable.")
    ] = None
    quantile: Annotated[list[float] | None, _fitting("A quantile level. Repeatable.")] = None
    freq: Annotated[str | None, _fitting("A pandas frequency to convert the data to.")] = None
    holidays: Annotated[str | None, _fitting("A holiday calendar, such as DE or US-CA.")] = None
    hierarchy: Annotated[
        list[str] | None,
        _fitting("Static features to add up over, such as state,region. Repeatable."),
    ] = None
    reconciliation: Annotated[
        str, _fitting("How a hierarchy is made to add up, such as bottom_up or mintrace_limited.")
    ] = "auto"
    device: Annotated[str, _fitting("Where networks run: auto, cpu, cuda or mps.")] = "auto"
    num_cpus: Annotated[int | None, _fitting("The most cores to use.")] = None
    seed: Annotated[int, _fitting("The random seed.")] = 123
    cluster: Annotated[str | None, _fitting("The address of a Dask scheduler.")] = None
    bounds: Annotated[
        tuple[float, float] | None, _fitting("The least and the greatest value; inf for no limit.")
    ] = None
    gap: Annotated[int, _fitting("The number of steps to skip before the forecast.")] = 0
    weight: Annotated[
        str | None, _fitting("A column or static feature that weights the scores.")
    ] = None
    availability: Annotated[str | None, _fitting("A column that is below 1 when out of stock.")] = (
        None
    )
    lifecycle: Annotated[
        Location, _fitting("A file of launches, ends and successors.", **PLACE)
    ] = None

    def predictor(self, path: Path | None = None) -> TimeSeriesPredictor:
        """Make the predictor that the flags describe, without fitting it."""
        from forecastle import log
        from forecastle.predictor import TimeSeriesPredictor

        # A flag that has the name of an argument is passed on as it is.
        names = inspect.signature(TimeSeriesPredictor).parameters
        arguments = {name: value for name, value in vars(self).items() if name in names}
        arguments.update(
            target=self.target or None,
            known_covariates_names=self.known,
            prediction_length=self.horizon,
            eval_metric=_imported(self.metric) if ":" in self.metric else self.metric,
            quantile_levels=self.quantile or None,
            bounds=self.bounds or "auto",
            hierarchy=[chain.split(",") for chain in self.hierarchy or ()] or None,
            weight_column=self.weight,
        )
        return TimeSeriesPredictor(path=path, verbosity=log.current_verbosity(), **arguments)

    @property
    def arguments(self) -> dict[str, Any]:
        """The flags that ``fit`` and ``backtest`` take, by their names there."""
        return {
            "time_limit": self.time_limit,
            "presets": self.preset,
            "random_seed": self.seed,
            "cluster": self.cluster,
            "additional_models": {name: {} for name in self.add_model or ()},
        }

    def fit(self, predictor: TimeSeriesPredictor, data: Any, resume: bool = False) -> None:
        """Fit a predictor. An interrupt ends the command, even if some models were finished."""
        predictor.fit(data, resume=resume, **self.arguments)
        if (fitted := predictor.fit_result) is not None and fitted.interrupted:
            raise KeyboardInterrupt


def _imported(name: str) -> Any:
    """Import an object that is named as "module:attribute"."""
    try:
        return pkgutil.resolve_name(name)
    except AttributeError as error:
        raise ValueError(f'There is no "{name}": {error}.') from None


_recording = functools.partial(panel_option, "The record of issued forecasts")


@dataclass(frozen=True)
class Recording:
    """The flags that say where issued forecasts are recorded."""

    log: Annotated[
        Location,
        _recording(
            "An SQLite file or a database URL; by default forecasts.sqlite in the folder.",
            envvar="FORECASTLE_LOG",
            **PLACE,
        ),
    ] = None
    label: Annotated[str, _recording('The name of these forecasts; by default "forecast".')] = (
        "forecast"
    )

    def location(self, folder: Place) -> Any:
        """Return the log that was named, or else the one in a folder. An object store has none."""
        return self.log or (folder / "forecasts.sqlite" if isinstance(folder, Path) else None)

    def required_location(self, folder: Place) -> Place:
        if (location := self.location(folder)) is None:
            raise DataError(f'The object store "{folder}" cannot hold a forecast log. Pass --log.')
        return location


@dataclass(frozen=True)
class OutputColumns:
    """The flags that change the columns of a forecast."""

    with_origin: Annotated[
        bool, Option("--with-origin", help="Add each row's origin and the predictor's version.")
    ] = False
    nixtla: Annotated[bool, Option("--nixtla", help="Name the columns as Nixtla does.")] = False

    def applied(self, table: Any) -> Any:
        """Return a forecast table with the columns that these flags ask for."""
        from forecastle.io.nixtla import with_nixtla_names
        from forecastle.io.origins import with_origin

        table = with_origin(table) if self.with_origin else table
        return with_nixtla_names(table) if self.nixtla else table


@dataclass(frozen=True)
class Verbosity:
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print no progress.")] = False


def _for_typer(hint: Any) -> Any:
    """Narrow a type hint of a name or a list of names to the list, since Typer has no unions."""
    kind, *notes = typing.get_args(hint) if typing.get_origin(hint) is Annotated else [hint]
    return Annotated[list[str] | None, *notes] if kind == list[str] | str | None else hint


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass argument as flags, and add ``--quiet``.

    The command runs only once the files that it is to write have been checked.
    """

    def parameters(function: Any) -> list[inspect.Parameter]:
        hints = typing.get_type_hints(function, include_extras=True)
        return [
            parameter.replace(
                annotation=_for_typer(hints[parameter.name]), kind=parameter.KEYWORD_ONLY
            )
            for parameter in inspect.signature(function).parameters.values()
        ]

    declared = parameters(command)
    groups: dict[str, Any] = {
        parameter.name: parameter.annotation
        for parameter in declared
        if dataclasses.is_dataclass(parameter.annotation)
    }
    flat = [parameter for parameter in declared if parameter.name not in groups]
    flat += [field for group in (*groups.values(), Verbosity) for field in parameters(group)]
    # The required flags come first.
    flat.sort(key=lambda parameter: parameter.default is not parameter.empty)

    @functools.wraps(command)
    def run(**values: Any) -> None:
        from forecastle import log
        from forecastle.cli.output import check_destinations

        check_destinations(values)
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        with log.verbosity(0 if values.pop("quiet") else 2), options_spelt(as_flag):
            command(**values)

    vars(run)["__signature__"] = inspect.Signature(flat)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
