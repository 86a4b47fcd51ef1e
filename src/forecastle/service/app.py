"""The routes of the service, with its limits and its checks of who is asking."""

import asyncio
import contextlib
import ipaddress
import secrets
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Annotated, Any

import pydantic_core
from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.security import HTTPBearer
from pydantic import ValidationError
from starlette.requests import ClientDisconnect

import forecastle
from forecastle import log
from forecastle.errors import FitError, options_spelt
from forecastle.io import limits
from forecastle.service.forecasts import as_rows, forecast_for
from forecastle.service.latest import LatestPredictor
from forecastle.service.messages import ForecastAnswer, ForecastRequest, Health, Refusal


def is_loopback(host: str | None) -> bool:
    """Tell whether a host is this machine. No name is looked up, since its address may change."""
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def build_app(
    latest: LatestPredictor,
    record: Callable[[Any], None],
    token: str | None,
    max_body_bytes: int,
    max_horizon: int,
    max_cells: int,
    threads: int,
    poll_seconds: float,
) -> FastAPI:
    """Return the application.

    ``record`` puts a forecast table in the log. The other arguments are the command's flags.
    """

    @contextlib.asynccontextmanager
    async def polling(app: FastAPI) -> AsyncIterator[None]:
        task = asyncio.create_task(latest.poll(poll_seconds))
        yield
        task.cancel()

    stated_limits = (
        f"A request may have {max_body_bytes:,} bytes and ask for {max_horizon:,} steps. No table "
        f"that it posts, implies or gets back may have more than {max_cells:,} cells."
    )
    app = FastAPI(
        title="Forecastle",
        version=forecastle.__version__,
        description=stated_limits,
        redoc_url=None,
        lifespan=polling,
    )
    workers = ThreadPoolExecutor(threads)

    async def check_token(given: Annotated[Any, Depends(HTTPBearer(auto_error=False))]) -> None:
        if not (given and secrets.compare_digest(given.credentials.encode(), str(token).encode())):
            raise HTTPException(
                401,
                'Send the service\'s token, in the header "Authorization: Bearer TOKEN".',
                {"WWW-Authenticate": "Bearer"},
            )

    def answer(body: bytes) -> bytes:
        predictor: Any = latest.for_request()
        warnings: list[str] = []
        with (
            log.verbosity(1),
            log.diverted_to(warnings),
            options_spelt(_as_field),
            limits.capped_cells(max_cells),
        ):
            asked = ForecastRequest.model_validate_json(body or b"{}")
            if (asked.prediction_length or 0) > max_horizon:
                raise ValueError(f"prediction_length is over the limit of {max_horizon:,} steps.")
            table = forecast_for(predictor, asked)
            if asked.record:
                record(table)
        content = {
            "forecast": as_rows(table),
            "version": predictor.fit_result.stamp,
            "warnings": warnings,
        }
        return pydantic_core.to_json(content, inf_nan_mode="null")

    @app.get("/health")
    async def health() -> Health:
        """Tell which version of the predictor is served. This needs no token."""
        predictor: Any = latest.predictor
        status: Any = "stale" if latest.is_stale else "ok"
        return Health(status=status, version=predictor.fit_result.stamp)

    # The route reads its own body, because FastAPI would parse it before it checks the token, and
    # would do so on the thread that answers the health checks.
    schema = ForecastRequest.model_json_schema() | {"additionalProperties": False, "examples": [{}]}

    @app.post(
        "/forecast",
        dependencies=[Depends(check_token if token else _refuse_web_pages)],
        response_model=ForecastAnswer,
        responses={"4XX": {"model": Refusal}},
        openapi_extra={"requestBody": {"content": {"application/json": {"schema": schema}}}},
    )
    async def forecast(request: Request) -> Response:
        """Forecast the stored history, or the rows that are posted."""
        try:
            body = await _read_body(request, max_body_bytes)
            content = await asyncio.wrap_future(workers.submit(copy_context().run, answer, body))
        except ValidationError as error:
            raise HTTPException(422, _in_words(error)) from None
        except (ValueError, OverflowError, FitError, ClientDisconnect) as error:
            raise HTTPException(422, str(error)) from None
        return Response(content, media_type="application/json")

    return app


async def _read_body(request: Request, limit: int) -> bytes:
    """Read a body up to the limit. Starlette's own check would refuse it without stating that."""
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise HTTPException(413, f"The body is over the limit of {limit:,} bytes.")
    return bytes(body)


async def _refuse_web_pages(request: Request) -> None:
    """Keep a page in a browser on this machine from using a service that has no token.

    A page from another site sends that site as its origin. One whose own name has been pointed at
    the loopback address sends that name as the host.
    """
    own_origin = f"http://{request.headers.get('host')}"
    if (
        not is_loopback(request.url.hostname)
        or request.headers.get("origin", own_origin) != own_origin
    ):
        raise HTTPException(
            403, "Without a token, the service answers no other host name or web site than its own."
        )


def _as_field(name: str, value: object) -> str:
    """Spell an option for a message, and say so if a request has no such field."""
    spelt = name if value is None else f"{name}={value}"
    return spelt if name in ForecastRequest.model_fields else f"{spelt} in Python"


def _in_words(error: ValidationError) -> str:
    """Name the place and the cause of each fault of a body, without repeating its values."""
    return "; ".join(
        f"{'.'.join(map(str, fault['loc'])) or 'body'}: {fault['msg']}" for fault in error.errors()
    )
