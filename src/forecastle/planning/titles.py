"""The titles of the sheets, columns and facts that are read back from a workbook."""

from forecastle.io.columns import ITEM_ID
from forecastle.planning.override_table import ACTIONS, MONTH, REASON

OVERRIDES_SHEET, ORDERS_SHEET, SUMMARY_SHEET = "Overrides", "Orders", "Summary"
# The titles on the sheet "Overrides", by the columns of a table of overrides.
HEADERS = {ITEM_ID: "Item", **{name: name.title() for name in (MONTH, *ACTIONS, REASON)}}
EDITABLE = list(HEADERS.values())[2:]  # all but the item and the month
STEPS = "Steps"  # This column is filled in the rows of the forecast, and empty in added rows.
SO_FAR, FROM, TO = "Sold so far", "From", "To"
FIRST_STEP, LAST_STEP = "First step of the forecast", "Last step of the forecast"
