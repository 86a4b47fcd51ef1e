"""Read a table that holds no series, such as one of stock, by the same rules as those that do."""

from __future__ import annotations

import os

import pandas as pd

from forecastle.io.readers import files, numbers
from forecastle.io.readers.options import ReadOptions

_ID_COLUMNS = ("item_id", "predecessor")  # their spelling is kept, as that of 007 must be


def read_plain(path: str | os.PathLike[str]) -> pd.DataFrame:
    cells = files.open_cells(path, options := ReadOptions())
    values = [name for name in cells.columns if name not in _ID_COLUMNS]
    decimal = numbers.find_decimal(cells, values, options)
    table = {}
    for name in cells.columns:
        if name in values or not cells.is_text(name):
            table[name] = numbers.read_column(cells, name, decimal, ())
        else:
            own = cells.distinct(name)
            table[name] = pd.Categorical.from_codes(own.codes, own.values).astype(object)
    return pd.DataFrame(table)
