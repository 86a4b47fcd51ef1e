"""What ``diagnose`` finds, and the lookalikes that it must leave alone."""

import holidays
import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesPredictor
from forecastle.transforms.effects.calendar import lunar_new_year
from tests.samples import table

FAULTS = ["placeholder", "outlier", "episode", "surprise"]


def noise(size, seed=0, level=50.0):
    return np.random.default_rng(seed).normal(level, 2, size)


def diagnose(data, **settings):
    return TimeSeriesPredictor(prediction_length=6, verbosity=0, **settings).diagnose(data)


def faults(values, freq="D", **covariates):
    data = table({"a": values}, freq=freq).assign(**covariates)
    found = diagnose(data, known_covariates_names=list(covariates))
    found = found[found["kind"].isin(FAULTS)]
    return dict(zip(data["timestamp"].searchsorted(found["timestamp"]), found["kind"], strict=True))


def changed(values, **at):
    values = values.copy()
    for position, value in at.items():
        values[int(position.removeprefix("_"))] = value
    return values


def test_the_table_says_what_where_and_what_was_done():
    data = table({"a": noise(90), "b": changed(noise(90, 1), _40=700)})
    found = diagnose(data)
    assert list(found.columns) == ["item_id", "kind", "timestamp", "detail", "action"]
    (row,) = found[found["kind"] == "outlier"].itertuples()
    assert (row.item_id, row.timestamp) == ("b", data["timestamp"][40])
    assert row.detail.startswith("700, where about ")
    assert row.action == "masked for the models"
    assert (
        diagnose(data, clean=False).query("kind == 'outlier'")["action"].item()
        == "none: clean=False"
    )


@pytest.mark.parametrize("freq", ["15min", "h", "D", "B", "W", "MS", "QS", "YS"])
@pytest.mark.parametrize(("level", "wrong"), [(50, 500), (50, 0), (-50, 50), (0, -90)])
def test_an_outlier_is_found_at_any_frequency_and_sign(freq, level, wrong):
    assert faults(changed(noise(60, level=level), _31=wrong), freq) == {31: "outlier"}


@pytest.mark.parametrize("code", [-999, -9999, 9999, 999.9, -200, -32768])
def test_placeholders_are_found_however_many_there_are(code):
    values, places = noise(100), [*range(10, 35), 70, 99]
    values[places] = code
    assert faults(values) == dict.fromkeys(places, "placeholder")


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).poisson(2, 100) - 1.0 * (np.arange(100) % 17 == 0),
        np.random.default_rng(0).uniform(60, 110, 100).round().clip(max=99),
        99.0 * (np.arange(100) % 9 < 2),
    ],
    ids=["returns", "capped at 99", "off or 99"],
)
def test_real_values_are_no_placeholders(values):
    assert "placeholder" not in faults(values).values()


def test_an_episode_is_masked_only_once_it_has_ended():
    values = noise(120)
    values[90:100] *= 0.2
    assert faults(values) == {90: "episode"}
    assert faults(values[:100]) == {}


def test_a_late_change_is_a_surprise_until_its_third_step():
    values = np.append(noise(80), noise(3, 1, level=150))
    assert faults(values[:81]) == {80: "surprise"}
    assert faults(values[:82]) == {80: "surprise", 81: "surprise"}
    assert faults(values) == {}


def test_peaks_that_repeat_are_explained_or_are_demand_stay():
    yearly = noise(36) + np.tile(np.eye(12)[7], 3) * np.repeat([150, 260, 200], 12)
    assert faults(yearly, "MS") == {}
    spike = changed(noise(100), _60=400)
    assert faults(spike, price=changed(noise(100, 2), _60=10)) == {}
    assert faults(spike, price=noise(100, 2)) == {60: "outlier"}
    assert faults(changed(np.zeros(100), _5=3, _20=40, _61=2, _80=25)) == {}


@pytest.mark.parametrize(("freq", "length"), [("D", 900), ("W", 200), ("h", 500), ("MS", 120)])
def test_random_walks_get_no_cycle_and_hardly_any_event(freq, length):
    walks = 500 + np.random.default_rng(0).normal(size=(60, length)).cumsum(1)
    kinds = diagnose(table(dict(enumerate(walks)), freq=freq))["kind"].value_counts()
    assert "cycle" not in kinds
    assert kinds.sum() <= 2


@pytest.mark.parametrize("period", [4, 10, 13, 45])
def test_a_cycle_that_no_calendar_has_is_found(period):
    values = noise(400) + 15 * np.sin(2 * np.pi * np.arange(400) / period)
    (detail,) = diagnose(table({"a": values})).query("kind == 'cycle'")["detail"]
    assert float(detail.split()[3]) == pytest.approx(period, rel=0.01)


def test_a_weekly_pattern_that_grows_is_no_other_cycle():
    values = noise(700) + np.resize([4, 5, 5, 4, 3, -10, -11], 700) * np.linspace(0, 4, 700)
    assert not diagnose(table({"a": values}))["detail"].str.startswith("a cycle").any()


def test_events_are_named():
    data = table({"a": noise(1500)})
    days = data["timestamp"].dt
    data["target"] *= np.select(
        [
            (days.month == 7) & (days.day == 4),
            days.is_quarter_end,
            (days.month == 3) & (days.day == 8),
        ],
        [0, 3, 2],
        1,
    )
    details = diagnose(data, holidays="US")["detail"]
    assert {detail.partition(" on ")[2] for detail in details} == {
        "Independence Day, seen 4 times",
        "the last day of the quarter, seen 16 times",
        "8 March, seen 4 times",
    }
    sizes = sorted(float(detail.partition("%")[0]) for detail in details)
    assert sizes == pytest.approx([-100, 100, 200], abs=8)


def test_the_lunar_new_year_agrees_with_the_holiday_calendar():
    years = np.arange(1960, 2061)
    calendar = holidays.country_holidays("CN", years=years.tolist(), language="en_US")
    days = pd.to_datetime(
        pd.Series(calendar.get_named("Chinese New Year (Spring Festival)", "exact"))
    )
    first = days.groupby(days.dt.year).min().to_numpy("datetime64[D]")
    assert (lunar_new_year(years).astype("datetime64[D]") == first).all()


@pytest.mark.parametrize(("lasting", "action"), [(True, "kept"), (False, "masked")])
def test_a_late_jump_is_believed_where_earlier_ones_have_lasted(lasting, action):
    values = 20 + np.random.default_rng(0).normal(0, 0.3, 300)
    for start, stop in ((31, 64), (102, 121), (177, 230)):
        values[start : stop if lasting else start + 1] += 30
    values[-1] += 30
    found = TimeSeriesPredictor(verbosity=0).diagnose(table({"a": values}))
    (taken,) = found.loc[found["kind"] == "surprise", "action"]
    assert taken.startswith(action)


@pytest.mark.parametrize(("peak_noise", "stationary"), [(1, True), (5, False)])
def test_a_series_is_stationary_only_if_every_phase_is_as_noisy(peak_noise, stationary):
    values = 50 + (noise(96) - 50) * np.where(np.arange(96) % 12 == 3, peak_noise, 1)
    found = diagnose(table({"a": values}, freq="MS"), clean=False)
    assert found["detail"].str.contains("keeps returning").any() == stationary
