"""Tools for a language model, by the Model Context Protocol, confined to one folder."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import pandas as pd

import forecastle
from forecastle import log
from forecastle.cli.inputs import read_for, read_to_fit
from forecastle.cli.inspection import describe
from forecastle.cli.options import Fitting, Reading
from forecastle.cli.output import check_destinations, write_table
from forecastle.errors import USER_ERRORS, options_spelt, require_extra
from forecastle.places import is_url, local_path, redacted
from forecastle.predictor import TimeSeriesPredictor
from forecastle.results import forecast_table, json_value, total_arguments

_MAX_ROWS = 200  # more would crowd a language model's context
_ARGUMENTS = {  # those that have another name in Python
    "timestamp_column": "time_column",
    "prediction_length": "horizon",
    "known_covariates": "future",
    "static_features": "static",
    "convert_frequency": "freq",
}
Preset = Literal["instant", "fast_training", "medium_quality", "high_quality", "best_quality"]


class Tools:
    """Each public method is a tool, and its docstring is what the model reads."""

    def __init__(self, root: Path) -> None:
        self._root = local_path(root)
        if not self._root.is_dir():
            raise FileNotFoundError(f'There is no folder "{root}".')

    def _inside(self, name: str | Path | None) -> Any:
        """Return the path of a name in the server's folder, or None if no name was given."""
        if name is None:
            return None
        if is_url(str(name)):
            raise ValueError(f'"{redacted(name)}" is a URL. Name a file in the server\'s folder.')
        path = (self._root / name).resolve()
        # The path itself is checked first, so nothing outside the folder is ever listed.
        reached = chain([path], filter(Path.is_symlink, path.rglob("*")))
        if not all(path.resolve().is_relative_to(self._root) for path in reached):
            raise ValueError(f'"{name}" leads outside the folder that this server may use.')
        return path

    def _reading(self, options: Reading | None) -> Reading:
        options = options or Reading()
        return replace(options, static=self._inside(options.static))

    def _load(self, name: str) -> TimeSeriesPredictor:
        return TimeSeriesPredictor.load(self._inside(name))

    def inspect(
        self,
        file: str,
        target: str | None = None,
        reading: Reading | None = None,
        freq: str | None = None,
    ) -> dict[str, Any]:
        """Describe a CSV, Parquet or Excel file: its series, frequency, columns and repairs.

        Paths are relative to the server's folder. `reading` settles what a file leaves ambiguous.
        """
        return describe(self._inside(file), self._reading(reading), target, freq)

    def fit(
        self,
        file: str,
        horizon: int,
        predictor: str = "predictor",
        target: str | None = None,
        known_covariates: list[str] | None = None,
        preset: Preset = "fast_training",
        time_limit: float = 60,
        reading: Reading | None = None,
        freq: str | None = None,
    ) -> dict[str, Any]:
        """Fit models that forecast `horizon` steps, and save them in the folder `predictor`.

        For order lines, give `freq` (such as "D", "W" or "MS") and `reading.aggregate`.
        """
        fitting = Fitting(horizon, target, known_covariates, preset, time_limit, freq=freq)
        source, folder = self._inside(file), self._inside(predictor)
        fitted, inputs = read_to_fit(fitting, self._reading(reading), source, path=folder)
        fitting.fit(fitted, inputs.history)
        fitted.save()  # fit only logs a failed save, which a client would not see.
        board = _records(fitted.leaderboard())
        return {"predictor": predictor, "best_model": fitted.model_best, "leaderboard": board}

    def forecast(
        self,
        file: str,
        predictor: str = "predictor",
        future: str | None = None,
        output: str | None = None,
        reading: Reading | None = None,
        total: int | str | None = None,
    ) -> dict[str, Any]:
        """Forecast the series of a file with a saved predictor, as means and quantiles.

        `future` is a file of known covariates over the horizon. The first 200 rows are returned;
        all are written to `output`, a new .csv, .parquet or .xlsx file. Quantiles cannot be
        added: for sums, give `total` as a number of first steps, or as "W", "MS", "QS" or "YS".
        """
        source, options = self._inside(file), self._reading(reading)
        ahead, written = self._inside(future), self._inside(output)
        check_destinations({"output": written, "file": source, "future": ahead})
        if written is not None and written.exists():
            raise ValueError(f'"{output}" exists already. Choose a new name.')
        fitted = self._load(predictor)
        totals = total_arguments(total, fitted.prediction_length)
        inputs = read_for(fitted, options, source, ahead)
        table = forecast_table(fitted, inputs.history, inputs.required_future(fitted), totals)
        if written is not None:
            write_table(table, written)
        return {"rows": len(table), "forecast": _records(table.head(_MAX_ROWS))}

    def leaderboard(
        self, predictor: str = "predictor", file: str | None = None, reading: Reading | None = None
    ) -> dict[str, Any]:
        """List a saved predictor's models, best first. With a file, score its last steps too."""
        fitted = self._load(predictor)
        data = read_for(fitted, self._reading(reading), self._inside(file)).history
        return {
            "metric": fitted.eval_metric.name_with_sign,
            "leaderboard": _records(fitted.leaderboard(data)),
        }


def _records(table: pd.DataFrame) -> Any:
    """Convert a table to JSON records, in which a missing value is None."""
    return json.loads(table.map(json_value).to_json(orient="records", double_precision=15))


def _as_tool_argument(name: str, value: object) -> str:
    """Spell an option in a message as a client of the tools gives it."""
    name = _ARGUMENTS.get(name, name)
    name = f"reading.{name}" if name in Reading.__annotations__ else name
    return name if value is None else f"{name}={json.dumps(value, default=str)}"


def build_server(root: Path) -> Any:
    """Build the server, whose tools may read and write only in the folder ``root``."""
    require_extra("mcp", "The tool server")
    from mcp.server import MCPServer
    from mcp.server.mcpserver.exceptions import ToolError
    from mcp.server.mcpserver.tools import Tool
    from mcp.types import ToolAnnotations

    def as_tool(method: Callable[..., Any], **hints: Any) -> Tool:
        """Pass on a tool's notes and its error. A client sees no log, and no other exception."""

        @functools.wraps(method)
        def run(**arguments: Any) -> Any:
            with log.verbosity(1), log.collect_notes() as notes, options_spelt(_as_tool_argument):
                try:
                    return {"notes": notes} | method(**arguments)
                except USER_ERRORS as error:
                    raise ToolError(str(error)) from None

        tool = Tool.from_function(run, annotations=ToolAnnotations(open_world_hint=False, **hints))
        # The SDK would drop a misspelt argument, and run the tool with the default in its place.
        tool.fn_metadata.arg_model.model_config["extra"] = "forbid"
        tool.fn_metadata.arg_model.model_rebuild(force=True)
        tool.parameters["additionalProperties"] = False
        return tool

    methods = Tools(root)
    tools = [
        as_tool(methods.inspect, read_only_hint=True),
        as_tool(methods.fit),  # It may replace a saved predictor, as a client assumes by default.
        as_tool(methods.forecast, destructive_hint=False),
        as_tool(methods.leaderboard, read_only_hint=True),
    ]
    return MCPServer("forecastle", version=forecastle.__version__, tools=tools)
