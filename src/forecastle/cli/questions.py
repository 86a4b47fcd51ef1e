"""The commands that question a forecaster, such as backtest, anomalies and effects."""

from __future__ import annotations

from typing import Annotated

import typer
from typer import Argument, Option

from forecastle.cli.arguments import (
    NEEDS_A_LOOK,
    PLACE,
    File,
    Folder,
    Future,
    History,
    Location,
    ModelName,
    Output,
    Report,
    Trusted,
    load,
)
from forecastle.cli.options import Fitting, Reading
from forecastle.places import is_database, redacted

By = Annotated[str, Option(help="item for each series, or total for their sum.")]
Level = Annotated[float, Option(help="The probability that an interval holds the true value.")]


def backtest(
    file: File,
    fitting: Fitting,
    reading: Reading,
    num_windows: Annotated[
        int | None, Option("--windows", help="The number of origins; by default 3.")
    ] = None,
    step: Annotated[
        int | None, Option(help="The steps between them; by default the horizon.")
    ] = None,
    cutoff: Annotated[
        list[str] | None,
        Option(help="The last training date of a window, written as in the file. Repeatable."),
    ] = None,
    refit_every: Annotated[int | None, Option(help="The windows from one fit to the next.")] = None,
    compare: Annotated[
        list[Location] | None, Option(help="A file of your own forecasts. Repeatable.", **PLACE)
    ] = None,
    by: Annotated[
        str | None, Option(help="item, step, cutoff, a static feature or a covariate.")
    ] = None,
    members: Annotated[bool, Option("--members", help="Score each model of the fit too.")] = False,
    output: Annotated[
        Location, Option("--output", "-o", help="A file for all the forecasts.", **PLACE)
    ] = None,
    report: Report = None,
) -> None:
    """Forecast from past origins, and print the scores beside those of simple forecasts."""
    from forecastle.cli.inputs import read_dates, read_to_fit
    from forecastle.cli.output import show_table, write_table
    from forecastle.io.sql import Table
    from forecastle.splitter import CutoffSplitter

    predictor, inputs = read_to_fit(fitting, reading, file)
    dates = read_dates(cutoff or (), "--cutoff", reading, inputs.history)
    compared = {
        (Table.at(path).name or f"query {number}") if is_database(path) else path.name: path
        for number, path in enumerate(compare or (), 1)
    }
    result = predictor.backtest(
        inputs.history,
        num_windows,
        step,
        refit_every,
        compared,
        include_members=members,
        splitter=CutoffSplitter(fitting.horizon, dates) if dates else None,
        **fitting.arguments,
    )
    show_table(result.scores(by=by).reset_index())
    if output is not None:
        write_table(result.forecasts, output)
    if report is not None:
        fitting.fit(predictor, inputs.history)
        predictor.report(inputs.history, report, inputs.future, backtest=result)


def anomalies(
    folder: Folder,
    file: File,
    reading: Reading,
    level: Annotated[
        float, Option(help="The share of ordinary values that raise no alarm.")
    ] = 0.99,
    steps: Annotated[int | None, Option(help="Check so many last steps, new or not.")] = None,
    everything: Annotated[bool, Option("--all", help="List the ordinary values too.")] = False,
    output: Output = None,
    trusted: Trusted = False,
) -> None:
    """List the new values that are far from their forecasts. Exits with 3 if there are any."""
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import write_table

    predictor = load(folder, trusted)
    table = predictor.detect_anomalies(
        read_for(predictor, reading, file).history, level, steps=steps
    )
    write_table(table if everything else table[table["anomaly"]], output)
    if table["anomaly"].any():
        raise typer.Exit(NEEDS_A_LOOK)


def decompose(
    folder: Folder,
    reading: Reading,
    file: History = None,
    future: Future = None,
    output: Output = None,
    trusted: Trusted = False,
) -> None:
    """Split the history and the forecast into level, seasons, events, covariates and remainder."""
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import write_table

    predictor = load(folder, trusted)
    inputs = read_for(predictor, reading, file, future)
    write_table(
        predictor.decompose(inputs.history, inputs.required_future(predictor)).reset_index(), output
    )


def effects(
    folder: Folder,
    reading: Reading,
    file: History = None,
    by: By = "item",
    level: Level = 0.9,
    output: Output = None,
    trusted: Trusted = False,
) -> None:
    """List the elasticities and uplifts that the model has learnt. They are no proof of cause."""
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import write_table

    predictor = load(folder, trusted)
    history = read_for(predictor, reading, file).history
    write_table(predictor.effects(history, by=by, level=level), output)


def scenarios(
    folder: Folder,
    plans: Annotated[
        list[Location],
        Argument(
            help="Files of known covariates. The others are compared with the first.", **PLACE
        ),
    ],
    reading: Reading,
    data: Annotated[
        Location,
        Option(help="The series; by default those that the predictor has stored.", **PLACE),
    ] = None,
    by: By = "item",
    level: Level = 0.9,
    model: ModelName = None,
    output: Output = None,
    trusted: Trusted = False,
) -> None:
    """Compare the forecast totals under several plans. They are no proof of cause."""
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import write_table

    predictor = load(folder, trusted)
    inputs = [read_for(predictor, reading, data, plan) for plan in plans]
    futures = {redacted(plan): read.future for plan, read in zip(plans, inputs, strict=True)}
    table = predictor.compare_scenarios(futures, inputs[0].history, by=by, level=level, model=model)
    write_table(table, output)


def impute(
    folder: Folder,
    reading: Reading,
    file: History = None,
    output: Output = None,
    trusted: Trusted = False,
) -> None:
    """Fill the gaps of a file, or of the stored history, and mark them."""
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import write_table

    predictor = load(folder, trusted)
    write_table(predictor.impute(read_for(predictor, reading, file).history).reset_index(), output)
