"""The command ``update``."""

from __future__ import annotations

import contextlib
from typing import Annotated

import typer
from typer import Option

from forecastle.cli.arguments import NEEDS_A_LOOK, File, Folder, Trusted, load
from forecastle.cli.options import Reading

_MIN_SECONDS = 0.01  # with none left, the rows are still taken in


def update(
    folder: Folder,
    file: File,
    reading: Reading,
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
    """Add a file's rows to a saved predictor, and tell how its last forecast did."""
    from forecastle.analysis import drift
    from forecastle.automl.plan import check_time_limit
    from forecastle.cli.inputs import read_for
    from forecastle.cli.output import write_table
    from forecastle.resources import Deadline
    from forecastle.serving.forecaster import Forecaster
    from forecastle.storage.bucket import folder_at
    from forecastle.storage.folder import MANIFEST

    path, deadline = folder.resolve(), Deadline.after(check_time_limit(time_limit))
    folder_at(path).read_index(MANIFEST)  # a mistyped folder is not created
    # Held from the start, so that the drift is that of the predictor which is updated.
    with contextlib.nullcontext() if dry_run else folder_at(path).locked(deadline):
        predictor = load(path, trusted)
        data, before = read_for(predictor, reading, file).history, predictor.fit_result
        left = time_limit and max(deadline.remaining, _MIN_SECONDS)
        result = predictor.update(data, left, overlap=overlap, force=force, dry_run=dry_run)
    if dry_run:
        write_table(result, None)
        return
    assert before is not None
    found = drift.measure(Forecaster(before), result.fit_result.history)
    if found is None:
        print("No new value had been forecast.")
        return
    print(found.summary, *found.warnings, sep="\nWarning: ")
    if found.warnings and fail_on_drift:
        raise typer.Exit(NEEDS_A_LOOK)
