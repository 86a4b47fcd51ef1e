"""The command ``plan``, which turns sales into a workbook with the forecast and the orders."""

from __future__ import annotations

import functools
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from forecastle.cli.arguments import PLACE, File, Future, Location
from forecastle.cli.options import Fitting, Reading, panel_option

_SAMPLES = 500  # the 95% quantile of so many is within about a tenth of a standard deviation


_ordering = functools.partial(panel_option, "Ordering")


@dataclass(frozen=True)
class Ordering:
    """The flags that are passed on to ``recommend_orders``."""

    stock: Annotated[
        Location,
        _ordering("A file with the ids and on_hand. Without it there are no orders.", **PLACE),
    ] = None
    incoming: Annotated[
        Location, _ordering("A file with the ids, timestamp and quantity.", **PLACE)
    ] = None
    lead_time: Annotated[int | None, _ordering("The steps until an order is on the shelf.")] = None
    review_period: Annotated[int, _ordering("The steps until the next order.")] = 1
    service_level: Annotated[
        float | None, _ordering("The chance of losing no sale, such as 0.95.")
    ] = None
    holding_cost: Annotated[float | None, _ordering("Per unit left at the end of a step.")] = None
    shortage_cost: Annotated[float | None, _ordering("Per sale lost.")] = None
    pack_size: Annotated[int, _ordering("The units in a pack.")] = 1
    min_order: Annotated[float, _ordering("The least order other than none.")] = 0


def plan(
    file: File,
    fitting: Fitting,
    reading: Reading,
    ordering: Ordering,
    workbook: Annotated[Path, Option("--output", "-o", help="The workbook to write.")] = Path(
        "plan.xlsx"
    ),
    overrides: Annotated[
        Path | None, Option(help="An earlier workbook, whose edits are applied.")
    ] = None,
    future: Future = None,
    forecast_log: Annotated[
        Location,
        Option(
            "--log",
            help="An SQLite file or a database URL for the plans; by default beside the workbook.",
            **PLACE,
        ),
    ] = None,
) -> None:
    """From sales or order lines to a workbook with the forecast and the orders."""
    from forecastle import log, planning
    from forecastle.cli.inputs import read_to_fit
    from forecastle.planning.edits import check_replaceable

    if ordering.stock is None and ordering != Ordering():
        raise ValueError("Orders need the stock on hand. Pass --stock.")
    edits = None if overrides is None else planning.read_overrides(overrides)
    check_replaceable(workbook, edits)
    predictor, inputs = read_to_fit(fitting, reading, file, future)
    data, ahead = inputs.history, inputs.required_future(predictor)
    terms = {**vars(ordering), "id_column": getattr(data.provenance.recipe, "ids", None)}
    if ordering.stock is not None:
        with log.verbosity(0):
            _check_stock(predictor.make_future_data_frame(data), fitting, terms)
    fitting.fit(predictor, data)
    if overrides is not None:
        with log.verbosity(0):  # The planner may have saved further edits during the fit.
            edits = planning.read_overrides(overrides)

    sales: dict[str, Any] = {"history": data, "target": predictor.target}

    def edited(table: Any) -> Any:
        return table if edits is None else planning.apply_overrides(table, edits, **sales)

    forecast, orders = edited(predictor.predict(data, ahead)), None
    if ordering.stock is not None:
        with log.verbosity(0):
            paths = edited(predictor.sample_paths(data, ahead, _SAMPLES))
        orders = planning.recommend_orders(paths, overrides=edits, **sales, **terms)
    planning.write_workbook(
        workbook,
        data,
        forecast,
        orders,
        overrides=edits,
        target=predictor.target,
        forecast_log=forecast_log or _log_beside(workbook, overrides),
        previous=overrides,
    )
    log.info(f'Wrote the plan to "{workbook}".')


def _check_stock(future: Any, fitting: Fitting, terms: dict[str, Any]) -> None:
    """Order for a horizon without demand, so that a fault of the stock shows before the fit."""
    from forecastle.io.ids import spelt_ids
    from forecastle.io.lifecycle import Lifecycle
    from forecastle.planning import recommend_orders
    from forecastle.planning.tables import plain_table

    # The forecast will also have the items that are launched, and the aggregates.
    ids = spelt_ids(future["item_id"].unique())
    if fitting.lifecycle:
        ids = ids.union(Lifecycle.checked(fitting.lifecycle).ids.unique())
    if fitting.hierarchy:
        stock = plain_table(terms["stock"], "stock", ("item_id",), (), terms["id_column"] or ())
        named = spelt_ids(stock["item_id"].unique())
        ids = ids.union(named[named.str.contains("^total$|=")])
    dates = future.loc[future["item_id"] == future["item_id"].iloc[0], ["timestamp"]]
    paths = ids.to_frame(False, "item_id").merge(dates, "cross")
    recommend_orders(paths.assign(demand=0.0), **terms)


def _log_beside(workbook: Path, previous: Path | None) -> Path:
    """Return a workbook's own log. A new one begins as a copy of the previous workbook's."""
    beside, earlier = (
        path.with_suffix(".forecasts.sqlite") for path in (workbook, previous or workbook)
    )
    if earlier.exists() and not beside.exists():
        shutil.copy(earlier, beside)
    return beside
