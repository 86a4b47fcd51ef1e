"""``forecastle inspect`` reports what ``diagnose`` finds."""

import numpy as np
import pandas as pd

from forecastle import TimeSeriesPredictor
from forecastle.cli.inspection import describe
from forecastle.cli.options import Reading
from tests.samples import table


def findings_of(tmp_path, data):
    """Return the sentences of ``inspect`` and the kinds of finding of ``diagnose``."""
    data.to_csv(path := tmp_path / "data.csv", index=False)
    kinds = TimeSeriesPredictor(verbosity=0).diagnose(data)["kind"]
    return " ".join(describe(path, Reading(), None)["findings"]), kinds.tolist()


def test_an_outlier_that_only_a_covariate_reveals_is_found(tmp_path):
    random = np.random.default_rng(1)
    heat = random.normal(size=301)
    sales = 500 + 30 * heat[:-1] + random.normal(size=300)
    sales[np.abs(heat[100:200]).argmin() + 100] -= 40
    sentences, kinds = findings_of(tmp_path, table({"ice": sales}).assign(heat=heat[1:]))
    assert "outlier" in kinds
    assert f"Found {kinds.count('outlier')} outlier" in sentences


def test_peaks_that_a_covariate_explains_are_no_outliers(tmp_path):
    random = np.random.default_rng(2)
    adverts = random.lognormal(0, 1.2, 302)
    sales = 200 + 8 * adverts[:-2] + random.normal(size=300)
    sentences, kinds = findings_of(tmp_path, table({"tea": sales}).assign(adverts=adverts[2:]))
    assert "outlier" not in kinds
    assert "outlier" not in sentences


def test_an_incomplete_last_period_is_found(tmp_path):
    dates = [*pd.date_range("2021-01-31", periods=30, freq="ME"), pd.Timestamp("2023-07-09")]
    data = pd.DataFrame({"item_id": "a", "timestamp": dates, "target": [*range(300, 330), 90]})
    sentences, kinds = findings_of(tmp_path, data)
    assert "incomplete" in kinds
    assert "1 incomplete period" in sentences


def test_the_columns_that_future_rows_fill_are_known_covariates(tmp_path):
    random = np.random.default_rng(3)
    fair = (np.arange(305) % 37 == 5).astype(int)
    data = table({"tea": 50 + 30 * fair + random.normal(size=305)})
    data = data.assign(fair=fair, rain=random.random(305))
    data.loc[data.index[-5:], ["target", "rain"]] = np.nan
    data.to_csv(path := tmp_path / "data.csv", index=False)
    facts = describe(path, Reading(), None)
    assert (facts["known_covariates"], facts["missing_values"]) == (["fair"], 0)
    assert "outlier" not in " ".join(facts["findings"])
