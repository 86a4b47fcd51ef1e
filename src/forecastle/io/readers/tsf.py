"""The .tsf format of the Monash archive: a few attributes, and then one line for each series."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from forecastle.core.panel import spans
from forecastle.core.timeaxis import TimeAxis
from forecastle.errors import DataError, unknown_name
from forecastle.io.columns import ITEM_ID, TARGET, TIMESTAMP
from forecastle.io.readers.cells import Cells

_FREQUENCIES = {"minutely": "min", "half_hourly": "30min", "hourly": "h", "daily": "D"}
_FREQUENCIES |= {"weekly": "W", "monthly": "MS", "quarterly": "QS", "yearly": "YS"}


def is_tsf(content: bytes) -> bool:
    return all(re.search(rb"(?m)^@" + word, content[: 2**16]) for word in (b"attribute ", b"data"))


def read_tsf(content: bytes) -> Cells:
    head, body = re.split(r"(?m)^@data\s*$", content.decode(errors="replace"), maxsplit=1)
    kinds = dict(re.findall(r"(?m)^@attribute (\S+) (\S+)", head))
    lines = [line.split(":") for line in body.splitlines() if line.strip() and line[0] != "#"]
    if not lines or any(len(line) != len(kinds) + 1 for line in lines):
        raise DataError(
            f"Each series of this .tsf file needs {len(kinds)} attributes and its values."
        )
    attributes = pd.DataFrame([line[:-1] for line in lines], columns=list(kinds))
    try:
        values = [np.array(line[-1].replace("?", "nan").split(","), float) for line in lines]
        lengths = np.array([len(series) for series in values])
        dated = [name for name, kind in kinds.items() if kind == "date"]
        frequency = re.findall(r"(?m)^@frequency (\S+)", head)
        starts = attributes.pop(dated[0]) if dated else None
        times = (
            spans(np.ones_like(lengths), lengths)
            if starts is None or not frequency
            else _times(starts, lengths, frequency[0])
        )
        attributes = attributes.astype({n: float for n, kind in kinds.items() if kind == "numeric"})
    except ValueError as error:
        raise DataError(f"This .tsf file cannot be read: {error}") from None
    named = attributes.shape[1] and attributes.iloc[:, 0].is_unique
    ids = pd.Index(
        attributes.pop(attributes.columns[0]) if named else attributes.index, name=ITEM_ID
    )
    table = {ITEM_ID: ids.repeat(lengths), TIMESTAMP: times, TARGET: np.concatenate(values)}
    static = attributes.set_axis(ids) if attributes.shape[1] else None
    return replace(Cells.of(pd.DataFrame(table)), static=static)


def _times(starts: pd.Series, lengths: np.ndarray, frequency: str) -> pd.Index:
    if counted := re.fullmatch(r"(\d+)_(seconds|minutes|hours)", frequency):
        alias = counted[1] + {"seconds": "s", "minutes": "min", "hours": "h"}[counted[2]]
    elif (alias := _FREQUENCIES.get(frequency, "")) == "":
        raise ValueError(unknown_name("frequency", frequency, _FREQUENCIES))
    axis = TimeAxis.from_freq(alias)
    first = np.array(
        [text[:10] + "T" + text[11:].replace("-", ":") for text in starts], "datetime64[us]"
    )
    placement = axis.place(pd.DatetimeIndex(first), np.arange(len(first) + 1))
    ticks = placement.ticks.repeat(lengths) + axis.step * spans(np.zeros_like(lengths), lengths)
    return axis.timestamps(axis.moments(ticks, placement.anchors.repeat(lengths)))
