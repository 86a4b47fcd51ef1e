"""From forecasts to orders, and to a plan that a manager can edit."""

from forecastle.planning.edits import read_overrides
from forecastle.planning.orders import recommend_orders
from forecastle.planning.overrides import apply_overrides
from forecastle.planning.replay import replay_orders
from forecastle.planning.workbook import write_workbook

__all__ = [
    "apply_overrides",
    "read_overrides",
    "recommend_orders",
    "replay_orders",
    "write_workbook",
]
