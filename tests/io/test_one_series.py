"""One tidy series takes a short way, and comes out as it would from the whole reading."""

import numpy as np
import pandas as pd
import pytest

from forecastle.io.frame import as_frame, provenance_of, read_frame
from forecastle.io.readers.one_series import read_one_series
from forecastle.io.readers.options import ReadOptions


def shop(name="north"):
    days = pd.date_range("2024-01-01", periods=6)
    return pd.DataFrame({"shop": name, "day": days, "target": np.arange(6), "price": 1.5})


RECIPE = provenance_of(as_frame(pd.concat([shop(), shop("south")]))).recipe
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
    expected = read_frame(TIDY[name], ReadOptions(target="target", remembered=RECIPE))
    pd.testing.assert_frame_equal(read_one_series(TIDY[name], RECIPE), expected.to_data_frame())


@pytest.mark.parametrize("name", UNTIDY)
def test_anything_else_is_left_to_the_whole_reading(name):
    assert read_one_series(UNTIDY[name], RECIPE) is None
