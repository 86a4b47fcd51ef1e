"""The commands of the command line. A user's mistake gives one message and no traceback."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import forecastle
from forecastle.cli import nightly, plan, questions, serve
from forecastle.cli.arguments import (
    PLACE,
    Commands,
    File,
    Folder,
    Future,
    History,
    Location,
    ModelName,
    Output,
    Report,
    Total,
    Trusted,
    load,
)
from forecastle.cli.options import Fitting, OutputColumns, Reading, Recording, with_groups
from forecastle.errors import USER_ERRORS, printable, require_extra
from forecastle.places import local_path

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000


def _show_version(wanted: bool) -> None:
    if wanted:
        print(forecastle.__version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Probabilistic forecasts of many time series."""


def forecast(
    file: File,
    fitting: Fitting,
    reading: Reading,
    columns: OutputColumns,
    future: Future = None,
    output: Output = None,
    report: Report = None,
    total: Total = None,
) -> None:
    """Fit on a file and forecast it, in one go."""
    from forecastle.cli.inputs import read_to_fit
    from forecastle.cli.output import write_table
    from forecastle.results import forecast_table, total_arguments

    totals = total_arguments(total, fitting.horizon)
    predictor, inputs = read_to_fit(fitting, reading, file, future)
    data, ahead = inputs.history, inputs.required_future(predictor)
    fitting.fit(predictor, data)
    write_table(columns.applied(forecast_table(predictor, data, ahead, totals)), output)
    if report is not None:
        predictor.report(data, report, ahead)


def fit(
    file: File,
    folder: Annotated[
        Location,
        Option("--output", "-o", help="The folder to save the predictor in.", **PLACE),
    ],
    fitting: Fitting,
    reading: Reading,
    resume: Annotated[bool, Option("--resume", help="Go on from the folder's checkpoint.")] = False,
    report: Report = None,
) -> None:
    """Fit on a file, and save the predictor."""
    from forecastle.cli.inputs import read_to_fit

    predictor, inputs = read_to_fit(fitting, reading, file, path=folder)
    fitting.fit(predictor, inputs.history, resume)
    predictor.save()  # fit only warns if the disk is full, but here that must be an error
    if report is not None:
        predictor.report(inputs.history, report, inputs.future)


def predict(
    folder: Folder,
    reading: Reading,
    columns: OutputColumns,
    recording: Recording,
    file: History = None,
    future: Future = None,
    model: ModelName = None,
    output: Output = None,
    report: Report = None,
    trusted: Trusted = False,
    total: Total = None,
    horizon: Annotated[
        int | None, Option(help="The number of steps, if not that of the fit.")
    ] = None,
    quantile: Annotated[
        list[float] | None,
        Option(help="A quantile level, in place of those of the fit. Repeatable."),
    ] = None,
    lifecycle: Annotated[
        Location, Option(help="A file of launches, ends and successors.", **PLACE)
    ] = None,
    record: Annotated[
        bool | None,
        Option(help="Whether to record the forecast. By default, one of the stored history is."),
    ] = None,
) -> None:
    """Forecast a file with a saved predictor, or continue its stored history."""
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import write_table
    from forecastle.results import forecast_table, total_arguments

    predictor = load(folder, trusted)
    totals = total_arguments(total, horizon or predictor.prediction_length)
    inputs = read_for(predictor, reading, file, future)
    data, ahead = inputs.history, inputs.required_future(predictor)
    table = forecast_table(
        predictor,
        data,
        ahead,
        totals,
        model=model,
        prediction_length=horizon,
        quantile_levels=quantile or None,
        lifecycle=lifecycle,
    )
    shown = columns.applied(table)
    # Record first, so that a killed process cannot leave a forecast issued but not recorded.
    if record or (record is None and file is None and not totals):
        nightly.record_issued(table, folder, recording, must_succeed=bool(record))
    write_table(shown, output)
    if report is not None:  # A file's series may differ from those in the log.
        forecast_log = recording.location(folder) if file is None else None
        predictor.report(data, report, ahead, forecast_log=forecast_log)


def predict_partitioned(
    folder: Folder,
    source: Annotated[Location, Argument(help="A folder of Parquet files.", **PLACE)],
    destination: Annotated[Location, Argument(help="The folder for the forecasts.", **PLACE)],
    future: Future = None,
    static: Annotated[Location, Option(help="Static features, as Parquet.", **PLACE)] = None,
    id_column: Annotated[
        list[str] | None, Option("--id", help="The id columns, if not those of the fit.")
    ] = None,
    time_column: Annotated[str | None, Option("--time", help="The column of dates.")] = None,
    model: ModelName = None,
    cluster: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    trusted: Trusted = False,
) -> None:
    """Forecast a Parquet dataset file by file. Run it again to resume after an interruption."""
    from forecastle.cli.inputs import column_names

    load(folder, trusted).predict_partitioned(
        source,
        destination,
        future,
        static_features=static,
        model=model,
        id_column=column_names(id_column),
        timestamp_column=time_column,
        cluster=cluster,
    )


def leaderboard(
    folder: Folder,
    reading: Reading,
    file: Annotated[
        Location, Argument(help="Data whose last steps give test scores.", **PLACE)
    ] = None,
    by: Annotated[
        str | None, Option(help="Score each item or each window: item or window.")
    ] = None,
    plot: Annotated[
        Path | None, Option(help="Draw score against time in a .png or .svg file.")
    ] = None,
    output: Output = None,
    trusted: Trusted = False,
) -> None:
    """Show a saved predictor's models, best first."""
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import show_table, write_table

    predictor = load(folder, trusted)
    data = read_for(predictor, reading, file).history
    table = predictor.leaderboard(data, by=by)
    if plot is not None:
        predictor.plot_leaderboard(data).savefig(plot)
    if output is None:
        show_table(table)
    else:
        write_table(table, output)


def inspect(
    file: File,
    reading: Reading,
    target: Annotated[str | None, Option(help="The column to forecast.")] = None,
    freq: Annotated[str | None, Option(help="The period that --aggregate works over.")] = None,
) -> None:
    """Show how a file is read, without fitting anything."""
    from forecastle.cli.inspection import describe

    for name, value in describe(file, reading, target, freq).items():
        lines = value if isinstance(value, list) else [value]
        for number, line in enumerate(lines):
            print(f"{'' if number else name.replace('_', ' '):<16} {line}")


def demo(
    folder: Annotated[
        Path, Option("--output", "-o", help="The folder for the plot and the report.")
    ] = Path("demo-output"),
    time_limit: Annotated[float, Option(help="Seconds for the fit.")] = 30,
) -> None:
    """Fit a real panel, and show its leaderboard, a plot and a report."""
    require_extra("report", "The demo")
    from forecastle.cli.demo import run

    run(local_path(folder), time_limit)


COMMANDS: tuple[Callable[..., None], ...] = (
    forecast,
    fit,
    predict,
    nightly.update,
    nightly.monitor,
    nightly.record,
    nightly.rollback,
    questions.backtest,
    questions.anomalies,
    questions.decompose,
    questions.effects,
    questions.scenarios,
    questions.impute,
    plan.plan,
    serve.serve,
    predict_partitioned,
    leaderboard,
    inspect,
    demo,
)


def mcp(
    folder: Annotated[Path, Argument(help="The only folder that the tools may read and write.")],
) -> None:
    """Serve tools for a language model over standard input and output."""
    from forecastle.cli.server import build_server

    build_server(folder).run("stdio")


def build_app(commands: Iterable[Callable[..., None]] = COMMANDS) -> typer.Typer:
    """Build the command line from these commands and the tool server."""
    app = typer.Typer(
        cls=Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    app.callback()(_root)
    for command in (*map(with_groups, commands), mcp):
        app.command()(command)
    return app


def __getattr__(name: str) -> typer.Typer:
    """Build ``app``, the whole command line, when it is imported."""
    if name != "app":
        raise AttributeError(name)
    return build_app()


def main() -> None:
    """Run the command that ``sys.argv`` names."""
    # Declaring the flags of all commands would slow down a short run.
    named = [command for command in COMMANDS if command.__name__ in sys.argv[1:2]]
    # Garbage collection over the imported libraries takes a tenth of a short run, mostly at exit.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    # OpenBLAS's idle threads otherwise spin after it loads, for a fifth of a short run's CPU time.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # the least that it allows
    try:
        build_app(named or COMMANDS)(prog_name="forecastle")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except USER_ERRORS as error:
        sys.exit(f"Error: {printable(str(error) or type(error).__name__, lines=True)}")
