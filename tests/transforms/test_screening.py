"""Screening spares most series a search, and hides nothing that the search would find."""

import numpy as np
import pandas as pd

from forecastle import TimeSeriesPredictor
from forecastle.transforms.outliers.screen import may_hold_faults
from tests.samples import table

STEPS = np.arange(150)


def ordinary(count, seed=0):
    random = np.random.default_rng(seed)
    wander = random.uniform(0, 1, (count, 1)) * random.normal(size=(count, 150)).cumsum(1)
    return 200 + 9 * np.sin(2 * np.pi * STEPS / 7) + wander + random.normal(size=(count, 150))


def findings(values):
    return TimeSeriesPredictor(verbosity=0).diagnose(table(dict(enumerate(values))))


def test_most_ordinary_series_are_spared_alone_as_among_longer_ones():
    values = ordinary(400)
    suspects = may_hold_faults(values, [7])
    assert suspects.mean() < 0.2
    padded = np.hstack([np.full((400, 33), np.nan), values])
    np.testing.assert_array_equal(may_hold_faults(padded, [7]), suspects)


def test_faults_of_any_size_and_place_are_found_as_without_it(monkeypatch):
    values, random = ordinary(600), np.random.default_rng(1)
    for row in values:
        start = random.choice([0, 148, 149, *random.integers(150, size=5)])
        row[start : start + random.choice([1, 1, 2, 5, 20])] += random.uniform(-16, 16)
    found = findings(values)
    everything = "forecastle.transforms.outliers.transform.may_hold_faults"
    monkeypatch.setattr(everything, lambda values, cycles: np.ones(len(values), bool))
    expected = findings(values)
    assert {"outlier", "episode", "surprise"} <= set(expected["kind"])
    assert len(pd.merge(found, expected)) >= 0.98 * len(expected)
