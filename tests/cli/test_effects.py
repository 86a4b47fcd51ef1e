"""The commands ``effects`` and ``scenarios``."""

import io

import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame
from tests.cli.test_commands import run  # noqa: F401
from tests.samples import LOCAL, fit, shop


def test_effects_and_scenarios_of_a_saved_predictor(run, caplog):  # noqa: F811
    data = TimeSeriesDataFrame(pd.DataFrame(shop(2)[["target", "price"]]).reset_index())
    history, future = data.get_model_inputs_for_scoring(7, ["price"])
    settings = {"known_covariates_names": ["price"], "path": "model", "verbosity": 2}
    predictor = fit(history, LOCAL, settings=settings)
    history.to_csv("history.csv")
    future.to_csv("planned.csv")
    future.assign(price=future["price"] - 0.5).to_csv("cheaper.csv")

    code, text = run("effects model history.csv --level 0.8")
    expected = predictor.effects(level=0.8)
    assert code == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(text)), expected, atol=1e-3)

    caplog.clear()
    code, text = run("scenarios model planned.csv cheaper.csv --by total")
    compared = pd.read_csv(io.StringIO(text), index_col="scenario")
    assert compared.loc["cheaper.csv", "change"] == pytest.approx(2 * 7 * 0.5 * 8, rel=0.1)
    assert "no proof of cause" in caplog.text
    assert run("scenarios model planned.csv missing.csv")[0] != 0
