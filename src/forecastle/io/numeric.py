"""Convert cells that should hold numbers, whatever they do hold."""

from __future__ import annotations

from typing import Any

import pandas as pd

# pandas 2.3 crashes the process on an exponent this long, as in the hash "34e8657909714523b0".
_HUGE_EXPONENT = r"[eE]\s*[+-]?\d{9}"


def numbers_or_nan(cells: Any) -> pd.Series:
    """Convert a sequence of cells to numbers. A cell that is not a number becomes NaN."""
    cells = pd.Series(cells)
    if not pd.api.types.is_numeric_dtype(cells):
        cells = cells.mask(cells.astype(str).str.contains(_HUGE_EXPONENT))
    return pd.to_numeric(cells, errors="coerce")
