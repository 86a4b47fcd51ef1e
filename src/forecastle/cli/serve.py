"""The command that serves a saved predictor over HTTP."""

from __future__ import annotations

from functools import partial
from typing import Annotated

from typer import Option

from forecastle.cli.arguments import Folder, Trusted
from forecastle.cli.nightly import record_issued
from forecastle.cli.options import Recording
from forecastle.errors import require_extra


def serve(
    folder: Folder,
    recording: Recording,
    port: Annotated[int, Option(min=0, max=65535, help="The port to listen on.")] = 8000,
    host: Annotated[
        str, Option(help="The address to listen on. Any but the loopback address needs a token.")
    ] = "127.0.0.1",
    token: Annotated[
        str | None,
        Option(envvar="FORECASTLE_TOKEN", help="A secret that each forecast request must carry."),
    ] = None,
    max_body_bytes: Annotated[int, Option(min=1, help="The largest request.")] = 10_000_000,
    max_horizon: Annotated[int, Option(min=1, help="The most steps to ask for.")] = 1000,
    max_cells: Annotated[
        int, Option(min=1, help="The largest table that a request may post, imply or get back.")
    ] = 5_000_000,
    threads: Annotated[int, Option(min=1, help="The forecasts that run at once.")] = 4,
    poll_seconds: Annotated[
        float, Option(min=0.01, help="The time between two looks for a new save.")
    ] = 1,
    access_log: Annotated[bool, Option("--access-log", help="Log each request.")] = False,
    trusted: Trusted = False,
) -> None:
    """Serve forecasts over HTTP, from the predictor that was last saved in a folder."""
    require_extra("serve", "The service")
    import uvicorn

    from forecastle import log
    from forecastle.service.app import build_app, is_loopback
    from forecastle.service.latest import LatestPredictor

    if not (token or is_loopback(host)):
        raise ValueError(
            f'Other machines can reach "{host}", so the service needs a token. Set '
            "FORECASTLE_TOKEN to a long random text."
        )
    latest = LatestPredictor(folder, trusted)
    record = partial(record_issued, folder=folder, recording=recording, must_succeed=True)
    app = build_app(
        latest, record, token, max_body_bytes, max_horizon, max_cells, threads, poll_seconds
    )
    level = "info" if log.current_verbosity() else "warning"
    try:
        uvicorn.run(app, host=host, port=port, workers=1, log_level=level, access_log=access_log)
    except SystemExit:  # uvicorn has logged why, and its exit code 3 would mean drift.
        raise OSError(f'The service could not listen on port {port} of "{host}".') from None
