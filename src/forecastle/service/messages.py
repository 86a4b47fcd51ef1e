"""The JSON that the service takes and gives. The OpenAPI page is made from these classes."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from forecastle.errors import check_choice

# A table is a list of flat rows and never a text, which ``predict`` would open as a path or a URL.
Cell = Annotated[str | int | float | bool | None, Field(union_mode="left_to_right")]
Row = Annotated[dict[str, Cell], Field(fail_fast=True)]
Rows = Annotated[list[Row], Field(min_length=1, fail_fast=True)]


class ForecastRequest(BaseModel, extra="allow", strict=True, use_attribute_docstrings=True):
    """What to forecast. An empty object continues the predictor's stored history."""

    data: Rows | None = None
    """The series, with the columns of the training data, in place of the stored history."""
    known_covariates: Rows | None = None
    """The known covariates of each item and step of the horizon."""
    static_features: Rows | None = None
    """A row for each item of `data`. By default, those of the stored history are used."""
    new_items: Rows | None = None
    """The static features of items that have no history."""
    item_ids: list[str | int] | None = Field(None, fail_fast=True)
    """The items whose rows are returned. By default, all are."""
    prediction_length: int | None = Field(None, ge=1)
    """The number of steps. By default, that of the fit."""
    quantile_levels: list[float] | None = Field(None, max_length=100)
    """Levels between 0 and 1. By default, those of the fit."""
    total: int | Annotated[str, Field(pattern=r"^[0-9]{0,2}[A-Za-z-]{1,10}$")] | None = None
    """Forecast sums: over this number of first steps, or over each period such as W or MS."""
    model: str | None = Field(None, max_length=100)
    """A model other than the best."""
    time_zone: str | None = Field(None, max_length=100)
    """A zone such as Europe/Berlin, to which times with a UTC offset are converted."""
    with_origin: bool = False
    """Whether each row also has its origin and the predictor's version."""
    record: bool = False
    """Whether the forecast counts as issued, and is recorded in the forecast log."""

    def model_post_init(self, context: Any) -> None:
        # With extra="forbid", pydantic would build an error for each of a million unknown fields.
        for name in self.model_extra or ():
            check_choice("field", name, ForecastRequest.model_fields)


class ForecastAnswer(BaseModel):
    """The rows of the forecast, the version of the predictor that made it, and any warnings."""

    forecast: list[dict[str, Any]]
    version: str
    warnings: list[str]


class Health(BaseModel):
    """The status is "stale" while the folder cannot be loaded, and an earlier version answers."""

    status: Literal["ok", "stale"]
    version: str


class Refusal(BaseModel):
    """Why the request was refused."""

    detail: str
