"""The drift alarm allows for chance, in the recent values and in the backtest's."""

from dataclasses import replace

from forecastle.analysis.drift import Drift

USUAL = Drift("", True, 3, "2024-01-31", 1.0, 0.8, 1.0, 0.8, backtest_values=18, evenness=1.0)


def test_three_values_outside_the_interval_are_no_drift_and_thirty_are():
    missed = replace(USUAL, coverage=0.0, backtest_coverage=0.89)
    assert not missed.warnings
    assert replace(missed, values=30).warnings


def test_a_larger_error_needs_enough_values_on_both_sides_and_in_more_than_one_series():
    doubled = replace(USUAL, error=2.2, values=60, backtest_values=60)
    assert doubled.warnings
    for few in ({"values": 3}, {"backtest_values": 3}, {"evenness": 0.05}):
        assert not replace(doubled, **few).warnings
