"""Compare the ids of two tables, which may have changed their type or spelling on the way."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable

import pandas as pd

from forecastle.core.targets import by_item
from forecastle.errors import DataError
from forecastle.io.columns import as_text

Spelling = Callable[[Hashable], str]


def spelt_ids(ids: pd.Index | pd.Series) -> pd.Index:
    """Return ids as text, and a missing one as an empty string."""
    return pd.Index(["" if pd.isna(item) else as_text(item) for item in ids.tolist()], dtype=object)


def plain_id(item: Hashable) -> str:
    """Spell an id without case, spaces, or the zeros that are lost if it is read as a number."""
    text = "".join(str(item).split()).casefold()
    return re.sub(r"(?<![^/])0*(\d+)(?:\.0+)?(?![^/])", r"\1", text)


def id_mismatch_hint(known: pd.Index, given: pd.Index, spell: Spelling = plain_id) -> str:
    """Name an unknown id that seems to stand for an absent one, as 71 does for "0071"."""
    unknown = {spell(item): item for item in given.difference(known, sort=False).tolist()}
    for item in known.difference(given, sort=False).tolist() if unknown else ():
        if spell(item) in unknown:
            return (
                f" The id {_with_type(item)} is {_with_type(unknown[spell(item)])} here: give both "
                "tables the same id type and spelling. pandas keeps leading zeros only if it reads "
                "the column with dtype=str."
            )
    return ""


def refuse_respelt(known: pd.Index, given: pd.Index, role: str, spell: Spelling = plain_id) -> None:
    """Refuse a table in which a known id is spelt in another way, and so would match nothing."""
    if hint := id_mismatch_hint(known, given, spell):
        raise DataError(f"The ids of {role} do not match the series.{hint}")


def _with_type(item: Hashable) -> str:
    (item,) = by_item(pd.Index([item], dtype=object, tupleize_cols=False))[0].tolist()
    return f"{item!r} ({type(item).__name__})"
