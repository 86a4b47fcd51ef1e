"""A known panel, written in any layout, dialect and spelling, reads back equal or is refused."""

import numpy as np
import pandas as pd
from hypothesis import event, given, settings
from hypothesis import strategies as st

from forecastle import DataError, TimeSeriesDataFrame

GERMAN = ["Jan", "Feb", "März", "Apr", "Mai", "Juni", "Juli", "Aug", "Sept", "Okt", "Nov", "Dez"]
PATTERNS = ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y", "%Y%m%d")
SPELLINGS = [
    *((freq, ["date"], lambda t, p=p: [t.strftime(p)]) for p in PATTERNS for freq in ("D", "MS")),
    ("D", ["date"], lambda t: [(t - pd.Timestamp("1899-12-30")).days]),
    ("D", ["year", "month", "day"], lambda t: [t.year, t.month, t.day]),
    ("h", ["timestamp"], lambda t: [int(t.timestamp())]),
    ("h", ["date", "hour"], lambda t: [t.date(), t.hour]),
    ("h", ["date", "hour"], lambda t: [t.date(), t.hour + 1]),
    ("h", ["interval"], lambda t: [f"{t:%Y-%m-%d %H:%M} - {t + pd.Timedelta(hours=1):%H:%M}"]),
    ("W-MON", ["week"], lambda t: [t.strftime("%G%V")]),
    ("W-MON", ["year", "week"], lambda t: list(t.isocalendar()[:2])),
    ("MS", ["period"], lambda t: [t.strftime("%Y%m")]),
    ("MS", ["month"], lambda t: [t.strftime("%b-%y")]),
    ("MS", ["Monat"], lambda t: [f"{GERMAN[t.month - 1]} {t.year}"]),
    ("MS", ["year", "period"], lambda t: [t.year, f"M{t.month:02}"]),
    ("QS", ["quarter"], lambda t: [f"Q{t.quarter} {t.year}"]),
    ("QS", ["year", "quarter"], lambda t: [t.year, t.quarter]),
    ("YS", ["year"], lambda t: [t.year]),
    ("YS", ["year"], lambda t: [f"{t.year}/{(t.year + 1) % 100:02}"]),
]
OPTIONS = ("dayfirst", "decimal", "time_format", "id_column", "timestamp_column")


def rows_in(layout, times, names, spell, ids, cells):
    parts = [["store", "item"][: len(ids[0])], *ids]
    if layout == "series":
        header = [*names, *("/".join(each) for each in ids)]
        return [header, *([*spell(t), *cells[:, k]] for k, t in enumerate(times))]
    if layout == "periods":
        lines = [[spell(t)[0] for t in times], *cells]
        return [[*labels, *values] for labels, values in zip(parts, lines, strict=True)]
    body = [
        [*spell(t), *each, cells[n, k]] for k, t in enumerate(times) for n, each in enumerate(ids)
    ]
    return [[*names, *parts[0], "sales"], *(body if layout == "long" else body[::-1])]


@settings(max_examples=300)
@given(
    seed=st.integers(0, 10**6),
    spelling=st.sampled_from(SPELLINGS),
    layout=st.sampled_from(["long", "backwards", "series", "periods"]),
    ids=st.sampled_from([[("007",), ("Köln",)], [("1", "a"), ("1", "b"), ("2", "a")]]),
    separator=st.sampled_from(",;\t"),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")]),
    decimals=st.sampled_from([0, 2, 3]),
    dress=st.sampled_from(["{}", "{} €", "$ {}"]),
    before=st.sampled_from([[], [["Sales report"], []], [["# exported"]]]),
    after=st.sampled_from([[], [[], ["Source: accounts"]]]),
)
def test_a_panel_never_reads_differently_in_silence(
    tmp_path_factory, seed, spelling, layout, ids, separator, marks, decimals, dress, before, after
):
    random, (freq, names, spell) = np.random.default_rng(seed), spelling
    layout = "long" if layout == "periods" and len(names) > 1 else layout
    start = pd.Timestamp("1995-01-01") + pd.Timedelta(days=random.integers(3000))
    times = pd.date_range(start, periods=random.integers(25 if freq == "h" else 4, 30), freq=freq)
    values = random.uniform(-500, 5000, (len(ids), len(times))).round(decimals)
    values[:, 0] = 250  # without it, nothing tells 1.234 from a thousand and more
    swap = {ord(","): marks[0], ord("."): marks[1]}
    cells = np.array(
        [[dress.format(f"{v:,.{decimals}f}".translate(swap)) for v in row] for row in values]
    )
    rows = [*before, *rows_in(layout, times, names, spell, ids, cells), *after]
    lines = [
        separator.join(f'"{c}"' if separator in str(c) else str(c) for c in row) for row in rows
    ]
    path = tmp_path_factory.mktemp("any") / "panel.csv"
    path.write_text("\n".join(lines), encoding=random.choice(["utf-8", "utf-16", "cp1252"]))
    refusal = None
    try:
        data = TimeSeriesDataFrame.from_path(path)
    except DataError as error:
        refusal = str(error)
    event(f"refused: {refusal is not None}")
    if refusal is not None:
        assert any(name in refusal for name in OPTIONS), refusal
        assert len(times) < 13 or freq != "D" or decimals != 2, refusal
        return
    assert data.shape == (values.size, 1)
    for parts, expected in zip(ids, values, strict=True):
        series = data.loc["/".join(parts)].iloc[:, 0]
        assert series.index.tolist() == times.tolist()
        np.testing.assert_allclose(series, expected)
