"""The command ``plan``."""

from __future__ import annotations

import functools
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
    stock: Annotated[
        Location,
        _ordering("A file with item_id and on_hand. Without it there are no orders.", **PLACE),
    ] = None
    incoming: Annotated[
        Location, _ordering("A file with item_id, timestamp and quantity.", **PLACE)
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
) -> None:
    """From sales or order lines to a workbook with the forecast and the orders."""
    from forecastle import log, planning
    from forecastle.cli.inputs import read_to_fit
    from forecastle.planning.edits import check_replaceable

    terms = vars(ordering).copy()
    stock, incoming = terms.pop("stock"), terms.pop("incoming")
    if stock is None and ordering != Ordering():
        raise ValueError("Orders need the stock on hand. Pass --stock.")
    edits = None if overrides is None else planning.read_overrides(overrides)
    check_replaceable(workbook, edits)
    predictor, inputs = read_to_fit(fitting, reading, file, future)
    data, ahead = inputs.history, inputs.required_future(predictor)
    fitting.fit(predictor, data)
    if overrides is not None:
        with log.verbosity(0):  # The planner may have saved further edits during the fit.
            edits = planning.read_overrides(overrides)

    def edited(table: Any) -> Any:
        return table if edits is None else planning.apply_overrides(table, edits)

    forecast, orders = edited(predictor.predict(data, ahead)), None
    if stock is not None:
        with log.verbosity(0):
            paths = edited(predictor.sample_paths(data, ahead, _SAMPLES))
        orders = planning.recommend_orders(paths, stock, incoming, **terms)
    planning.write_workbook(
        workbook, data, forecast, orders, overrides=edits, target=predictor.target
    )
    log.info(f'Wrote the plan to "{workbook}".')
