"""The time that a step covers, and the step that a moment falls in."""

import numpy as np
import pandas as pd
import pytest

from forecastle.core.clocks import DAY
from forecastle.core.holidays import holiday_counts
from forecastle.core.timeaxis import TimeAxis

FREQUENCIES = ["h", "bh", "D", "3D", "B", "W-MON", "W-FRI", "2W", "SMS", "SME", "MS", "ME"]
FREQUENCIES += ["BMS", "BME", "QS", "QE", "BQE", "YS", "YE-JUN"]


def placed(freq, start, count=1):
    axis, stamps = TimeAxis.from_freq(freq), pd.date_range(start, periods=count, freq=freq)
    placement = axis.place(stamps, np.array([0, count]))
    return axis, placement.ticks, placement.anchors


@pytest.mark.parametrize(
    ("freq", "date", "first", "after"),
    [
        ("D", "2024-03-05 12:00", "2024-03-05", "2024-03-06"),
        ("B", "2024-03-08", "2024-03-08", "2024-03-09"),
        ("bh", "2024-03-08 16:00", "2024-03-08 16:00", "2024-03-08 17:00"),
        ("3D", "2024-03-05", "2024-03-05", "2024-03-08"),
        ("W-MON", "2024-03-04", "2024-03-04", "2024-03-11"),
        ("W-FRI", "2024-03-08", "2024-03-02", "2024-03-09"),
        ("SMS", "2024-02-15", "2024-02-15", "2024-03-01"),
        ("SME", "2024-02-29", "2024-02-16", "2024-03-01"),
        ("BME", "2024-03-29", "2024-03-01", "2024-04-01"),
        ("BMS", "2024-06-03", "2024-06-01", "2024-07-01"),
        ("YE-JUN", "2024-06-30", "2023-07-01", "2024-07-01"),
    ],
)
def test_a_step_covers_the_documented_time(freq, date, first, after):
    axis, ticks, anchors = placed(freq, date)
    span = axis.timestamps(np.concatenate(axis.span(ticks, anchors)))
    assert span.tolist() == [pd.Timestamp(first), pd.Timestamp(after)]


@pytest.mark.parametrize("freq", [*FREQUENCIES, "retail"])
def test_the_first_and_last_moment_of_a_step_fall_in_it(freq):
    axis, ticks, anchors = placed("MS" if freq == "retail" else freq, "2021-01-01", 40)
    axis = TimeAxis("retail 445 SUN 1 -3", 1) if freq == "retail" else axis
    starts, ends = axis.span(ticks, anchors)
    for moments in (starts, ends - 1):
        assert axis.step_of(moments, ticks[7], anchors).tolist() == list(range(-7, 33))
    assert (axis.step_of(starts - 1, ticks, anchors) == -1).all()


def test_a_holiday_counts_in_the_step_that_covers_its_day():
    for freq in ("W-SUN", "W-WED", "SME", "B", "BME"):
        axis, ticks, anchors = placed(freq, "2021-12-01", 30)
        starts, ends = np.array(axis.span(ticks, anchors)) // DAY
        holidays = np.array(["2021-12-25", "2021-12-26", "2022-01-01"], "M8[D]").astype(int)
        covered = ((starts[:, None] <= holidays) & (holidays < ends[:, None])).sum(1)
        winter = ends < np.datetime64("2022-04-01").astype(int)
        assert (holiday_counts("DE", axis, ticks, anchors)[:, 0] == covered)[winter].all()
