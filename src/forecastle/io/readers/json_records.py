"""Read JSON records and JSON Lines as cells."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from forecastle.errors import DataError
from forecastle.io.readers.blocks import Block
from forecastle.io.readers.cells import Cells, spell_number
from forecastle.io.readers.header import Header


def is_json(content: bytes) -> bool:
    return re.match(rb'\s*(\[\s*)?[{[]\s*("|\]\s*$)', content) is not None


def read_records(content: bytes) -> Cells:
    """Read a list of records, an object that holds one such list, or a record on each line."""
    # In valid JSON, no object follows another without a comma.
    joined, num_joins = re.subn(rb"\}(\s*\n\s*)\{", rb"},\1{", content)
    try:
        found = json.loads(b"[%b]" % joined if num_joins else content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"The file is not valid JSON ({error}).") from None
    if isinstance(found, dict):
        lists = list(_lists_of_records(found))
        is_record = not any(isinstance(value, list) for value in found.values())
        found = found.get("data") if lists[1:] else next(iter(lists), is_record and [found])
    if not _holds_records(found):
        raise DataError('JSON must be a list of records, such as [{"date": "2024-01-31", "y": 5}].')
    names = list(dict.fromkeys(name for record in found for name in record))
    rows = [[_spell(name, record.get(name)) for name in names] for record in found]
    return Block("", Header(names, 0, 1), rows, 0).cells(None)


def _holds_records(value: Any) -> bool:
    return isinstance(value, list) and {type(record) for record in value} == {dict}


def _lists_of_records(value: Any) -> Iterator[list[Any]]:
    """Yield the lists of records that an object holds, at any depth."""
    if _holds_records(value):
        yield value
    for inner in value.values() if isinstance(value, dict) else ():
        yield from _lists_of_records(inner)


def _spell(name: str, value: Any) -> str:
    if isinstance(value, list | dict):
        raise DataError(
            f'The JSON field "{name}" is nested. Write a flat record for each series and time.'
        )
    if isinstance(value, float):
        return spell_number(value)
    return "" if value is None else str(value)
