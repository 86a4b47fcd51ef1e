"""One tidy series takes a short way, and comes out as it would from the whole reading."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from forecastle.errors import DataError
from forecastle.io.frame import as_frame
from forecastle.io.one_series import rows_of_one_series
from forecastle.io.validation import InputValidator


def shop(name="north"):
    days = pd.date_range("2024-01-01", periods=6)
    return pd.DataFrame({"shop": name, "day": days, "target": np.arange(6), "price": 1.5})


VALIDATOR, *_ = InputValidator.learn(as_frame(pd.concat([shop(), shop("south")])), known=["price"])
TIDY = {
    "plain": shop(),
    "a number as its id": shop(7),
    "gaps": shop().iloc[[0, 2, 5]],
    "one row": shop().head(1),
    "other types": shop().assign(open=True, kind=pd.Categorical(["a"] * 6), note="x"),
    "nullable values": shop().astype({"target": "Int64"}),
    "columns in another order": shop().iloc[:, ::-1],
}
UNTIDY = {
    "two series": pd.concat([shop(), shop("south")]),
    "a second id on later days": shop().assign(shop=["a"] * 3 + ["b"] * 3),
    "a blank id": shop().assign(shop=["a"] * 5 + [None]),
    "a category as its id": shop().astype({"shop": "category"}),
    "unsorted": shop().iloc[::-1],
    "a repeat": shop().iloc[[0, 1, 1]],
    "a blank first day": shop().assign(day=lambda table: table["day"].shift()),
    "days as text": shop().astype({"day": str}),
    "a time zone": shop().assign(day=lambda table: table["day"].dt.tz_localize("Asia/Tokyo")),
    "a named index": shop().set_index("price"),
    "a name that the index takes": shop().assign(timestamp=1),
    "a name twice": shop().rename(columns={"price": "target"}),
    "no id": shop().drop(columns="shop"),
    "no rows": shop().head(0),
}


@pytest.mark.parametrize("name", TIDY)
def test_it_equals_the_whole_reading(name):
    table = TIDY[name]
    assert rows_of_one_series(table, VALIDATOR.recipe) is not None
    short, whole = VALIDATOR.panel(table), VALIDATOR.panel(VALIDATOR.frame(table))
    pd.testing.assert_index_equal(short.ids, whole.ids)
    for field in fields(short):
        if field.name != "ids":
            np.testing.assert_equal(getattr(short, field.name), getattr(whole, field.name))


@pytest.mark.parametrize("name", UNTIDY)
def test_anything_else_is_left_to_the_whole_reading(name):
    assert rows_of_one_series(UNTIDY[name], VALIDATOR.recipe) is None


@pytest.mark.parametrize("freq", ["h", "W"])
def test_another_frequency_is_still_refused(freq):
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=30, freq=freq)})
    with pytest.raises(DataError, match="fitted at the frequency"):
        VALIDATOR.panel(table.assign(shop="north", target=1.0, price=1.5))
