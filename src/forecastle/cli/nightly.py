"""The commands of a nightly job: ``update``, ``monitor``, ``record`` and ``rollback``."""

from __future__ import annotations

import contextlib
from typing import Annotated, Any

import typer
from typer import Argument, Option

from forecastle.cli.arguments import (
    NEEDS_A_LOOK,
    PLACE,
    File,
    Folder,
    Location,
    Output,
    Report,
    Trusted,
    load,
)
from forecastle.cli.options import Reading, Recording
from forecastle.errors import DataError, printable
from forecastle.places import Place

_MIN_SECONDS = 0.01  # even with no time left, the rows are still stored


def update(
    folder: Folder,
    file: File,
    reading: Reading,
    recording: Recording,
    time_limit: Annotated[float | None, Option(help="Seconds for the update.")] = None,
    fail_on_drift: Annotated[
        bool,
        Option("--fail-on-drift", help="Exit with 3 after saving, if the forecast has drifted."),
    ] = False,
    trusted: Trusted = False,
    overlap: Annotated[
        str, Option(help="For order lines of stored times: auto, add, replace or restate.")
    ] = "auto",
    force: Annotated[
        bool, Option("--force", help="Take in rows that look like a wrong unit or a wrong date.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print what would change, and change nothing.")
    ] = False,
) -> None:
    """Add a file's rows to a saved predictor, and report how its earlier forecasts of them did."""
    from forecastle.analysis import drift
    from forecastle.automl.plan import check_time_limit
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import write_table
    from forecastle.io.columns import TIME_NAMES, by_usual_name
    from forecastle.io.readers.cells import NoRowsError
    from forecastle.resources import Deadline
    from forecastle.storage import saving
    from forecastle.storage.bucket import folder_at
    from forecastle.storage.folder import MANIFEST

    path, deadline = folder.resolve(), Deadline.after(check_time_limit(time_limit))
    folder_at(path).read_index(MANIFEST)  # a mistyped folder is not created
    issued = _issued(folder, recording)  # If the log is down, nothing is changed.
    # Lock from the start, so that drift is measured on the same predictor that is updated.
    with contextlib.nullcontext() if dry_run else folder_at(path).locked(deadline):
        predictor = load(path, trusted)
        before = predictor.fit_result
        assert before is not None
        try:
            inputs = read_for(predictor, reading, file)
        except NoRowsError as error:
            # A single line that is not a header, such as a failed export's message, is an error and
            # not a night without new rows.
            recipe, (names,) = before.validator.recipe, error.args
            time_columns = set(recipe.time.columns.values() if recipe else ())
            if time_columns.isdisjoint(names) and not by_usual_name(names, TIME_NAMES):
                raise
            print("There are no new rows, so nothing was changed.")
            return
        # Planned covariates are stored too, so that the next ``predict`` needs no file.
        is_planned = inputs.whole is not None and predictor.known_covariates_names
        data = inputs.whole if is_planned else inputs.history
        left = time_limit and max(deadline.remaining, _MIN_SECONDS)
        result = predictor.update(data, left, overlap=overlap, force=force, dry_run=dry_run)
        if dry_run:
            write_table(result, None)
            return
        panel = result.fit_result.history or before.validator.panel(data)
        found = drift.of_new_values(before, recording.location(folder), issued, panel)
        # A retry finds its values already stored, and must exit as the run that stored them did.
        if fail_on_drift and not found and (earlier := saving.load_previous(path, trusted)):
            found = drift.of_new_values(earlier, recording.location(folder), issued, panel)
            if found:
                print(
                    "No value is new, so the values of the last update are checked for drift again."
                )
    _tell(found, "None of the new values had been forecast.", fail_on_drift)


def monitor(
    folder: Folder,
    reading: Reading,
    recording: Recording,
    file: Annotated[
        Location, Argument(help="Actual values, beside those that are stored.", **PLACE)
    ] = None,
    by: Annotated[str | None, Option(help="lag, item or origin.")] = None,
    metric: Annotated[list[str] | None, Option(help="A metric to show. Repeatable.")] = None,
    compare: Annotated[
        list[str] | None, Option(help="Another label to show; by default all. Repeatable.")
    ] = None,
    last: Annotated[
        int | None, Option(help="Show only so many of each label's latest forecasts.")
    ] = None,
    revisions: Annotated[
        bool, Option("--revisions", help="Show how much the forecasts moved between origins.")
    ] = False,
    output: Output = None,
    report: Report = None,
    trusted: Trusted = False,
) -> None:
    """Score the forecasts that were issued. Exits with 3 if the latest have drifted."""
    from forecastle.analysis import drift
    from forecastle.automl.updating import checked_rows
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import show_table, write_table
    from forecastle.monitoring import ForecastLog, records

    predictor, location = load(folder, trusted), recording.required_location(folder)
    fitted, data = predictor.fit_result, read_for(predictor, reading, file).history
    assert fitted is not None
    # A mistyped log or label must not look like a predictor without drift.
    if not (issued := _issued(folder, recording)) and recording != Recording():
        raise DataError(f'"{location}" has no forecast with the label "{recording.label}".')
    stored = (
        fitted.stored_history()
        if data is None
        else checked_rows(fitted, data, "auto", True).history
    )
    labels = list(dict.fromkeys([recording.label, *compare])) if compare else None
    if revisions:
        table = ForecastLog(location).revisions(by, labels=labels, last=last)
    else:
        shown = records.listed(location, labels, last)
        table = drift.track_record(fitted, location, shown, stored.panel, metric, by)
    if output is not None:
        write_table(table, output)
    elif len(table):
        show_table(table)
    if report is not None:
        predictor.report(stored.rows(fitted.validator), report, forecast_log=location)
    found = drift.of_new_values(fitted, location, issued, stored.panel)
    found = found or drift.of_last_horizon(fitted, location, issued, stored.panel)
    _tell(found, "No issued forecast has an actual value yet.", fail_on_drift=True)


def record(
    folder: Folder,
    file: Annotated[Location, Argument(help="A table with item_id, timestamp and mean.", **PLACE)],
    recording: Recording,
    origin: Annotated[
        str | None, Option(help="The last date of its history, if it has no column of that name.")
    ] = None,
) -> None:
    """Record another forecast, such as a planner's final plan, under a --label of its own."""
    from forecastle.storage.bucket import folder_at
    from forecastle.storage.folder import MANIFEST

    folder_at(folder).read_index(MANIFEST)  # a mistyped folder gets no log
    record_issued(file, folder, recording, must_succeed=True, origin=origin)


def rollback(folder: Folder) -> None:
    """Return to the predictor as it was before the last update."""
    from forecastle import log
    from forecastle.storage import saving

    saving.roll_back(folder.resolve())
    log.info(f'"{folder}" is as it was before the last update.')


def record_issued(
    forecast: Any, folder: Place, recording: Recording, must_succeed: bool, origin: Any = None
) -> None:
    """Record a forecast. A failure is only a warning, unless the user asked for the record."""
    from forecastle import log
    from forecastle.monitoring import ForecastLog

    try:
        forecast_log = ForecastLog(recording.required_location(folder))
        is_new = forecast_log.record(forecast, recording.label, origin=origin)
    except DataError as error:
        if must_succeed or recording.log is not None:
            raise
        log.warning(f"The forecast is not recorded. {error}")
    else:
        verb = "is" if is_new else "was already"
        log.info(f'The forecast {verb} recorded in "{forecast_log.location}".')


def _issued(folder: Place, recording: Recording) -> list[Any]:
    """Return the recorded forecasts that have the chosen label."""
    from forecastle.monitoring import records

    listed = [] if (location := recording.location(folder)) is None else records.listed(location)
    return [forecast for forecast in listed if forecast.label == recording.label]


def _tell(drifts: list[Any], if_none: str, fail_on_drift: bool) -> None:
    """Print each target's drift summary. With ``fail_on_drift``, exit with 3 on a warning."""
    if not drifts:
        print(if_none)
    for drift in drifts:
        print(printable(drift.summary), *drift.warnings, sep="\nWarning: ")
    if fail_on_drift and any(drift.warnings for drift in drifts):
        raise typer.Exit(NEEDS_A_LOOK)
